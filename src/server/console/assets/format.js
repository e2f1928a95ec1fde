// Formats numbers and an index's state for display.

import { badge, h, muted } from "./dom.js";

/** Shown where there is no value. */
export const NONE = "–";

/** @param {number} value */
export function integer(value) {
  return Math.round(value).toLocaleString("en");
}

/**
 * @param {number} value
 * @param {number} digits Significant digits.
 */
export function rounded(value, digits = 3) {
  return value.toLocaleString("en", { maximumSignificantDigits: digits });
}

/**
 * @param {number} count
 * @param {string} singular
 */
export function counted(count, singular, plural = `${singular}s`) {
  return `${integer(count)} ${count === 1 ? singular : plural}`;
}

/** @param {number} count */
export function bytes(count) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(count, 1)) / 10), units.length - 1);
  return `${rounded(count / 1024 ** power)} ${units[power]}`;
}

/** @param {number} seconds */
export function duration(seconds) {
  return seconds >= 1 ? `${rounded(seconds)} s` : `${rounded(seconds * 1e3, seconds < 0.1 ? 2 : 3)} ms`;
}

/** @param {{dim?: number, dtype?: string, metric?: string}} space */
export function vectorType({ dim, dtype, metric }) {
  return `${dim} × ${dtype ?? "f32"}, ${metric ?? "l2"}`;
}

/** @param {IndexState} state */
export function compactionBadge({ delta, tombstones }) {
  const pending = [delta && `${integer(delta)} written`, tombstones && `${integer(tombstones)} deleted`].filter(
    Boolean,
  );
  return pending.length ? badge(`Pending: ${pending.join(", ")}`, "warn") : badge("Compacted", "good");
}

/** @param {IndexState} state */
export function recallAgainstTarget({ observed_recall: recall, observed_target: target }) {
  if (recall === null) return muted(NONE);
  return h("span", {}, recall.toFixed(3), target !== null && muted(` / ${rounded(target)}`));
}
