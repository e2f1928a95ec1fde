// The frame of an index's page: its name and its tabs.

import { describe } from "./api.js";
import { h, muted } from "./dom.js";
import { vectorType } from "./format.js";
import { recordsTab } from "./records.js";
import { indexLink } from "./route.js";
import { searchTab } from "./search.js";
import { summaryTab } from "./summary.js";

/**
 * What a tab is drawn from. `signal` is aborted when the user leaves it.
 * @typedef {{index: string, info: Info, parameters: URLSearchParams, signal: AbortSignal}} TabContext
 */

const TABS = [
  { path: "", title: "Summary", draw: summaryTab },
  { path: "records", title: "Records", draw: recordsTab },
  { path: "search", title: "Search", draw: searchTab },
];

/**
 * @param {import("./route.js").Route} route
 * @param {AbortSignal} signal
 */
export async function indexPage({ path: [, index, tabPath], parameters }, signal) {
  const info = await describe(index);
  const current = TABS.find((tab) => tab.path === tabPath) ?? TABS[0];
  const links = TABS.map((tab) =>
    h("a", { href: indexLink(index, tab.path), "aria-current": tab === current && "page" }, tab.title),
  );
  return [
    h("div", { class: "title" }, h("h1", {}, index), muted(vectorType(info))),
    h("nav", { class: "tabs", "aria-label": "Views of the index" }, ...links),
    ...(await current.draw({ index, info, parameters, signal })),
  ];
}
