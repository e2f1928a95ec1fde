// The first page: the live plots and the list of indexes.

import { describe, indexNames } from "./api.js";
import { badge, card, emptyState, errorMessage, h, muted, pager, refresh, show, table } from "./dom.js";
import { bytes, compactionBadge, integer, NONE, recallAgainstTarget, vectorType } from "./format.js";
import { onReading, readings } from "./monitor.js";
import { plots } from "./plots.js";
import { indexLink } from "./route.js";

const PAGE_SIZE = 20;

/** @type {import("./dom.js").Column[]} */
const COLUMNS = [
  ["Name", "name"],
  ["Records", "number"],
  ["Size", "number"],
  ["Vector", "nowrap"],
  ["Fields"],
  ["Compaction"],
  ["Recall / target", "number"],
];

/**
 * @param {string} name
 * @param {Info | Error} info
 */
function row(name, info) {
  const link = h("a", { href: indexLink(name) }, name);
  if (info instanceof Error) return [link, NONE, NONE, NONE, NONE, errorMessage(info), NONE];
  const fields = Object.entries(info.fields).map(([field, { type }]) => badge(`${field}: ${type}`));
  return [
    link,
    integer(info.count),
    bytes(info.bytes),
    vectorType(info),
    fields.length ? h("span", { class: "badges" }, ...fields) : muted(NONE),
    compactionBadge(info),
    recallAgainstTarget(info),
  ];
}

/** @param {AbortSignal} signal */
export async function overviewPage(signal) {
  const [list, footer] = [h("div"), h("div")];
  const search = h("input", { type: "search", placeholder: "Find by name", "aria-label": "Find by name" });
  let names = await indexNames();
  let [start, drawings] = [0, 0];
  // Describing an index opens it, and may close another. So only those in view are described, and only once. Their
  // figures are then kept up to date from the metrics.
  /** @type {Map<string, Info | Error>} */
  const described = new Map();

  async function draw() {
    const drawing = ++drawings;
    const matching = names.filter((name) => name.toLowerCase().includes(search.value.toLowerCase()));
    if (start >= matching.length) start = 0;
    const shown = matching.slice(start, start + PAGE_SIZE);
    const rows = await Promise.all(
      shown.map(async (name) => {
        const info = described.get(name) ?? (await describe(name).catch((/** @type {Error} */ error) => error));
        described.set(name, info);
        return row(name, info);
      }),
    );
    if (drawing !== drawings) return;
    const none = names.length
      ? "No index has such a name."
      : "There are no indexes yet. Make one with insitu build or insitu create.";
    refresh(list, rows.length ? table(COLUMNS, rows) : emptyState(none));
    const position = `${start + 1} to ${start + shown.length} of ${integer(matching.length)}`;
    const [previous, next] = [start > 0 && turn(-1), start + PAGE_SIZE < matching.length && turn(1)];
    refresh(footer, matching.length > PAGE_SIZE && pager(position, previous, next));
  }

  /** @param {number} pages */
  const turn = (pages) => () => {
    start += pages * PAGE_SIZE;
    draw();
  };

  async function update() {
    try {
      names = await indexNames();
    } catch (error) {
      return show(list, errorMessage(error));
    }
    const present = new Set(names);
    for (const [name, info] of described) {
      if (info instanceof Error || !present.has(name)) described.delete(name);
      else Object.assign(info, readings.at(-1)?.indexes.get(name));
    }
    await draw();
  }

  search.addEventListener("input", () => {
    start = 0;
    draw();
  });
  await draw();
  onReading(signal, update);
  return [h("h1", {}, "Overview"), plots(signal), card("Indexes", search, list, footer)];
}
