// An index's Search tab: the form for each kind of query, and the hits.

import { badge, card, emptyState, form, formValues, h, labeled, muted, select, showLoaded } from "./dom.js";
import { explanation, kindOf } from "./explanation.js";
import { counted, duration, NONE } from "./format.js";
import { recordTable, valueText } from "./record-table.js";
import { filterInput } from "./records.js";
import { indexLink, remember } from "./route.js";
import { runSearch } from "./run-search.js";
import { buildQuery } from "./search-query.js";

/** `input` is the parameter without which a mode has nothing to search for. */
const MODES = [
  { name: "like", title: "Like a record", input: "id" },
  { name: "vector", title: "Vector", input: "vector" },
  { name: "text", title: "Text", input: "text" },
  { name: "tree", title: "Query tree", input: "tree" },
];

/**
 * The fields of the given types, as the options of a drop-down list.
 * @param {Info} info
 * @param {string[]} types
 * @returns {[string, string][]}
 */
function fieldOptions(info, ...types) {
  return Object.entries(info.fields)
    .filter(([, spec]) => types.includes(spec.type))
    .map(([name]) => [name, name]);
}

/**
 * @param {string} mode
 * @param {Info} info
 * @param {URLSearchParams} parameters
 */
function controls(mode, info, parameters) {
  /** @type {(name: string, initial: string, attributes: import("./dom.js").Attributes) => HTMLElement} */
  const input = (name, initial, attributes) =>
    h("input", { name, value: parameters.get(name) ?? initial, required: true, ...attributes });
  /** @type {(name: string, rows: number, placeholder: string) => HTMLElement} */
  const area = (name, rows, placeholder) =>
    h("textarea", { name, rows, placeholder, class: "code", required: true }, parameters.get(name));
  if (mode === "tree") {
    const example = '{"fuse": "rrf", "from": [{"nearest": [0.1, 0.2]}, {"text": "some words", "field": "body"}]}';
    return [labeled("Query tree, as JSON", area("tree", 6, example), "full")];
  }
  const isDense = mode !== "text";
  const textFields = fieldOptions(info, "text");
  const vectorFields = isDense ? fieldOptions(info, "dense", mode === "like" ? "sparse" : "dense") : [];
  const words = input("text", "", { required: !isDense, placeholder: isDense && "Optional, for a hybrid search" });
  return [
    mode === "like" && labeled("Record id", input("id", "", { class: "code" }), "wide"),
    mode === "vector" && labeled("Query vector", area("vector", 3, "0.12, -0.5, 0.33, …"), "full"),
    vectorFields.length > 0 &&
      labeled("Vector field", select("field", [["", "Main vector"], ...vectorFields], parameters.get("field"))),
    textFields.length > 0 && labeled("Words", words, "wide"),
    textFields.length > 0 && labeled("Text field", select("textField", textFields, parameters.get("textField"))),
    h("div", { class: "line-break" }),
    labeled("Filter", filterInput(info, parameters), "wide"),
    labeled("Most hits", input("k", "10", { type: "number", min: 1, max: 1000 }), "narrow"),
    isDense &&
      labeled("Recall target", input("recall", "0.95", { type: "number", min: 0.01, max: 1, step: "any" }), "narrow"),
  ];
}

/**
 * The columns that say why each hit is where it is.
 * @param {Hit[]} hits
 * @param {import("./run-search.js").Outcome["rankings"]} rankings
 * @returns {import("./record-table.js").RecordColumn[]}
 */
function scoreColumns(hits, rankings) {
  const [title, key] =
    hits[0].distance === undefined
      ? ["Score", /** @type {const} */ ("score")]
      : ["Distance", /** @type {const} */ ("distance")];
  const columns = [{ title, kind: "number", cells: hits.map((hit) => Number(hit[key]).toPrecision(4)) }];
  if (hits[0].group !== undefined)
    columns.push({ title: "Group", kind: "", cells: hits.map((hit) => valueText(hit.group)) });
  for (const { tree, ids } of rankings) {
    const cells = hits.map(({ id }) => String(ids.indexOf(id) + 1 || NONE));
    columns.push({ title: `${kindOf(tree)} rank`, kind: "number", cells });
  }
  return columns;
}

/**
 * @param {import("./index-page.js").TabContext} context
 * @param {string} mode
 * @param {Record<string, string>} values
 */
async function results({ index, info }, mode, values) {
  const { tree, source } = await buildQuery(index, mode, values);
  const { hits: found, partial, seconds, step, rankings } = await runSearch(index, tree);
  const hits = source === undefined ? found : found.filter(({ id }) => id !== source).slice(0, Number(values.k));
  const summary = muted(`${counted(hits.length, "hit")} in ${duration(seconds)}`);
  return [
    card(
      "How the search ran",
      partial && badge("A part of the index could not be searched", "warn"),
      explanation(step, info),
    ),
    card(
      "Hits",
      summary,
      hits.length ? recordTable(index, hits, scoreColumns(hits, rankings)) : emptyState("No record was found."),
    ),
  ];
}

/** @param {import("./index-page.js").TabContext} context */
export async function searchTab(context) {
  const { index, info, parameters } = context;
  const modes = MODES.filter(({ name }) => name !== "text" || fieldOptions(info, "text").length);
  const mode = modes.find(({ name }) => name === parameters.get("mode")) ?? modes[0];
  const links = modes.map(({ name, title }) =>
    h("a", { href: indexLink(index, "search", { mode: name }), "aria-current": name === mode.name && "true" }, title),
  );
  const output = h("div", { class: "stack" });
  /** @param {Record<string, string>} values */
  const run = (values) => showLoaded(output, () => results(context, mode.name, values));
  const element = form(
    (values) => {
      remember(indexLink(index, "search", { mode: mode.name, ...values }));
      run(values);
    },
    ...controls(mode.name, info, parameters),
    h("button", { class: "primary" }, "Search"),
  );
  if (parameters.has(mode.input)) run(formValues(element));
  return [
    h("div", { class: "card" }, h("nav", { class: "modes", "aria-label": "Kind of query" }, ...links), element),
    output,
  ];
}
