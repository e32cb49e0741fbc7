// The search token that the console looks through. It lasts as long as the tab, and is in no address.

import { element } from "./dom.js";
import { form } from "./parts.js";

/** @type {(name: string) => string} */
const keyOf = (name) => `freshet-search-token ${name}`;

/**
 * @param {string} name The collection's.
 * @returns {Record<string, string>}
 */
export function viewerHeaders(name) {
  const token = sessionStorage.getItem(keyOf(name));
  return token === null ? {} : { "x-freshet-token": encodeURI(token) };
}

/** @type {(name: string) => boolean} */
export const hasViewer = (name) => sessionStorage.getItem(keyOf(name)) !== null;

/**
 * @param {string} name The collection's.
 * @param {() => unknown} onChange
 * @returns {HTMLElement}
 */
export function viewerForm(name, onChange) {
  const input = element("input", { id: "viewer", class: "grow", type: "password", required: true, autocomplete: "off", placeholder: "A search token", "aria-label": "Search token" });
  const change = () => {
    if (hasViewer(name)) sessionStorage.removeItem(keyOf(name));
    else sessionStorage.setItem(keyOf(name), input.value.trim());
    onChange();
  };
  const attributes = { "data-focus": "viewer", "data-collection": name };
  if (!hasViewer(name)) return form(change, "row", input, element("button", attributes, "See as this token"));
  const note = element("span", { id: "viewing", class: "grow" }, "You see what the token's holder sees.");
  return form(change, "row message busy", note, element("button", attributes, "See everything"));
}
