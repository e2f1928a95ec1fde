// An index's Summary tab: its size, plots, schema, storage and compaction state.

import { describe, post, schema } from "./api.js";
import { card, errorMessage, h, muted, pairList, refresh, show } from "./dom.js";
import { bytes, compactionBadge, counted, integer, recallAgainstTarget, rounded, vectorType } from "./format.js";
import { onReading } from "./monitor.js";
import { plots } from "./plots.js";

/** @param {FieldSpec} spec */
function fieldType(spec) {
  if (spec.type === "dense") return `dense, ${vectorType(spec)}`;
  if (spec.type === "sparse") return spec.idf ? "sparse, weighted by IDF" : "sparse";
  return spec.language && spec.language !== "none" ? `text, ${spec.language}` : "text";
}

/** @param {Schema["indexed"]} indexed */
function indexedAttributes(indexed) {
  if (indexed === "all") return "all";
  return indexed.only ? indexed.only.join(", ") || "none" : `all but ${indexed.except?.join(", ")}`;
}

/**
 * @param {string} title
 * @param {[string, string][]} pairs
 */
function section(title, pairs) {
  return pairs.length ? [h("h3", {}, title), pairList(pairs)] : [];
}

/**
 * @param {Info} info
 * @param {Schema} declared
 */
function schemaFacts(info, declared) {
  return [
    pairList([
      ["Ids", info.id_type === "str" ? "strings" : "integers"],
      ["Main vector", vectorType(info)],
      ["Indexed attributes", indexedAttributes(declared.indexed)],
    ]),
    ...section(
      "Fields",
      Object.entries(info.fields).map(([name, spec]) => [name, fieldType(spec)]),
    ),
    ...section(
      "Attributes",
      Object.entries(info.attributes).map(([name, kinds]) => [name, kinds.join(", ")]),
    ),
    ...section("Metadata", Object.entries(declared.metadata)),
  ];
}

/** @param {Info} info */
function storageFacts(info) {
  const calibration = counted(info.calibration_queries, "query", "queries");
  return pairList([
    ["IVF lists", integer(info.lists)],
    ["Lists for each vector", rounded(info.lists_per_vector)],
    ["Codes", `${info.codes}, ${counted(info.code_bytes, "byte")}`],
    ["Segments", integer(info.segments)],
    ["Calibrated on", info.calibration_queries ? calibration : "nothing; searches are exact"],
    ["Recall correction", info.recall_correction === 1 ? "none" : `× ${rounded(info.recall_correction)}`],
    ["Device", `${info.device}, ${info.simd}`],
    ["File format", String(info.format)],
  ]);
}

/** @param {Info} info */
function compactionFacts(info) {
  return pairList([
    ["State", compactionBadge(info)],
    ["Generation", integer(info.generation)],
    ["Rows written since", integer(info.delta)],
    ["Rows deleted or replaced since", integer(info.tombstones)],
  ]);
}

/** @param {import("./index-page.js").TabContext} context */
export async function summaryTab({ index, info, signal }) {
  const [problem, figures, schemaBody, storage, compaction, outcome] = Array.from({ length: 6 }, () => h("div"));
  let declared = await schema(index);

  function draw() {
    /** @type {[string, import("./dom.js").Child][]} */
    const totals = [
      ["Records", integer(info.count)],
      ["Size on disk", bytes(info.bytes)],
      ["Recall / target", recallAgainstTarget(info)],
      ["Audited queries", integer(info.observed_queries)],
    ];
    refresh(figures, pairList(totals, "figures"));
    refresh(schemaBody, ...schemaFacts(info, declared));
    refresh(storage, storageFacts(info));
    refresh(compaction, compactionFacts(info));
  }

  async function update() {
    try {
      info = await describe(index);
      declared = await schema(index);
      show(problem);
      draw();
    } catch (error) {
      refresh(problem, errorMessage(error));
    }
  }

  async function compact() {
    button.disabled = true;
    show(outcome, h("p", {}, muted("Compacting…")));
    try {
      await post(index, "compact");
      await update();
      show(outcome);
    } catch (error) {
      show(outcome, errorMessage(error));
    }
    button.disabled = false;
  }

  const button = h("button", { type: "button", onclick: compact }, "Compact now");
  figures.className = "card";
  draw();
  onReading(signal, update);
  const state = h(
    "div",
    { class: "stack" },
    card("Compaction", button, compaction, outcome),
    card("Storage", null, storage),
  );
  return [
    problem,
    figures,
    plots(signal, index),
    h("div", { class: "halves" }, card("Schema", null, schemaBody), state),
  ];
}
