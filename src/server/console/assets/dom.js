// Builds elements. A string child always becomes a text node, so the user's data is never read as markup.

/** @typedef {Node | string | false | null | undefined} Child */
/** @typedef {Record<string, string | number | boolean | undefined | ((event: Event) => unknown)>} Attributes */

/**
 * @template {Element} E
 * @param {E} element
 * @param {Attributes} attributes A function under `onclick` or the like is a listener. False leaves an attribute out.
 * @param {Child[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name.slice(2), value);
    else if (value !== undefined && value !== false) element.setAttribute(name, value === true ? "" : String(value));
  }
  show(element, ...children);
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function h(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/**
 * @param {keyof SVGElementTagNameMap} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * Replaces the children of `parent`.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function show(parent, ...children) {
  parent.replaceChildren(...children.filter((child) => !!child).map((child) => /** @type {Node | string} */ (child)));
}

/**
 * As `show`, but leaves equal content in place. A periodic refresh then keeps the user's selection, focus and scrolling.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function refresh(parent, ...children) {
  const next = fill(/** @type {Element} */ (parent.cloneNode()), {}, children);
  if (!next.isEqualNode(parent)) parent.replaceChildren(...next.childNodes);
}

/**
 * Shows what `load` returns in `parent`, or its error. Of several loads into one parent, the last to start wins.
 * @param {HTMLElement} parent
 * @param {() => Promise<Child[]>} load
 */
export async function showLoaded(parent, load) {
  const number = String(Number(parent.dataset.load ?? 0) + 1);
  parent.dataset.load = number;
  parent.ariaBusy = "true";
  const children = await load().catch((error) => [errorMessage(error)]);
  if (parent.dataset.load !== number) return;
  parent.ariaBusy = null;
  show(parent, ...children);
}

/** @param {unknown} error */
export function errorMessage(error) {
  return h("p", { class: "error", role: "alert" }, error instanceof Error ? error.message : String(error));
}

/**
 * @param {string} title
 * @param {Child} aside Stands at the other end of the title's line.
 * @param {Child[]} children
 */
export function card(title, aside, ...children) {
  return h("section", { class: "card", "aria-label": title }, h("header", {}, h("h2", {}, title), aside), ...children);
}

/**
 * @param {string} text
 * @param {"good" | "warn" | "bad" | "plain"} tone
 */
export function badge(text, tone = "plain") {
  return h("span", { class: `badge ${tone}` }, text);
}

/** @param {Child[]} children */
export function muted(...children) {
  return h("span", { class: "muted" }, ...children);
}

/** @param {Child[]} children */
export function emptyState(...children) {
  return h("p", { class: "empty" }, ...children);
}

/**
 * A column's title, and the class of its cells.
 * @typedef {[title: string, kind?: string]} Column
 */

/**
 * On a narrow screen, the style sheet turns each row into a block, and shows each cell's `data-label`.
 * @param {Column[]} columns
 * @param {Child[][]} rows
 */
export function table(columns, rows) {
  const titles = columns.map(([title, kind]) => h("th", { scope: "col", class: kind }, title));
  /** @type {(cell: Child, at: number) => Node} */
  const cell = (content, at) => h("td", { class: columns[at][1], "data-label": columns[at][0] }, content);
  const body = h("tbody", {}, ...rows.map((row) => h("tr", {}, ...row.map(cell))));
  return h("div", { class: "scroll" }, h("table", {}, h("thead", {}, h("tr", {}, ...titles)), body));
}

/**
 * A list of names and values.
 * @param {[string, Child][]} pairs
 * @param {"facts" | "figures"} kind Lines of text, or large numbers side by side.
 */
export function pairList(pairs, kind = "facts") {
  return h("dl", { class: kind }, ...pairs.map(([name, value]) => h("div", {}, h("dt", {}, name), h("dd", {}, value))));
}

/**
 * A form control under its label.
 * @param {string} label
 * @param {HTMLElement} control
 * @param {"wide" | "full" | "narrow"} [width]
 */
export function labeled(label, control, width) {
  control.id = `control-${control.getAttribute("name")}`;
  return h("div", { class: `control ${width ?? ""}` }, h("label", { for: control.id }, label), control);
}

/**
 * A drop-down list.
 * @param {string} name
 * @param {[value: string, text: string][]} options
 * @param {string | null} selected
 */
export function select(name, options, selected) {
  return h(
    "select",
    { name },
    ...options.map(([value, text]) => h("option", { value, selected: value === selected }, text)),
  );
}

/** @param {HTMLFormElement} element */
export function formValues(element) {
  return Object.fromEntries([...new FormData(element)].map(([name, value]) => [name, String(value)]));
}

/**
 * A form that passes its values to `submit` instead of sending them.
 * @param {(values: Record<string, string>) => unknown} submit
 * @param {Child[]} children
 */
export function form(submit, ...children) {
  const element = h("form", { autocomplete: "off", spellcheck: "false" }, ...children);
  element.addEventListener("submit", (event) => {
    event.preventDefault();
    submit(formValues(element));
  });
  return element;
}

/**
 * Buttons for the previous and next page. One without an action is disabled.
 * @param {string} position
 * @param {false | (() => unknown)} previous
 * @param {false | (() => unknown)} next
 */
export function pager(position, previous, next) {
  /** @type {(text: string, action: false | (() => unknown)) => Node} */
  const button = (text, action) => h("button", { type: "button", onclick: action, disabled: !action }, text);
  return h("footer", { class: "pager" }, muted(position), button("Previous", previous), button("Next", next));
}
