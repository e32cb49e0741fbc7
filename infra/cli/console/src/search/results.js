// One search result, with its highlights.

import { addressOf } from "../address.js";
import { element } from "../dom.js";
import { count, shortened } from "../format.js";
import { badge, link } from "../parts.js";

/** @typedef {Record<string, any> & {_highlights?: Record<string, string[]>, _distance?: number | null, unstable__sensitivity?: string[]}} Result */
/** @typedef {import("../dom.js").Child} Child */
/** @typedef {import("./collection.js").Collection} Collection */

const MOST_DETAILS = 4;
const MOST_CHARACTERS = 120;
const TITLE_NAME = /^(title|name|subject|headline)$/i;

/** @type {Record<string, string>} */
const ESCAPES = { "&amp;": "&", "&lt;": "<", "&gt;": ">", "&quot;": '"', "&#39;": "'" };

/**
 * @param {import("./state.js").SearchState} state
 * @param {Collection} collection
 * @param {Result} result
 * @returns {HTMLElement}
 */
export function resultItem(state, collection, result) {
  if (state.parameters.has("fields")) return element("li", {}, element("code", {}, JSON.stringify(result)));
  const id = String(valuesAt(result, collection.identifier_field)[0] ?? "");
  const filled = collection.text_fields.filter((field) => valuesAt(result, field).length > 0);
  const titleField = filled.find((field) => TITLE_NAME.test(field)) ?? filled[0];
  const title = titleField ? shown(collection, result, titleField) : [id];

  const others = filled.filter((field) => field !== titleField);
  const matched = others.filter((field) => result._highlights?.[field]);
  const texts = [...new Set([...matched, ...others])].slice(0, MOST_DETAILS);
  const asked = fieldsAskedAbout(state, collection).filter((field) => field !== titleField);
  const details = [...new Set([...asked, ...texts])].map((field) =>
    element("span", {}, element("span", { class: "muted" }, `${field} `), ...shown(collection, result, field)),
  );

  const heading = element(
    "div",
    { class: "row" },
    link(addressOf("document", state.name, { id }), ...title),
    typeof result._distance === "number" && badge("neutral", `${count(result._distance)} m`),
    ...(result.unstable__sensitivity ?? []).map((reason) => badge("warning", reason.replaceAll("_", " "))),
    element("span", { class: "grow" }),
    element("span", { class: "muted small" }, shortened(id, 36)),
  );
  return element("li", {}, heading, element("p", { class: "details" }, ...details));
}

/**
 * The fields that the search is sorted, filtered or grouped by.
 * @param {import("./state.js").SearchState} state
 * @param {Collection} collection
 * @returns {string[]}
 */
function fieldsAskedAbout(state, collection) {
  const sorted = state.get("sort").split(",").map((order) => order.replace(/^-/, ""));
  const inCondition = state.get("where").replace(/'[^']*'/g, " ").split(/[^\p{L}\p{N}_.]+/u);
  const named = [...sorted, ...state.filters.map((filter) => filter.field), ...inCondition, state.get("distinct")];
  return named.filter((field) => Object.hasOwn(collection.fields, field));
}

/**
 * @param {Collection} collection
 * @param {Result} result
 * @param {string} field
 * @returns {Child[]}
 */
function shown(collection, result, field) {
  const isHtml = collection.html_fields?.includes(field);
  const texts = valuesAt(result, field).map((value) => (isHtml ? withoutTags(String(value)) : String(value)));
  const fragments = result._highlights?.[field];
  if (!fragments) return [texts.length === 0 ? "none" : shortened(texts.join(", "), MOST_CHARACTERS)];

  const first = withoutTags(fragments[0]);
  const last = withoutTags(fragments[fragments.length - 1]);
  const whole = texts.map(withSingleSpaces);
  const lacksStart = !whole.some((text) => text.startsWith(first));
  const lacksEnd = !whole.some((text) => text.endsWith(last));
  return [lacksStart && "… ", ...marked(fragments.join(" … ")), lacksEnd && " …"];
}

/** @type {(text: string) => string} */
const withSingleSpaces = (text) => text.replace(/\s+/g, " ").trim();

/** @type {(html: string) => string} */
const unescaped = (html) => html.replace(/&[#\w]+;/g, (escape) => ESCAPES[escape] ?? escape);

/** @type {(html: string) => string} */
const withoutTags = (html) => withSingleSpaces(unescaped(html.replace(/<\/?(mark|b|i|em|strong|a|span)\b[^>]*>/gi, "").replace(/<[^>]*>/g, " ")));

/**
 * The browser never parses it: it is cut at the marks, and each piece becomes text.
 * @param {string} html
 * @returns {Child[]}
 */
function marked(html) {
  return html.split(/<\/?mark>/).map((piece, position) => {
    const text = unescaped(piece);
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
