// The page that asks for the API key.

import { key } from "./api.js";
import { card, errorMessage, form, h, labeled, show } from "./dom.js";

/**
 * @param {boolean} wasRefused Whether the server has refused a key.
 * @param {() => void} onKey
 */
export function keyPage(wasRefused, onKey) {
  const input = h("input", { name: "key", type: "password", required: true });
  const message = h("div", {}, wasRefused && errorMessage("The server did not accept that key."));
  const submit = () => {
    if (!/^[!-~]+$/.test(input.value.trim())) {
      return show(message, errorMessage("A key has only ASCII letters, digits and signs, with no spaces."));
    }
    key.set(input.value.trim());
    onKey();
  };
  requestAnimationFrame(() => input.focus());
  const content = card(
    "This server needs a key",
    null,
    h("p", { class: "muted" }, "A read key is enough to browse and search. The key is kept until you close this tab."),
    form(submit, labeled("API key", input, "wide"), h("button", { class: "primary" }, "Connect")),
    message,
  );
  return h("div", { class: "key-page" }, content);
}
