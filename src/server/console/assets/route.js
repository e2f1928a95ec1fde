// The console's addresses. They are in the URL's fragment, so a view can be bookmarked and the back button works.

/** @typedef {{path: string[], parameters: URLSearchParams}} Route */

/** @returns {Route} */
export function currentRoute() {
  const [path, ...query] = location.hash.slice(1).split("?");
  return { path: path.split("/").filter(Boolean).map(decodeSegment), parameters: new URLSearchParams(query.join("?")) };
}

/** @param {string} segment */
function decodeSegment(segment) {
  try {
    return decodeURIComponent(segment);
  } catch {
    return segment;
  }
}

/**
 * @param {string} index
 * @param {string} tab
 * @param {Record<string, string>} parameters Those that are empty are left out.
 */
export function indexLink(index, tab = "", parameters = {}) {
  const query = String(new URLSearchParams(Object.entries(parameters).filter(([, value]) => value)));
  return `#/indexes/${encodeURIComponent(index)}${tab && `/${tab}`}${query && `?${query}`}`;
}

/**
 * Adds `link` to the history, without drawing the page again.
 * @param {string} link
 */
export function remember(link) {
  if (link !== location.hash) history.pushState(null, "", link);
}
