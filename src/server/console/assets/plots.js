// The live plots of throughput, latency and recall.

import { lineChart, roundStep } from "./chart.js";
import { card, h, muted } from "./dom.js";
import { duration } from "./format.js";
import { latencyQuantile, rate } from "./metrics.js";
import { onReading, readings } from "./monitor.js";

/** @typedef {import("./metrics.js").Reading} Reading */
/** @typedef {import("./chart.js").Plot} Plot */

const times = () => readings.map((reading) => reading.time);

/**
 * A value for each reading, from it and the one before.
 * @param {(before: Reading, after: Reading) => number | null} measure
 */
function perInterval(measure) {
  return readings.map((reading, at) => (at ? measure(readings[at - 1], reading) : null));
}

/** @param {number[]} values */
function ticksFromZero(values) {
  const highest = Math.max(0, ...values) || 1;
  const step = roundStep(highest / 4);
  return Array.from({ length: Math.ceil(highest / step) + 1 }, (_, at) => at * step);
}

/** @param {number[]} values */
function ticksUpToOne(values) {
  const range = 1 - Math.min(0.95, ...values) + 0.01;
  const step = Math.min(roundStep(range / 4), 0.25);
  return Array.from({ length: Math.ceil(Math.min(range, 1) / step) + 1 }, (_, at) => 1 - at * step).reverse();
}

/** @returns {Plot} */
function throughput() {
  /** @param {Parameters<typeof rate>[2]} counter */
  const rates = (counter) => perInterval((before, after) => rate(before, after, counter));
  return {
    times: times(),
    series: [
      { name: "Vector queries", style: "first", values: rates("vectorQueries") },
      { name: "Requests", style: "second", values: rates("requests") },
      { name: "Failed", style: "failed", values: rates("failures") },
    ],
    format: (value) => value.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 }),
    ticks: ticksFromZero,
    emptyText: "Measuring…",
  };
}

/** @returns {Plot} */
function latency() {
  /** @param {number} quantile */
  const quantiles = (quantile) => perInterval((before, after) => latencyQuantile(before, after, quantile));
  return {
    times: times(),
    series: [
      { name: "Median", style: "first", values: quantiles(0.5) },
      { name: "99th percentile", style: "second", values: quantiles(0.99) },
    ],
    format: duration,
    ticks: ticksFromZero,
    emptyText: "No recent searches",
  };
}

/**
 * @param {string | undefined} index Without one, the mean over all indexes, weighted by their audited queries.
 * @returns {Plot}
 */
function recall(index) {
  /** @param {"observed_recall" | "observed_target"} gauge */
  const means = (gauge) =>
    readings.map((reading) => {
      let [sum, queries] = [0, 0];
      for (const [name, state] of reading.indexes) {
        if (state[gauge] === null || name !== (index ?? name)) continue;
        sum += state[gauge] * state.observed_queries;
        queries += state.observed_queries;
      }
      return queries ? sum / queries : null;
    });
  return {
    times: times(),
    series: [
      { name: "Delivered", style: "first", values: means("observed_recall") },
      { name: "Target", style: "target", values: means("observed_target") },
    ],
    format: (value) => value.toFixed(3),
    ticks: ticksUpToOne,
    emptyText: "No query has been audited yet",
  };
}

/**
 * @param {AbortSignal} signal
 * @param {string} [index] The index whose recall to plot.
 */
export function plots(signal, index) {
  /** @type {(title: string, scope: string, data: () => Plot) => Node} */
  const plot = (title, scope, data) => {
    const { element, draw } = lineChart(data, signal);
    onReading(signal, draw);
    return card(title, muted(scope), element);
  };
  return h(
    "div",
    { class: "plots" },
    plot("Queries a second", "all indexes", throughput),
    plot("Latency", "all indexes", latency),
    plot("Recall", index === undefined ? "all indexes" : "this index", () => recall(index)),
  );
}
