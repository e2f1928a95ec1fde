// A line chart over time, in SVG. Its legend shows the latest values, or those under the pointer.

import { h, show, svg } from "./dom.js";
import { NONE } from "./format.js";

/**
 * @typedef {object} Plot
 * @property {number[]} times In seconds, ascending.
 * @property {{name: string, style: string, values: (number | null)[]}[]} series A null value is a gap in the line.
 * @property {(value: number) => string} format
 * @property {(values: number[]) => number[]} ticks The ascending marks of the vertical axis. They span the plot.
 * @property {string} emptyText Shown while there is no value.
 */

const HEIGHT = 150;
const MARGIN = { top: 8, right: 6, bottom: 20, left: 50 };
/** The widths of the time axis, in seconds. The shortest that holds the data is used. */
const SPANS = [30, 60, 120, 300];

/**
 * The smallest of 1, 2 and 5 times a power of ten that is at least `value`.
 * @param {number} value
 */
export function roundStep(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 5].find((factor) => factor * power >= value) ?? 10);
}

/** @param {number} seconds */
function ago(seconds) {
  return seconds >= 60 ? `${seconds / 60} min ago` : `${seconds} s ago`;
}

/**
 * Returns a chart's element and the function that draws it again.
 * @param {() => Plot} data
 * @param {AbortSignal} signal
 */
export function lineChart(data, signal) {
  const legend = h("dl", { class: "legend" });
  const picture = svg("svg", { height: HEIGHT, "aria-hidden": "true" });
  const element = h("div", { class: "chart" }, legend, picture);
  /** @type {number | null} */
  let pointerX = null;

  function draw() {
    const { times, series, format, ticks, emptyText } = data();
    const [left, right, bottom] = [MARGIN.left, element.clientWidth - MARGIN.right, HEIGHT - MARGIN.bottom];
    const values = series.flatMap((line) => line.values).filter((value) => value !== null);
    const marks = ticks(values);
    const [low, high, now] = [marks[0], marks[marks.length - 1], times.at(-1) ?? 0];
    const span = SPANS.find((seconds) => seconds >= now - (times[0] ?? 0)) ?? SPANS[SPANS.length - 1];
    const x = (/** @type {number} */ time) => right - ((now - time) / span) * (right - left);
    const y = (/** @type {number} */ value) => bottom - ((value - low) / (high - low)) * (bottom - MARGIN.top);
    const offsets = times.map((time) => Math.abs(x(time) - (pointerX ?? right)));
    const chosen = offsets.indexOf(Math.min(...offsets));

    const entries = series.map(({ name, style, values }) => {
      const value = values[chosen] ?? null;
      return h("div", {}, h("dt", { class: style }, name), h("dd", {}, value === null ? NONE : format(value)));
    });
    show(legend, ...entries);
    if (right <= left) return;

    const grid = marks.flatMap((mark) => [
      svg("line", { class: "grid", x1: left, x2: right, y1: y(mark), y2: y(mark) }),
      values.length > 0 && svg("text", { x: left - 6, y: y(mark) + 4, "text-anchor": "end" }, format(mark)),
    ]);
    const lines = series.toReversed().flatMap(({ style, values }) => {
      // Each run starts with a segment of no length, so that a value between two gaps shows as a dot.
      const steps = values.map((value, at) => {
        if (value === null) return "";
        const point = `${x(times[at]).toFixed(1)} ${y(value).toFixed(1)}`;
        return (values[at - 1] ?? null) === null ? `M${point}h0` : `L${point}`;
      });
      const value = values[chosen] ?? null;
      return [
        svg("path", { class: style, d: steps.join("") }),
        value !== null && svg("circle", { class: style, cx: x(times[chosen]), cy: y(value), r: 3 }),
      ];
    });
    const cursor = pointerX !== null && chosen >= 0 && x(times[chosen]);
    show(
      picture,
      ...grid,
      svg("text", { x: left, y: HEIGHT - 3 }, ago(span)),
      svg("text", { x: right, y: HEIGHT - 3, "text-anchor": "end" }, "now"),
      cursor !== false && svg("line", { class: "cursor", x1: cursor, x2: cursor, y1: MARGIN.top, y2: bottom }),
      ...lines,
      !values.length &&
        svg("text", { class: "note", x: (left + right) / 2, y: 60, "text-anchor": "middle" }, emptyText),
    );
  }

  element.addEventListener("pointermove", (event) => {
    pointerX = event.clientX - element.getBoundingClientRect().left;
    draw();
  });
  element.addEventListener("pointerleave", () => {
    pointerX = null;
    draw();
  });
  // The observer also makes the first call, once the chart is in the page and has a width.
  const observer = new ResizeObserver(() => requestAnimationFrame(draw));
  observer.observe(element);
  signal.addEventListener("abort", () => observer.disconnect());
  return { element, draw };
}
