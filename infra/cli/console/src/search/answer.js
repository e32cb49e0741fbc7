// The answer to a search: its count, what was made of the words, the results, and the way to other pages.

import { addressOf } from "../address.js";
import { element, update } from "../dom.js";
import { count } from "../format.js";
import { Panel } from "../panel.js";
import { button, link } from "../parts.js";
import { resultItem } from "./results.js";

/**
 * @typedef {object} ResultPage
 * @property {number} result_count
 * @property {number} page
 * @property {number} page_count
 * @property {import("./results.js").Result[]} results
 * @property {import("./facets.js").Counts} [facets]
 * @property {"all" | "corrected" | "some" | "meaning"} [matched]
 * @property {string} [corrected_query]
 * @property {"words" | "meaning" | "both"} [mode]
 * @property {Record<string, {min: unknown, max: unknown}>} [stats]
 * @property {string | null} [next_cursor]
 */

const MOST_COUNTED = 10_000;

export class Answer {
  panel = new Panel();
  #summary = element("p", { id: "summary", class: "muted", role: "status" });
  #correction = element("p", { id: "correction", role: "status" });
  #stats = element("p", { id: "stats", class: "muted" });
  #heading = element("div", { class: "stack tight" }, this.#summary, this.#correction, this.#stats);
  #list = element("ul", { class: "results card" });
  #none = element("div");
  #pager = element("div", { class: "row end pager" });

  /** @param {{state: import("./state.js").SearchState, turnPage: (parameter: string, value: string) => void}} host */
  constructor(host) {
    this.host = host;
  }

  /**
   * @param {import("./collection.js").Collection} collection
   * @param {ResultPage} page
   */
  show(collection, page) {
    const { state } = this.host;
    const { result_count: total, results, stats = {} } = page;
    update(this.#summary, `${count(total)}${total >= MOST_COUNTED ? " or more" : ""} result${total === 1 ? "" : "s"}`);
    update(this.#correction, ...this.#readingOfWords(page));
    update(this.#stats, ...Object.entries(stats).map(([field, { min, max }]) => `${field}: from ${min ?? "none"} to ${max ?? "none"}. `));
    update(this.#list, ...results.map((result) => resultItem(state, collection, result)));
    update(this.#pager, ...(page.next_cursor === undefined ? this.#pageButtons(page) : this.#cursorButtons(page.next_cursor)));
    const explain = link(addressOf("document", state.name), "Ask why a row is missing");
    update(this.#none, element("p", { class: "card empty" }, total === 0 ? "Nothing matches. " : "There are no more. ", explain));
    this.panel.ready(this.#heading, results.length > 0 ? this.#list : this.#none, this.#pager);
  }

  /**
   * @param {ResultPage} page
   * @returns {import("../dom.js").Child[]}
   */
  #readingOfWords({ corrected_query: corrected, matched, mode }) {
    const typed = this.host.state.get("q");
    const asTyped = button(`Search for ${typed} instead`, () => this.host.state.set("typos", "false"), { class: "plain" });
    const parts = corrected ? ["Showing results for ", element("strong", {}, corrected), ". ", asTyped, " "] : [];
    if (matched === "some") parts.push(`No row has every word, so these have some of them${mode === "both" ? " or a like meaning" : ""}.`);
    if (matched === "meaning" && mode === "both") parts.push("No row has these words, so these have a like meaning.");
    if (mode === "words" && typed && this.host.state.get("mode") !== "words") parts.push(" These are found by words alone, since no vector could be used.");
    return parts;
  }

  /**
   * @param {string | null} next
   * @returns {HTMLElement[]}
   */
  #cursorButtons(next) {
    return [
      button("First page", () => this.host.turnPage("page", ""), { disabled: !this.host.state.get("cursor") }),
      button("Next", () => this.host.turnPage("cursor", next ?? ""), { disabled: next === null, "data-leads-to": next ?? "" }),
    ];
  }

  /**
   * @param {ResultPage} page
   * @returns {HTMLElement[]}
   */
  #pageButtons({ page, page_count: pages }) {
    if (pages <= 1) return [];
    /** @type {(label: string, other: number) => HTMLElement} */
    const turn = (label, other) =>
      button(label, () => this.host.turnPage("page", other > 1 ? String(other) : ""), { disabled: other < 1 || other > pages, "data-leads-to": String(other) });
    return [element("span", { class: "muted" }, `Page ${page} of ${count(pages)}`), turn("Previous", page - 1), turn("Next", page + 1)];
  }
}
