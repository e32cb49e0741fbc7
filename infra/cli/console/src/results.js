// One search result, with its highlights.

import { badge, element } from "./dom.js";
import { count, documentAddress, shortened } from "./format.js";

/** @typedef {Record<string, any> & {_highlights?: Record<string, string[]>, _distance?: number | null, unstable__sensitivity?: string[]}} Result */
/** @typedef {import("./dom.js").Child} Child */

const MOST_DETAILS = 4;
const MOST_CHARACTERS = 120;
const TITLE_NAME = /^(title|name|subject|headline)$/i;

/** @type {Record<string, string>} */
const ESCAPES = { "&amp;": "&", "&lt;": "<", "&gt;": ">", "&quot;": '"', "&#39;": "'" };

/**
 * @param {string} name
 * @param {import("./search.js").Collection} collection
 * @param {Result} result
 * @returns {HTMLElement}
 */
export function resultItem(name, collection, result) {
  const id = String(valuesAt(result, collection.identifier_field)[0] ?? "");
  const filled = collection.text_fields.filter((field) => valuesAt(result, field).length > 0);
  const titleField = filled.find((field) => TITLE_NAME.test(field)) ?? filled[0];
  const title = titleField ? shown(result, titleField) : [id];

  const others = filled.filter((field) => field !== titleField);
  const matched = others.filter((field) => result._highlights?.[field]);
  const fields = [...new Set([...matched, ...others])].slice(0, MOST_DETAILS);
  const details = fields.map((field) => element("span", {}, element("span", { class: "muted" }, `${field} `), ...shown(result, field)));

  const heading = element(
    "div",
    { class: "row" },
    element("a", { href: documentAddress(name, id) }, ...title),
    typeof result._distance === "number" && badge("neutral", `${count(result._distance)} m`),
    ...(result.unstable__sensitivity ?? []).map((reason) => badge("warning", reason.replaceAll("_", " "))),
    element("span", { class: "grow" }),
    element("span", { class: "muted small" }, shortened(id, 36)),
  );
  return element("li", {}, heading, element("p", { class: "details" }, ...details));
}

/** @type {(result: Result) => HTMLElement} */
export const projectedItem = (result) => element("li", {}, element("code", {}, JSON.stringify(result)));

/**
 * @param {Result} result
 * @param {string} field
 * @returns {Child[]}
 */
function shown(result, field) {
  const fragments = result._highlights?.[field];
  if (fragments) return marked(fragments.join(" … "));
  return [shortened(valuesAt(result, field).join(", "), MOST_CHARACTERS)];
}

/**
 * The browser never parses it: it is cut at the marks, and each piece becomes text.
 * @param {string} html
 * @returns {Child[]}
 */
function marked(html) {
  return html.split(/<\/?mark>/).map((piece, position) => {
    const text = piece.replace(/&[#\w]+;/g, (escape) => ESCAPES[escape] ?? escape);
    return position % 2 === 1 ? element("mark", {}, text) : text;
  });
}

/**
 * Every plain value at a dotted path, through any lists.
 * @param {Result} result
 * @param {string} path
 * @returns {unknown[]}
 */
function valuesAt(result, path) {
  /** @type {any[]} */
  let values = [result];
  for (const step of path.split(".")) values = values.flatMap((value) => value?.[step] ?? []);
  return values.filter((value) => typeof value !== "object" && value !== "");
}
