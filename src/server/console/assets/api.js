// Calls the server's HTTP routes, with the key if the user has given one.

import { parse, stringify } from "./json.js";

const KEY_ITEM = "insitu-key";

/** A request that failed. `code` is the server's error code, or `unreachable`. */
export class ApiError extends Error {
  /**
   * @param {string} code
   * @param {string} message
   */
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

/** The API key. It is kept for this tab only. */
export const key = {
  get: () => sessionStorage.getItem(KEY_ITEM),
  set: (/** @type {string} */ value) => sessionStorage.setItem(KEY_ITEM, value),
  forget: () => sessionStorage.removeItem(KEY_ITEM),
};

/**
 * Returns the text of a successful response.
 * @param {string} path Relative to the page, so that a proxy may serve both under a prefix.
 * @param {RequestInit} options
 */
async function send(path, options) {
  const headers = key.get() ? { authorization: `Bearer ${key.get()}` } : undefined;
  let response;
  let text;
  try {
    response = await fetch(path, { ...options, headers, cache: "no-store" });
    text = await response.text();
  } catch {
    throw new ApiError("unreachable", "The server does not answer.");
  }
  if (response.ok) return text;
  const error = response.headers.get("content-type") === "application/json" ? parse(text).error : undefined;
  throw new ApiError(error?.code ?? "unreachable", error?.message ?? `The request got HTTP status ${response.status}.`);
}

/** @param {string} path */
async function get(path) {
  return parse(await send(path, {}));
}

/** @param {string} index */
function indexPath(index) {
  return `v1/indexes/${encodeURIComponent(index)}`;
}

/**
 * @param {string} index
 * @param {string} route
 * @param {object} [body]
 */
export async function post(index, route, body) {
  return parse(await send(`${indexPath(index)}/${route}`, { method: "POST", body: stringify(body) }));
}

/** @param {number} timeoutMs */
export function metricsText(timeoutMs) {
  return send("metrics", { signal: AbortSignal.timeout(timeoutMs) });
}

/** @returns {Promise<string[]>} */
export async function indexNames() {
  return (await get("v1/indexes")).indexes;
}

/** @type {(index: string) => Promise<Info>} */
export const describe = (index) => get(indexPath(index));

/** @type {(index: string) => Promise<Schema>} */
export const schema = (index) => get(`${indexPath(index)}/schema`);

/** @type {() => Promise<ClusterStatus>} */
export const clusterStatus = () => get("v1/cluster");

/**
 * One record, with its vectors.
 * @param {string} index
 * @param {string} id
 * @returns {Promise<StoredRecord>}
 */
export async function record(index, id) {
  const { records } = await post(index, "scan", { ids: [id], with_vectors: true, string_ids: true });
  if (!records.length) throw new Error(`No record has the id ${stringify(id)}.`);
  return records[0];
}
