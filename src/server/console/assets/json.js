// JSON that keeps 64-bit integers exact. In a browser without `JSON.rawJSON`, they are rounded as usual.

/**
 * @param {string} _key
 * @param {unknown} value
 * @param {{source?: string}} [context]
 */
function reviveLargeInteger(_key, value, context) {
  const isRounded = typeof value === "number" && !Number.isSafeInteger(value) && /^-?\d+$/.test(context?.source ?? "");
  return isRounded && JSON.rawJSON ? BigInt(context?.source ?? "") : value;
}

/** @param {string} text */
export function parse(text) {
  return JSON.parse(text, reviveLargeInteger);
}

/**
 * @param {unknown} value
 * @param {number} [indent]
 */
export function stringify(value, indent) {
  return JSON.stringify(value, (_, part) => (typeof part === "bigint" ? JSON.rawJSON?.(String(part)) : part), indent);
}

/**
 * Parses a JSON object that the user typed. Blank text is `undefined`.
 * @param {string} text
 * @param {string} subject What the text is, as an error message starts.
 * @returns {JsonObject | undefined}
 */
export function parseObject(text, subject) {
  if (!text.trim()) return undefined;
  let value;
  try {
    value = parse(text);
  } catch (error) {
    throw new Error(`${subject} is not valid JSON: ${/** @type {Error} */ (error).message}`);
  }
  if (value === null || typeof value !== "object" || Array.isArray(value)) {
    throw new Error(`${subject} must be a JSON object, in braces.`);
  }
  return value;
}

/**
 * The filter that matches what both do.
 * @param {Json | undefined} first
 * @param {Json | undefined} second
 */
export function bothFilters(first, second) {
  return first && second ? { $and: [first, second] } : (first ?? second);
}
