// Starts the console: connects, asks for a key if one is needed, and shows the page that the address names.

import { ApiError, key } from "./api.js";
import { clusterPage } from "./cluster.js";
import { badge, emptyState, errorMessage, refresh, show, showLoaded } from "./dom.js";
import { indexPage } from "./index-page.js";
import { keyPage } from "./key.js";
import { onReading, poll, readings, takeReading } from "./monitor.js";
import { overviewPage } from "./overview.js";
import { currentRoute } from "./route.js";

const [page, connection, indexesLink, clusterLink, forgetKey] = [
  "page",
  "connection",
  "indexes-link",
  "cluster-link",
  "forget-key",
].map((id) => /** @type {HTMLElement} */ (document.getElementById(id)));

/** Aborted when the key changes. */
let session = new AbortController();
/** Aborted when the page is replaced. */
let view = new AbortController();
/** Whether a reading has succeeded with the current key. */
let isConnected = false;

/** @param {(signal: AbortSignal) => Promise<import("./dom.js").Child[]>} load */
function replacePage(load) {
  view.abort();
  view = new AbortController();
  showLoaded(page, () => load(view.signal));
}

function showRoute() {
  if (!isConnected) return;
  const route = currentRoute();
  const [section, index] = route.path;
  indexesLink.ariaCurrent = section === "cluster" ? null : "true";
  clusterLink.ariaCurrent = section === "cluster" ? "true" : null;
  document.title = index ? `${index} · insitu` : "insitu";
  replacePage(async (signal) => {
    if (section === "indexes" && index) return indexPage(route, signal);
    if (section !== "cluster") return overviewPage(signal);
    return clusterLink.hidden ? [emptyState("This server is not part of a cluster.")] : clusterPage(signal);
  });
}

function showReading() {
  const { isCluster, componentsDown } = readings[readings.length - 1];
  refresh(
    connection,
    componentsDown.length ? badge(`Restarting ${componentsDown.join(", ")}`, "warn") : badge("Connected", "good"),
  );
  clusterLink.hidden = !isCluster;
  forgetKey.hidden = !key.get();
  if (isConnected) return;
  isConnected = true;
  showRoute();
}

/** @param {boolean} wasRefused */
function askForKey(wasRefused) {
  session.abort();
  key.forget();
  isConnected = false;
  readings.length = 0;
  forgetKey.hidden = true;
  show(connection);
  replacePage(async () => [keyPage(wasRefused, connect)]);
}

/** @param {unknown} error */
function showFailure(error) {
  if (error instanceof ApiError && error.code === "unauthenticated") return askForKey(key.get() !== null);
  refresh(connection, badge("Disconnected", "bad"));
  if (!isConnected) replacePage(async () => [errorMessage(error)]);
}

function connect() {
  session.abort();
  session = new AbortController();
  const { signal } = session;
  onReading(signal, showReading);
  takeReading()
    .catch(showFailure)
    .then(() => poll(signal, showFailure));
}

forgetKey.addEventListener("click", () => askForKey(false));
addEventListener("hashchange", () => {
  scrollTo(0, 0);
  showRoute();
});
connect();
