// The Cluster page of a coordinator: the nodes, and each index's placement, replicas and lag.

import { clusterStatus } from "./api.js";
import { badge, card, emptyState, errorMessage, h, muted, pairList, refresh, table } from "./dom.js";
import { counted, integer, NONE } from "./format.js";
import { onReading } from "./monitor.js";
import { indexLink } from "./route.js";

/** @param {Health} health */
function healthBadge(health) {
  if (health === "healthy") return badge("Healthy", "good");
  return health === "degraded" ? badge("Degraded", "warn") : badge("Unavailable", "bad");
}

/** @param {ClusterStatus} status */
function nodesCard({ nodes, indexes, compactor }) {
  const slices = indexes.flatMap((index) => index.slices);
  const rows = nodes.map(({ name, role, draining, trouble }) => {
    const held = slices.filter(({ lag }) => Object.hasOwn(lag, name));
    const lags = held.map(({ lag }) => lag[name]).filter((lag) => lag !== null);
    return [
      name,
      h("span", { class: "badges" }, role, name === compactor && badge("elected compactor")),
      trouble ? errorMessage(trouble) : draining ? badge("Draining", "warn") : badge("Up", "good"),
      role === "shard" ? integer(held.length) : muted(NONE),
      role === "shard" ? integer(held.reduce((sum, slice) => sum + slice.rows, 0)) : muted(NONE),
      lags.length ? counted(Math.max(...lags), "write") : muted(NONE),
    ];
  });
  return card(
    "Nodes",
    null,
    table(
      [["Node", "id"], ["Role"], ["State"], ["Replicas", "number"], ["Rows", "number"], ["Most lag", "number"]],
      rows,
    ),
  );
}

/**
 * @param {string} node
 * @param {number | null} lag
 */
function replicaBadge(node, lag) {
  if (lag === null) return badge(`${node} · not serving`, "bad");
  return lag ? badge(`${node} · ${counted(lag, "write")} behind`, "warn") : badge(`${node} · up to date`, "good");
}

/** @param {ClusterIndex} index */
function placementCard({ name, health, replicas, generation, sequence, unfolded, moving, slices }) {
  const rows = slices.map(({ segments: [start, end], rows, lag }, at) => {
    const badges = Object.entries(lag).map(([node, behind]) => replicaBadge(node, behind));
    return [
      String(at),
      end - start > 1 ? `${start} to ${end - 1}` : end > start ? String(start) : NONE,
      integer(rows),
      `${Object.values(lag).filter((behind) => behind !== null).length} of ${replicas}`,
      h("span", { class: "badges" }, ...(badges.length ? badges : [badge("No shard is assigned", "bad")])),
    ];
  });
  const title = h("h2", {}, h("a", { href: indexLink(name) }, name));
  const state = h("span", { class: "badges" }, moving && badge("Changing layout", "warn"), healthBadge(health));
  return h(
    "section",
    { class: "card", "aria-label": `Placement of ${name}` },
    h("header", {}, title, state),
    h(
      "p",
      {},
      muted(
        `Generation ${integer(generation)}. ${counted(sequence, "write")}, ${integer(unfolded)} not yet compacted.`,
      ),
    ),
    table([["Slice"], ["Segments"], ["Rows", "number"], ["Live replicas", "number"], ["Shards and lag"]], rows),
  );
}

/** @param {ClusterStatus} status */
function content(status) {
  const withRole = (/** @type {string} */ role) => integer(status.nodes.filter((node) => node.role === role).length);
  /** @type {[string, import("./dom.js").Child][]} */
  const totals = [
    ["Health", healthBadge(status.health)],
    ["Shards", withRole("shard")],
    ["Coordinators", withRole("coordinator")],
    ["Indexes", integer(status.indexes.length)],
  ];
  return [
    ...status.alarms.map((alarm) =>
      errorMessage(`etcd has raised its ${alarm} alarm, and refuses writes until it is cleared.`),
    ),
    !status.compactor && errorMessage("No compactor is elected, so slices are neither placed nor compacted."),
    h("div", { class: "card" }, pairList(totals, "figures")),
    nodesCard(status),
    ...status.indexes.map(placementCard),
    !status.indexes.length && card("Placement", null, emptyState("The cluster has no indexes yet.")),
  ];
}

/** @param {AbortSignal} signal */
export async function clusterPage(signal) {
  const body = h("div", { class: "stack" });
  const update = async () => refresh(body, ...(await clusterStatus().then(content, (error) => [errorMessage(error)])));
  await update();
  onReading(signal, update);
  return [h("h1", {}, "Cluster"), body];
}
