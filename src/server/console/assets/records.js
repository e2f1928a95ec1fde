// An index's Records tab: pages of records, with a filter, an order, and counts by value.

import { post } from "./api.js";
import { card, emptyState, form, h, labeled, muted, pager, select, show, showLoaded } from "./dom.js";
import { counted, integer } from "./format.js";
import { bothFilters, parseObject, stringify } from "./json.js";
import { recordTable, valueText } from "./record-table.js";
import { indexLink, remember } from "./route.js";

const PAGE_SIZE = 25;
const FACET_LIMIT = 12;

/**
 * The text box for a filter. Its example names one of the index's own attributes.
 * @param {Info} info
 * @param {URLSearchParams} parameters
 */
export function filterInput(info, parameters) {
  const attributes = Object.entries(info.attributes);
  const numeric = attributes.find(([, kinds]) => kinds.includes("number"));
  const example = numeric
    ? `${stringify(numeric[0])}: {"$gte": 10}`
    : `${stringify(attributes[0]?.[0] ?? "color")}: "red"`;
  return h("input", {
    name: "filter",
    class: "code",
    value: parameters.get("filter") ?? "",
    placeholder: `{${example}}`,
  });
}

/**
 * Shows the first page of a scan in `parent`, with buttons for the others.
 * @param {HTMLElement} parent
 * @param {string} index
 * @param {Record<string, string>} values The form's values.
 */
function showPages(parent, index, values) {
  /** @type {number | undefined} */
  let total;
  /** @param {{after?: string, start: number}[]} pages The cursor and position of each page up to the one to show. */
  const load = (pages) =>
    showLoaded(parent, async () => {
      const { after, start } = pages[pages.length - 1];
      const filter = parseObject(values.filter, "The filter");
      const order = values.order ? { order_by: values.order, descending: values.direction === "descending" } : {};
      /** @type {{records: StoredRecord[], next: string | null}} */
      const { records, next } = await post(index, "scan", {
        filter,
        ...order,
        after,
        limit: PAGE_SIZE,
        string_ids: true,
      });
      total ??= /** @type {number} */ ((await post(index, "count", { filter })).count);
      const end = start + records.length;
      const note = values.order && `. Those without ${values.order} are not listed.`;
      const none = start
        ? "There are no more records."
        : filter || values.order
          ? "No record matches."
          : "The index is empty.";
      const content = card(
        "Records",
        muted(counted(total, filter ? "matching record" : "record"), note),
        records.length ? recordTable(index, records) : emptyState(none),
        end > 0 &&
          pager(
            records.length ? `${integer(start + 1)} to ${integer(end)}` : "",
            pages.length > 1 && (() => load(pages.slice(0, -1))),
            next !== null && (() => load([...pages, { after: next, start: end }])),
          ),
      );
      return [content];
    });
  load([{ start: 0 }]);
}

/**
 * Links that narrow the filter to each of an attribute's most frequent values.
 * @param {string} index
 * @param {Record<string, string>} values The form's values.
 */
async function facetLinks(index, values) {
  const [attribute, filter] = [values.facet, parseObject(values.filter, "The filter")];
  /** @type {{facets: {value: Json, count: number}[]}} */
  const { facets } = await post(index, "facets", { attribute, filter, limit: FACET_LIMIT });
  const links = facets.map(({ value, count }) => {
    const narrowed = stringify(bothFilters(filter, { [attribute]: value }));
    const href = indexLink(index, "records", { ...values, filter: narrowed });
    return h("a", { class: "badge", href }, valueText(value), " ", muted(integer(count)));
  });
  return [h("div", { class: "badges facets" }, ...(links.length ? links : [muted("No matching record has a value.")]))];
}

/** @param {import("./index-page.js").TabContext} context */
export async function recordsTab({ index, info, parameters }) {
  const [facets, results] = [h("div"), h("div")];
  /** @type {[string, string][]} */
  const attributes = Object.keys(info.attributes).map((name) => [name, name]);
  const direction = select(
    "direction",
    [
      ["", "Ascending"],
      ["descending", "Descending"],
    ],
    parameters.get("direction"),
  );
  const controls = {
    filter: filterInput(info, parameters),
    order: select("order", [["", "Id"], ...attributes], parameters.get("order")),
    direction,
    facet: select("facet", [["", "Nothing"], ...attributes], parameters.get("facet")),
  };

  function apply() {
    // The server lists by id only in ascending order.
    direction.disabled = !controls.order.value;
    if (direction.disabled) direction.value = "";
    const values = Object.fromEntries(Object.entries(controls).map(([name, control]) => [name, control.value]));
    showPages(results, index, values);
    show(facets);
    showLoaded(facets, async () => (values.facet ? facetLinks(index, values) : []));
    return values;
  }

  const element = form(
    () => remember(indexLink(index, "records", apply())),
    labeled("Filter", controls.filter, "wide"),
    labeled("Order by", controls.order),
    labeled("Direction", direction),
    labeled("Count by", controls.facet),
    h("button", { class: "primary" }, "Apply"),
  );
  for (const list of element.querySelectorAll("select")) list.addEventListener("change", () => element.requestSubmit());
  apply();
  return [h("div", { class: "card" }, element, facets), results];
}
