// The search page. Its state is the address's query, so that a search can be linked to.

import { request } from "./api.js";
import { asChoices, button, element, failure, fill, select, update } from "./dom.js";
import { facetLists, filterChip, filterForm } from "./filters.js";
import { count } from "./format.js";
import { optionsForm } from "./options.js";
import { projectedItem, resultItem } from "./results.js";
import { hasViewer, viewerForm, viewerHeaders } from "./viewer.js";

/**
 * @typedef {object} Collection
 * @property {boolean} takes_tokens
 * @property {string} identifier_field
 * @property {string[]} text_fields
 * @property {Record<string, string>} fields
 * @property {number | null} documents
 */

/**
 * @typedef {object} ResultPage
 * @property {number} result_count
 * @property {number} page
 * @property {number} page_count
 * @property {import("./results.js").Result[]} results
 * @property {import("./filters.js").Facets} [facets]
 * @property {"all" | "corrected" | "some" | "meaning"} [matched]
 * @property {string} [corrected_query]
 * @property {"words" | "meaning" | "both"} [mode]
 * @property {Record<string, {min: unknown, max: unknown}>} [stats]
 * @property {string | null} [next_cursor]
 */

const TYPING_MILLISECONDS = 120;
const SENSITIVE = "unstable__include_sensitive_results";
/** With the underscore, a name keeps its meaning where the collection has a field that is called so. */
const OWN_PARAMETERS = ["filter", "sort", "typos", "where", "in", "fields", "distinct", "stats", "facet_size", "near", "within", "cursor"];
const SHOWN_VALUES = 5;
const MOST_FACETS = 10;
/** In a larger index, counting ten fields for each key that is pressed would burden the engine. */
const MOST_DOCUMENTS_FOR_FACETS = 1_000_000;
const MOST_COUNTED = 10_000;

/** @type {import("./main.js").Page} */
export async function searchPage(main, { collections, name, parameters, left }) {
  const chooser = select("Collection", asChoices(collections), name, (other) => (location.hash = `#/search/${other}`));
  /** @type {Collection} */
  let collection;
  try {
    collection = await request(`_freshet/collections/${name}`, { signal: left, headers: viewerHeaders(name) });
  } catch (error) {
    if (!left.aborted) fill(main, element("div", { class: "stack" }, element("div", { class: "row" }, chooser), hasViewer(name) && viewerForm(name), failure(error)));
    return;
  }
  const view = new SearchView(name, collection, parameters, left);
  fill(main, view.layout(chooser));
  view.query.focus();
  await view.search();
}

class SearchView {
  query = element("input", { id: "query", type: "search", maxlength: "200", autocomplete: "off", "aria-label": "Search" });
  summary = element("p", { id: "summary", class: "muted grow", role: "status" });
  correction = element("p", { id: "correction", role: "status", hidden: true });
  stats = element("p", { id: "stats", class: "muted", hidden: true });
  chips = element("div", { class: "row", hidden: true });
  facets = element("div", { class: "stack", hidden: true });
  results = element("div", { class: "stack" });
  /** That of the latest request. An earlier one's answer is thrown away. */
  latest = new AbortController();

  /**
   * @param {string} name
   * @param {Collection} collection
   * @param {URLSearchParams} state
   * @param {AbortSignal} left
   */
  constructor(name, collection, state, left) {
    this.name = name;
    this.collection = collection;
    this.state = state;
    this.left = left;
  }

  /**
   * @param {HTMLElement} chooser
   * @returns {HTMLElement}
   */
  layout(chooser) {
    let typing = 0;
    this.query.value = this.state.get("q") ?? "";
    this.query.placeholder = `Search ${this.name}`;
    this.query.addEventListener("input", () => {
      clearTimeout(typing);
      typing = setTimeout(() => this.set("q", this.query.value), TYPING_MILLISECONDS);
    });
    const isWide = matchMedia("(min-width: 721px)").matches;
    const options = optionsForm(this.state, () => this.set("page", ""));
    const filters = element("div", { class: "stack" }, this.facets, filterForm(this.collection.fields, this.toggle), options);
    const side = element("details", { open: isWide }, element("summary", { hidden: isWide }, "Filters"), filters);
    const controls = element("div", { class: "row" }, this.summary, this.sensitiveSwitch(), this.sortChooser());
    return element(
      "div",
      { class: "stack" },
      element("div", { class: "row query-row", role: "search" }, chooser, this.query),
      this.collection.takes_tokens && viewerForm(this.name),
      element("div", { class: "beside" }, side, element("div", { class: "stack tight" }, controls, this.correction, this.stats, this.chips, this.results)),
    );
  }

  /** @returns {HTMLElement} */
  sensitiveSwitch() {
    const checkbox = element("input", { type: "checkbox", checked: this.state.has(SENSITIVE) });
    checkbox.addEventListener("change", () => this.set(SENSITIVE, checkbox.checked ? "true" : ""));
    return element("label", { class: "muted" }, checkbox, " Include sensitive");
  }

  /** @returns {HTMLElement} */
  sortChooser() {
    const orders = this.fieldsOf(["number", "date", "keyword"]).flatMap((field) => [
      { value: field, text: `${field} ↑` },
      { value: `-${field}`, text: `${field} ↓` },
    ]);
    orders.push({ value: "_distance", text: "Nearest first" });
    return select("Order", [{ value: "", text: "Best match" }, ...orders], this.state.get("sort") ?? "", (order) => this.set("sort", order));
  }

  /**
   * Without those that freshet adds.
   * @param {string[]} kinds
   * @returns {string[]}
   */
  fieldsOf(kinds) {
    const { fields } = this.collection;
    const isOwn = (/** @type {string} */ field) => !/^(sensitivity\..*|mature|fingerprints)$|,/.test(field);
    return Object.keys(fields).filter((field) => kinds.includes(fields[field]) && isOwn(field));
  }

  /**
   * @param {string} parameter
   * @param {string} value
   */
  set(parameter, value) {
    this.state.delete("page");
    if (this.state.has("cursor")) this.state.set("cursor", "");
    if (parameter === "q") this.state.delete("typos");
    if (value) this.state.set(parameter, value);
    else this.state.delete(parameter);
    this.search();
  }

  /** @param {string} filter */
  toggle = (filter) => {
    if (this.state.has("filter", filter)) this.state.delete("filter", filter);
    else this.state.append("filter", filter);
    this.set("page", "");
  };

  async search() {
    if (this.left.aborted) return;
    history.replaceState(null, "", `#/search/${this.name}?${this.state}`);
    update(this.chips, ...this.state.getAll("filter").map((filter) => filterChip(filter, this.toggle)));
    this.latest.abort();
    const { signal } = (this.latest = new AbortController());
    const began = performance.now();
    try {
      const page = await request(`_freshet/collections/${this.name}/search?${this.parameters()}`, { signal, headers: viewerHeaders(this.name) });
      if (signal.aborted) return;
      this.showCorrection(page);
      this.show(page, performance.now() - began);
    } catch (error) {
      if (signal.aborted) return;
      fill(this.summary);
      this.correction.hidden = true;
      fill(this.results, failure(error));
    }
  }

  /** @returns {URLSearchParams} */
  parameters() {
    const parameters = new URLSearchParams();
    for (const [name, value] of this.state) parameters.append(OWN_PARAMETERS.includes(name) ? `_${name}` : name, value);
    parameters.set("_highlight", String(!this.state.has("fields")));
    parameters.set("_facet_mode", "multi");
    parameters.set("_prefix", String(!this.query.value.endsWith(" ")));
    if ((this.collection.documents ?? Infinity) <= MOST_DOCUMENTS_FOR_FACETS) {
      for (const field of this.fieldsOf(["keyword", "boolean"]).slice(0, MOST_FACETS)) parameters.append("_facet", field);
    }
    return parameters;
  }

  /** @param {ResultPage} page */
  showCorrection({ corrected_query: corrected, matched, mode }) {
    const asTyped = button(`Search for ${this.state.get("q")} instead`, () => this.set("typos", "false"));
    const parts = corrected ? ["Showing results for ", element("strong", {}, corrected), ". ", asTyped, " "] : [];
    if (matched === "some") parts.push(`No row has every word, so these have some of them${mode === "both" ? " or a like meaning" : ""}.`);
    if (matched === "meaning" && mode === "both") parts.push("No row has these words, so these have a like meaning.");
    if (mode === "words" && this.state.get("q") && this.state.get("mode") !== "words") parts.push(" These are found by words alone, since no vector could be used.");
    fill(this.correction, ...parts);
    this.correction.hidden = parts.length === 0;
  }

  /**
   * @param {ResultPage} page
   * @param {number} milliseconds
   */
  show({ result_count: total, page, page_count: pages, results, facets = {}, stats = {}, next_cursor: cursor }, milliseconds) {
    const number = `${count(total)}${total >= MOST_COUNTED ? " or more" : ""} result${total === 1 ? "" : "s"}`;
    fill(this.summary, `${number} in ${count(milliseconds)} ms`);
    const shownValues = Number(this.state.get("facet_size") ?? SHOWN_VALUES);
    update(this.facets, ...facetLists(facets, shownValues, this.state.getAll("filter"), this.toggle));
    update(this.stats, ...Object.entries(stats).map(([field, { min, max }]) => `${field}: from ${min ?? "none"} to ${max ?? "none"}. `));
    if (results.length === 0) {
      const explain = element("a", { href: `#/document/${this.name}` }, "Ask why a row is missing");
      fill(this.results, element("p", { class: "card empty" }, "Nothing matches. ", explain));
      return;
    }
    const items = results.map((result) => (this.state.has("fields") ? projectedItem(result) : resultItem(this.name, this.collection, result)));
    const pager = cursor === undefined ? pages > 1 && this.pageButtons(page, pages) : this.cursorButtons(cursor);
    fill(this.results, element("ul", { class: "results card" }, ...items), pager);
  }

  /**
   * @param {string | null} next
   * @returns {HTMLElement}
   */
  cursorButtons(next) {
    const first = button("First page", () => this.set("page", ""), { disabled: !this.state.get("cursor") });
    return element("div", { class: "row end" }, first, button("Next", () => this.set("cursor", next ?? ""), { disabled: next === null }));
  }

  /**
   * @param {number} page
   * @param {number} pages
   * @returns {HTMLElement}
   */
  pageButtons(page, pages) {
    return element(
      "div",
      { class: "row end" },
      element("span", { class: "muted" }, `Page ${page} of ${count(pages)}`),
      button("Previous", () => this.set("page", String(page - 1)), { disabled: page <= 1 }),
      button("Next", () => this.set("page", String(page + 1)), { disabled: page >= pages }),
    );
  }
}
