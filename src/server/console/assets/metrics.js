// Parses `/metrics`, and derives rates and latencies from two readings of it.

/**
 * One reading of `/metrics`.
 * @typedef {object} Reading
 * @property {number} time In seconds.
 * @property {number} vectorQueries Dense vectors that have been searched for.
 * @property {number} requests Requests to the routes `search` and `query` that have ended.
 * @property {number} failures Those of them that failed.
 * @property {Map<number, number>} latency For each bound in seconds, how many of them took at most that.
 * @property {Map<string, IndexState>} indexes The open indexes, by name.
 * @property {boolean} isCluster
 * @property {string[]} componentsDown
 */

const SEARCH_CALLS = ["search", "query"];

/** @type {Map<string, keyof IndexState>} */
const INDEX_GAUGES = new Map([
  ["insitu_vectors", "count"],
  ["insitu_index_bytes", "bytes"],
  ["insitu_delta_rows", "delta"],
  ["insitu_tombstones", "tombstones"],
  ["insitu_observed_recall", "observed_recall"],
  ["insitu_observed_target", "observed_target"],
  ["insitu_observed_queries", "observed_queries"],
  ["insitu_recall_correction", "recall_correction"],
]);

/**
 * The samples of OpenMetrics text.
 * @param {string} text
 */
function* samples(text) {
  for (const line of text.split("\n")) {
    const [, name, labelText = "", value] = /^(\w+)(?:\{(.*)\})? (\S+)$/s.exec(line) ?? [];
    if (!name) continue;
    const labels = [...labelText.matchAll(/(\w+)="((?:[^"\\]|\\.)*)"/gs)];
    const unescaped = labels.map(([, label, quoted]) => [label, quoted.replace(/\\(.)/gs, "$1")]);
    yield { name, labels: /** @type {Record<string, string>} */ (Object.fromEntries(unescaped)), value: Number(value) };
  }
}

/**
 * @param {string} text
 * @param {number} time
 */
export function parseReading(text, time) {
  /** @type {Reading} */
  const reading = {
    time,
    vectorQueries: 0,
    requests: 0,
    failures: 0,
    latency: new Map(),
    indexes: new Map(),
    isCluster: false,
    componentsDown: [],
  };
  /** @param {string} index */
  const stateOf = (index) => {
    const state =
      reading.indexes.get(index) ?? /** @type {IndexState} */ ({ observed_recall: null, observed_target: null });
    reading.indexes.set(index, state);
    return state;
  };
  for (const { name, labels, value } of samples(text)) {
    const gauge = INDEX_GAUGES.get(name);
    if (gauge) {
      stateOf(labels.index)[gauge] = value;
    } else if (name === "insitu_compactions_total") {
      stateOf(labels.index).generation = value + 1;
    } else if (name === "insitu_batch_queries_sum") {
      reading.vectorQueries = value;
    } else if (name === "insitu_requests_total" && SEARCH_CALLS.includes(labels.call)) {
      reading.requests += value;
      if (labels.code !== "ok") reading.failures += value;
    } else if (name === "insitu_request_seconds_bucket" && SEARCH_CALLS.includes(labels.call)) {
      const bound = labels.le === "+Inf" ? Infinity : Number(labels.le);
      reading.latency.set(bound, (reading.latency.get(bound) ?? 0) + value);
    } else if (name === "insitu_component_up") {
      reading.isCluster ||= labels.component === "etcd_watcher";
      if (!value) reading.componentsDown.push(labels.component);
    }
  }
  return reading;
}

/**
 * How fast a counter rose, per second. It is null if the counter fell, which means that the server restarted.
 * @param {Reading} before
 * @param {Reading} after
 * @param {"vectorQueries" | "requests" | "failures"} counter
 */
export function rate(before, after, counter) {
  const rise = after[counter] - before[counter];
  return rise < 0 ? null : rise / (after.time - before.time);
}

/**
 * A quantile of the latency of the requests between two readings, or null if there were none. It interpolates linearly
 * within a bucket, as Prometheus's `histogram_quantile` does.
 * @param {Reading} before
 * @param {Reading} after
 * @param {number} quantile
 */
export function latencyQuantile(before, after, quantile) {
  /** @param {number} bound */
  const within = (bound) => (after.latency.get(bound) ?? 0) - (before.latency.get(bound) ?? 0);
  const rank = quantile * within(Infinity);
  if (rank <= 0) return null;
  let lower = 0;
  for (const upper of after.latency.keys()) {
    if (within(upper) >= rank && upper !== Infinity) {
      return lower + ((upper - lower) * (rank - within(lower))) / (within(upper) - within(lower));
    }
    if (upper !== Infinity) lower = upper;
  }
  return lower;
}
