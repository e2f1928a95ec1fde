// Polls `/metrics` while the page is visible, and keeps the recent readings.

import { metricsText } from "./api.js";
import { parseReading } from "./metrics.js";

const POLL_INTERVAL_MS = 2000;
const POLL_TIMEOUT_MS = 15000;
const HISTORY_SECONDS = 300;

/**
 * Oldest first.
 * @type {import("./metrics.js").Reading[]}
 */
export const readings = [];

const events = new EventTarget();

/** Takes a reading, and tells the subscribers. */
export async function takeReading() {
  const reading = parseReading(await metricsText(POLL_TIMEOUT_MS), Date.now() / 1000);
  readings.push(reading);
  while (readings[0].time < reading.time - HISTORY_SECONDS) readings.shift();
  events.dispatchEvent(new Event("reading"));
}

/**
 * Polls until `signal` is aborted.
 * @param {AbortSignal} signal
 * @param {(error: unknown) => void} onError
 */
export async function poll(signal, onError) {
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, POLL_INTERVAL_MS));
    if (signal.aborted) return;
    if (!document.hidden) await takeReading().catch((error) => signal.aborted || onError(error));
  }
}

/**
 * Calls `listener` after each reading, until `signal` is aborted. While one call is under way, readings are skipped.
 * @param {AbortSignal} signal
 * @param {() => unknown} listener
 */
export function onReading(signal, listener) {
  let isRunning = false;
  const call = async () => {
    if (isRunning) return;
    isRunning = true;
    try {
      await listener();
    } finally {
      isRunning = false;
    }
  };
  events.addEventListener("reading", call, { signal });
}
