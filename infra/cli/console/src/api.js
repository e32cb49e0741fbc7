// Requests to the server, and the token that some of them need. It lasts as long as the tab.

import { ask } from "./dialogs.js";
import { element } from "./dom.js";

const TOKEN_KEY = "freshet-token";

/** Fires "change" when the token is set or forgotten. */
export const tokenEvents = new EventTarget();

/** @type {Promise<boolean> | null} */
let openQuestion = null;

/** @type {() => boolean} */
export const hasToken = () => sessionStorage.getItem(TOKEN_KEY) !== null;

export function forgetToken() {
  sessionStorage.removeItem(TOKEN_KEY);
  tokenEvents.dispatchEvent(new Event("change"));
}

/**
 * Resolves to whether the user gave one. Requests that ask at the same time share one dialog.
 * @returns {Promise<boolean>}
 */
export function askForToken(title = "Enter the admin token") {
  openQuestion ??= (async () => {
    const input = element("input", { type: "password", required: true, autocomplete: "off", "aria-label": "Admin token" });
    const isGiven = await ask(title, "It is the value of `FRESHET_ADMIN_TOKEN`, and is kept until this tab closes.", "Unlock", input);
    openQuestion = null;
    if (isGiven) {
      // A header takes bytes, one to a character.
      sessionStorage.setItem(TOKEN_KEY, String.fromCharCode(...new TextEncoder().encode(input.value.trim())));
      tokenEvents.dispatchEvent(new Event("change"));
    }
    return isGiven;
  })();
  return openQuestion;
}

/**
 * Resolves to the answer's JSON, or fails with the server's own words.
 * @param {string} path Relative to the console, which a proxy may serve under a prefix.
 * @param {RequestInit} [options]
 * @returns {Promise<any>}
 */
export async function request(path, options = {}) {
  const token = sessionStorage.getItem(TOKEN_KEY);
  const headers = new Headers(options.headers);
  if (token !== null) headers.set("authorization", `Bearer ${token}`);
  const response = await fetch(path, { ...options, headers }).catch(() => {
    throw new Error("freshet does not answer. Check that `freshet serve` is running.");
  });
  const body = await response.json().catch(() => ({ detail: `The server answered ${response.status}.` }));
  // A search token can be refused too, which another admin token would not mend.
  if (response.status === 401 && String(body.detail).includes("FRESHET_ADMIN_TOKEN")) {
    if (token !== null) forgetToken();
    if (await askForToken(token === null ? undefined : "That token is wrong")) return request(path, options);
    throw new Error("This needs the admin token.");
  }
  if (!response.ok) throw new Error(body.detail);
  return body;
}
