// A table of records or hits, and the dialog that shows one record whole.

import { record } from "./api.js";
import { h, muted, showLoaded, table } from "./dom.js";
import { NONE } from "./format.js";
import { stringify } from "./json.js";
import { indexLink } from "./route.js";

/** The dialog shows what these limits leave out. */
const MAX_ATTRIBUTE_COLUMNS = 6;
const MAX_CELL_CHARACTERS = 300;
/** A column with a longer value than this gets more of the table's width. */
const SHORT_VALUE_CHARACTERS = 24;

/** @param {Json | undefined} value */
export function valueText(value) {
  return typeof value === "string" && value ? value : stringify(value);
}

/**
 * The attributes that get a column: those that most of the records have.
 * @param {StoredRecord[]} records
 */
function commonAttributes(records) {
  /** @type {Map<string, number>} */
  const counts = new Map();
  for (const name of records.flatMap(({ attributes }) => Object.keys(attributes))) {
    counts.set(name, (counts.get(name) ?? 0) + 1);
  }
  const byCount = [...counts].sort((a, b) => b[1] - a[1]);
  return byCount
    .slice(0, MAX_ATTRIBUTE_COLUMNS)
    .map(([name]) => name)
    .sort();
}

/**
 * @param {StoredRecord[]} records
 * @param {string} name
 * @returns {RecordColumn}
 */
function attributeColumn(records, name) {
  const values = records.map(({ attributes }) => (Object.hasOwn(attributes, name) ? attributes[name] : undefined));
  const texts = values.map((value) => (value === undefined ? "" : valueText(value)));
  const isNumeric = values.every((value) => ["number", "bigint", "undefined"].includes(typeof value));
  const isLong = texts.some((text) => text.length > SHORT_VALUE_CHARACTERS);
  const cells = texts.map((text) => {
    if (!text) return muted(NONE);
    return h("span", {}, text.length > MAX_CELL_CHARACTERS ? `${text.slice(0, MAX_CELL_CHARACTERS)}…` : text);
  });
  return { title: name, kind: isNumeric ? "number" : isLong ? "long" : "nowrap", cells };
}

/**
 * @param {string} index
 * @param {string} id
 */
function openRecord(index, id) {
  const body = h("div");
  const close = h("button", { type: "button", onclick: () => dialog.close() }, "Close");
  const header = h("header", {}, h("h2", {}, muted("Record "), id), close);
  /** @type {HTMLDialogElement} */
  const dialog = h("dialog", { class: "card", "aria-label": "Record", closedby: "any" }, header, body);
  dialog.addEventListener("close", () => dialog.remove());
  document.querySelector("main")?.append(dialog);
  dialog.showModal();
  showLoaded(body, async () => {
    const { attributes, vector, fields } = await record(index, id);
    const vectors = [["Main vector", vector], ...Object.entries(fields ?? {})];
    return [
      h("h3", {}, "Attributes"),
      h("pre", {}, stringify(attributes, 2)),
      ...vectors.flatMap(([name, value]) => [
        h("h3", {}, String(name)),
        h("pre", { class: "vector" }, stringify(value).replaceAll(",", ", ")),
      ]),
    ];
  });
}

/** @typedef {{title: string, kind: string, cells: import("./dom.js").Child[]}} RecordColumn */

/**
 * @param {string} index
 * @param {StoredRecord[]} records
 * @param {RecordColumn[]} extraColumns These follow the id.
 */
export function recordTable(index, records, extraColumns = []) {
  const ids = records.map(({ id }) =>
    h(
      "button",
      { type: "button", class: "link", title: "Show the whole record", onclick: () => openRecord(index, id) },
      id,
    ),
  );
  const similar = records.map(({ id }) =>
    h("a", { href: indexLink(index, "search", { mode: "like", id }) }, "More like this"),
  );
  const columns = [
    { title: "Id", kind: "id", cells: ids },
    ...extraColumns,
    ...commonAttributes(records).map((name) => attributeColumn(records, name)),
    { title: "", kind: "action", cells: similar },
  ];
  const rows = records.map((_, at) => columns.map(({ cells }) => cells[at]));
  return table(
    columns.map(({ title, kind }) => [title, kind]),
    rows,
  );
}
