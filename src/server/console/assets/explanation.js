// Describes how a search ran: what each node of its tree did, and the work of each dense query.

import { h, muted, pairList } from "./dom.js";
import { counted, integer, rounded } from "./format.js";
import { stringify } from "./json.js";

const STOP_REASONS = new Map([
  ["target", "It stopped when the recall target was predicted to be met."],
  ["all_lists", "It stopped when no list was left to probe."],
  ["fixed", "It stopped at the fixed number of probes or candidates."],
  ["exact", "It compared the query with every matching vector, so the hits are exact."],
]);

/**
 * A name for the kind of a query.
 * @param {QueryTree} tree
 */
export function kindOf(tree) {
  if (tree.fuse) return "Fusion";
  return tree.nearest ? "Vector" : tree.sparse ? "Sparse" : "Text";
}

/** @param {import("./run-search.js").Step} step */
function sentences({ tree, sources, work }) {
  const field = tree.field ? `the field ${stringify(tree.field)}` : "the main vector";
  const beneath = `the hits of the ${counted(sources.length, "query", "queries")} below`;
  let method = `Ranked ${field} by ${tree.sparse ? "dot product" : "BM25"}, exactly.`;
  if (tree.fuse) method = `Combined ${beneath} by ${tree.fuse === "rrf" ? "reciprocal rank" : "normalized score"}.`;
  else if (sources.length) method = `Ranked ${beneath} again by ${field}, exactly.`;
  else if (tree.nearest) method = `Searched ${field} at a recall target of ${tree.recall ?? 0.95}.`;
  return [
    method,
    work && STOP_REASONS.get(work.stop),
    tree.filter && "Only records that match the filter were eligible.",
    tree.diversity && `The hits were chosen with a diversity of ${tree.diversity}.`,
    tree.group_by && `The hits were grouped by ${stringify(tree.group_by)}.`,
    typeof tree.min_score === "number" && `Scores below ${tree.min_score} were dropped.`,
  ].filter(Boolean);
}

/**
 * @param {Explanation} work
 * @param {Info | undefined} totals The index, if the search was of its main vector. A dense field has its own lists.
 */
function workFigures(work, totals) {
  /** @type {(part: number, whole: string | false | undefined) => Node} */
  const figure = (part, whole) => h("span", {}, integer(part), whole && muted(` ${whole}`));
  const share = totals && totals.count > 0 && `${rounded((100 * work.rows_verified) / totals.count, 2)}% of all`;
  return pairList(
    [
      ["Lists probed", figure(work.lists_probed, totals && `of ${integer(totals.lists)}`)],
      ["Entries scanned", integer(work.entries_scanned)],
      ["Vectors compared", figure(work.rows_verified, share)],
      ["Rounds", integer(work.rounds)],
    ],
    "figures",
  );
}

/**
 * @param {import("./run-search.js").Step} step
 * @param {Info} info
 * @returns {HTMLElement}
 */
export function explanation(step, info) {
  return h(
    "div",
    { class: "step" },
    h("p", {}, h("strong", {}, `${kindOf(step.tree)}. `), sentences(step).join(" ")),
    step.work && workFigures(step.work, step.tree.field ? undefined : info),
    ...step.sources.map((source) => explanation(source, info)),
  );
}
