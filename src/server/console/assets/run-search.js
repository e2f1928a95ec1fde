// Runs a query tree, and gathers what is needed to explain it.
//
// Only the route `search` reports its work. So a plain dense query goes there, and each such query inside a larger tree is
// run there once more.

import { post } from "./api.js";
import { bothFilters } from "./json.js";

/**
 * A node of the tree that was run.
 * @typedef {object} Step
 * @property {QueryTree} tree The node, with the filters of the nodes above it.
 * @property {Step[]} sources
 * @property {Explanation} [work]
 */

/**
 * @typedef {object} Outcome
 * @property {Hit[]} hits
 * @property {boolean} partial
 * @property {number} seconds The time of the request that found the hits, as the browser saw it.
 * @property {Step} step
 * @property {{tree: QueryTree, ids: string[]}[]} rankings The hits of each query directly beneath the root.
 */

/** The keys of a tree that the route `search` takes too. */
const SEARCH_KEYS = ["nearest", "field", "k", "offset", "recall", "filter", "allow_partial", "allow_stale"];

/** @param {QueryTree} tree */
function isPlainDense(tree) {
  const keys = Object.entries(tree).filter(([, value]) => value !== undefined);
  return Array.isArray(tree.nearest) && keys.every(([key]) => SEARCH_KEYS.includes(key));
}

/**
 * @param {string} index
 * @param {QueryTree} tree
 * @param {boolean} withAttributes
 * @returns {Promise<{hits: Hit[], partial: boolean, work: Explanation}>}
 */
async function denseSearch(index, { nearest, ...options }, withAttributes) {
  const body = { ...options, queries: [nearest], explain: true, with_attributes: withAttributes, string_ids: true };
  const { results, partial } = await post(index, "search", body);
  /** @type {{ids: string[], distances: number[], attributes?: JsonObject[], explanation: Explanation}} */
  const { ids, distances, attributes, explanation } = results[0];
  const hits = ids.map((id, at) => ({ id, distance: distances[at], attributes: attributes?.[at] ?? {} }));
  return { hits, partial, work: explanation };
}

/**
 * The queries beneath `tree`, each with what it inherits, so that it can be run alone.
 * @param {QueryTree} tree
 * @returns {QueryTree[]}
 */
function sourcesOf({ from, filter, allow_partial, allow_stale }) {
  return (from ?? []).map((source) => ({
    ...source,
    filter: bothFilters(filter, source.filter),
    allow_partial,
    allow_stale,
  }));
}

/**
 * @param {string} index
 * @param {QueryTree} tree
 * @returns {Promise<Step>}
 */
async function explain(index, tree) {
  if (isPlainDense(tree)) return { tree, sources: [], work: (await denseSearch(index, tree, false)).work };
  return { tree, sources: await Promise.all(sourcesOf(tree).map((source) => explain(index, source))) };
}

/**
 * @param {string} index
 * @param {QueryTree} tree
 */
async function rankingsBeneath(index, tree) {
  const sources = sourcesOf(tree);
  const trees = sources.map((source) => ({ ...source, with_attributes: false, string_ids: true }));
  /** @type {{hits: Hit[]}[]} */
  const answers = trees.length ? await post(index, "query", trees) : [];
  return answers.map(({ hits }, at) => ({ tree: sources[at], ids: hits.map((hit) => hit.id) }));
}

/**
 * @param {string} index
 * @param {QueryTree} tree
 * @returns {Promise<Outcome>}
 */
export async function runSearch(index, tree) {
  const start = performance.now();
  const elapsed = () => (performance.now() - start) / 1000;
  if (isPlainDense(tree)) {
    const { hits, partial, work } = await denseSearch(index, tree, true);
    return { hits, partial, seconds: elapsed(), step: { tree, sources: [], work }, rankings: [] };
  }
  const { hits, partial } = await post(index, "query", { ...tree, string_ids: true });
  const seconds = elapsed();
  const [step, rankings] = await Promise.all([explain(index, tree), rankingsBeneath(index, tree)]);
  return { hits, partial, seconds, step, rankings };
}
