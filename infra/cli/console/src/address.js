// The address is the state: #/PAGE/COLLECTION?PARAMETERS. Each entry of the history also keeps the reader's place.

import { controlNamed } from "./dom.js";

/** @typedef {{page: string, collection: string, parameters: URLSearchParams}} Address */
/** @typedef {{scroll: number, focus: string | null}} ReadersPlace */

/** Fires "change" with each new address, whoever has set it. */
export const addressEvents = new EventTarget();

/** The id of the entry whose page is on the screen. */
let shownEntry = "";

/** @returns {Address} */
export function currentAddress() {
  const [, path = "", query = ""] = /^#?\/?([^?]*)\??(.*)$/s.exec(location.hash) ?? [];
  const [page, ...rest] = path.replace(/\/$/, "").split("/");
  return { page: page || "overview", collection: rest.join("/"), parameters: new URLSearchParams(query) };
}

/**
 * @param {string} page
 * @param {string} collection
 * @param {URLSearchParams | Record<string, string>} [parameters]
 * @returns {string}
 */
export function addressOf(page, collection, parameters = {}) {
  const query = String(new URLSearchParams(parameters));
  return `#/${page}/${collection}${query && `?${query}`}`;
}

/**
 * Back returns from it, unless it is the address already.
 * @param {string} address
 */
export function go(address) {
  if (address !== location.hash) history.pushState(null, "", address);
  arrive();
}

/**
 * Back skips the address that it replaces.
 * @param {string} address
 */
export function correct(address) {
  history.replaceState(history.state, "", address);
  arrive();
}

/**
 * Where the reader was when this entry was left, if it has been. It is given out once.
 * @returns {ReadersPlace | null}
 */
export function takeReadersPlace() {
  const stored = sessionStorage.getItem(keyOf(shownEntry));
  sessionStorage.removeItem(keyOf(shownEntry));
  return stored === null ? null : JSON.parse(stored);
}

/** @param {ReadersPlace} place */
export function returnTo({ scroll, focus }) {
  scrollTo(0, scroll);
  controlNamed(document, focus)?.focus({ preventScroll: true });
}

export function followAddress() {
  history.scrollRestoration = "manual";
  addEventListener("hashchange", arrive);
  addEventListener("pagehide", keepReadersPlace);
  arrive();
}

function arrive() {
  if (!history.state?.entry) history.replaceState({ entry: `${Date.now()} ${Math.random()}` }, "");
  if (history.state.entry !== shownEntry && shownEntry !== "") keepReadersPlace();
  shownEntry = history.state.entry;
  addressEvents.dispatchEvent(new Event("change"));
}

function keepReadersPlace() {
  /** @type {ReadersPlace} */
  const place = { scroll: scrollY, focus: document.activeElement?.getAttribute("data-focus") ?? null };
  sessionStorage.setItem(keyOf(shownEntry), JSON.stringify(place));
}

/** @type {(entry: string) => string} */
const keyOf = (entry) => `freshet-place ${entry}`;
