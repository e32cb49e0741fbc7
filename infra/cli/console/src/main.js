// Shows the page that the address names, as #/PAGE/COLLECTION?PARAMETERS.

import { askForToken, forgetToken, hasToken, request, tokenEvents } from "./api.js";
import { documentPage } from "./document.js";
import { button, element, failure, fill } from "./dom.js";
import { capitalised } from "./format.js";
import { overviewPage } from "./overview.js";
import { searchPage } from "./search.js";

/**
 * @typedef {object} Place
 * @property {string[]} collections
 * @property {string} name The chosen collection.
 * @property {URLSearchParams} parameters
 * @property {AbortSignal} left Aborts when another page is shown.
 */
/** @typedef {(main: HTMLElement, place: Place) => Promise<void>} Page */

/** @type {Map<string, Page>} */
const PAGES = new Map([
  ["overview", overviewPage],
  ["search", searchPage],
  ["document", documentPage],
]);

const main = /** @type {HTMLElement} */ (document.querySelector("main"));
const tokenButton = /** @type {HTMLElement} */ (document.getElementById("token"));
let shown = new AbortController();
let lastCollection = "";

async function show() {
  shown.abort();
  const { signal: left } = (shown = new AbortController());
  const [, asked = "", collection = "", query = ""] = /^#\/(\w*)\/?([^?]*)\??(.*)$/s.exec(location.hash) ?? [];
  const page = PAGES.has(asked) ? asked : "overview";
  document.title = `${capitalised(page)} · freshet`;
  for (const link of document.querySelectorAll("nav a")) {
    if (link.getAttribute("data-page") === page) link.setAttribute("aria-current", "page");
    else link.removeAttribute("aria-current");
  }
  try {
    /** @type {string[]} */
    const collections = await request("_freshet/collections");
    if (left.aborted) return;
    lastCollection = [collection, lastCollection].find((name) => collections.includes(name)) ?? collections[0];
    // A keyboard goes on from the top of the new page.
    main.focus({ preventScroll: true });
    scrollTo(0, 0);
    await PAGES.get(page)?.(main, { collections, name: lastCollection, parameters: new URLSearchParams(query), left });
  } catch (error) {
    if (!left.aborted) fill(main, element("div", { class: "stack" }, failure(error), element("div", {}, button("Try again", show))));
  }
}

/** @param {KeyboardEvent} event */
function searchOnSlash(event) {
  const isTyping = event.target instanceof Element && event.target.closest("input, select, dialog");
  if (event.key !== "/" || isTyping || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  const query = document.getElementById("query");
  if (query) query.focus();
  else location.hash = "#/search";
}

function showTokenState() {
  tokenButton.textContent = hasToken() ? "Lock" : "Unlock";
  tokenButton.title = hasToken() ? "Forget the admin token" : "Enter the admin token, which actions need";
}

tokenButton.addEventListener("click", () => (hasToken() ? forgetToken() : askForToken()));
tokenEvents.addEventListener("change", showTokenState);
addEventListener("hashchange", show);
addEventListener("keydown", searchOnSlash);
showTokenState();
show();
