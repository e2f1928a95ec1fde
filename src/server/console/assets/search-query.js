// Turns the values of the search form into a query tree.

import { record } from "./api.js";
import { parseObject, stringify } from "./json.js";

/** Each part of a hybrid search contributes at least this many hits to the fusion. */
const FUSION_CANDIDATES = 100;

/**
 * Reads numbers that are separated by commas or spaces, with or without brackets, as JSON and NumPy print them.
 * @param {string} text
 */
function parseVector(text) {
  const words = text.split(/[\s,[\]]+/).filter(Boolean);
  const wrong = words.find((word) => !Number.isFinite(Number(word)));
  if (wrong !== undefined) throw new Error(`The vector has ${stringify(wrong)}, which is not a number.`);
  if (!words.length) throw new Error("The vector is empty.");
  return words.map(Number);
}

/**
 * The query for what is similar to a stored record, in its main vector or in a dense or sparse `field`.
 * @param {string} index
 * @param {string} id
 * @param {string | undefined} field
 * @param {number} recall
 * @returns {Promise<QueryTree>}
 */
async function similarTo(index, id, field, recall) {
  const { vector, fields = {} } = await record(index, id);
  if (field === undefined) return { nearest: vector, recall };
  const value = Object.hasOwn(fields, field) ? fields[field] : undefined;
  if (!value) throw new Error(`The record ${stringify(id)} has no value in the field ${stringify(field)}.`);
  return Array.isArray(value) ? { nearest: /** @type {number[]} */ (value), field, recall } : { sparse: value, field };
}

/**
 * Returns the tree, and the id of the record that it is made from. That record is to be left out of the hits, so the
 * tree asks for one more than `k`. A filter could exclude it too, but would change how the search runs.
 * @param {string} index
 * @param {string} mode
 * @param {Record<string, string>} values
 * @returns {Promise<{tree: QueryTree, source?: string}>}
 */
export async function buildQuery(index, mode, values) {
  if (mode === "tree") {
    const tree = parseObject(values.tree, "The query");
    if (!tree) throw new Error("The query is empty.");
    return { tree };
  }
  const source = mode === "like" ? values.id : undefined;
  const [filter, k] = [parseObject(values.filter, "The filter"), Number(values.k) + (source === undefined ? 0 : 1)];
  const text = { text: values.text, field: values.textField };
  if (mode === "text") return { tree: { ...text, k, filter } };

  const [field, recall] = [values.field || undefined, Number(values.recall)];
  const similar =
    source === undefined
      ? { nearest: parseVector(values.vector), field, recall }
      : await similarTo(index, source, field, recall);
  if (!values.text?.trim()) return { tree: { ...similar, k, filter }, source };
  const from = [similar, text].map((part) => ({ ...part, k: Math.max(k, FUSION_CANDIDATES) }));
  return { tree: { fuse: "rrf", from, k, filter }, source };
}
