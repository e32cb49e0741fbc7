// The lists of a field's commonest values, of which several can be ticked.

import { element, fill, update } from "../dom.js";
import { count } from "../format.js";
import { button } from "../parts.js";

/** @typedef {{value: string | number, count: number}} Counted */
/** @typedef {Record<string, Counted[]>} Counts */
/** @typedef {{state: import("./state.js").SearchState, search: () => unknown}} Host */

const FIRST_VALUES = 6;
const MORE_VALUES = 20;
const USUAL_COUNTED = 50;
/** The server counts no more. */
const MOST_COUNTED = 1000;

export class FacetLists {
  root = element("div", { class: "stack facets" });
  /** @type {Map<string, FacetList>} */
  #lists = new Map();

  /** @param {Host} host */
  constructor(host) {
    this.host = host;
  }

  forget() {
    this.#lists.clear();
  }

  /**
   * @param {string[]} fields
   * @param {URLSearchParams} parameters Those of the search.
   */
  addTo(fields, parameters) {
    if (fields.length === 0) return;
    const needsAll = [...this.#lists.values()].some((list) => list.needsAll);
    parameters.set("_facet", fields.join(","));
    parameters.set("_facet_mode", "multi");
    parameters.set("_facet_size", String(needsAll ? MOST_COUNTED : USUAL_COUNTED));
  }

  /**
   * @param {string[]} fields
   * @param {Counts} counts
   */
  show(fields, counts) {
    const lists = fields.map((field) => {
      const list = this.#lists.get(field) ?? new FacetList(field, this.host);
      this.#lists.set(field, list);
      list.show(counts[field] ?? []);
      return list.root;
    });
    fill(this.root, ...lists);
  }
}

class FacetList {
  #items = element("ul");
  #footer = element("div", { class: "row small" });
  /** @type {Counted[]} */
  #values = [];
  #shownValues = FIRST_VALUES;
  /** Once its user has asked for more values, or looked for one. */
  needsAll = false;

  /**
   * @param {string} field
   * @param {Host} host
   */
  constructor(field, host) {
    this.field = field;
    this.host = host;
    this.finder = element("input", { type: "search", placeholder: "Find a value", "aria-label": `Find a value of ${field}`, input: () => this.#lookFurther() });
    this.root = element("fieldset", { class: "facet stack tight", "data-field": field, tabindex: "-1" }, element("legend", {}, field), this.finder, this.#items, this.#footer);
  }

  /** @param {Counted[]} values */
  show(values) {
    this.#values = values;
    const wanted = folded(this.finder.value);
    const ticked = this.host.state.filters.filter(({ field, operator }) => field === this.field && operator === "=").map(({ value }) => value);
    const found = values.filter(({ value }) => folded(String(value)).includes(wanted));
    const listed = found.filter(({ value }, position) => position < this.#shownValues || ticked.includes(String(value)));
    const uncounted = ticked.filter((text) => !values.some(({ value }) => String(value) === text));

    const items = listed.map(({ value, count: number }) => this.#item(String(value), count(number), ticked));
    update(this.#items, ...items, ...uncounted.map((value) => this.#item(value, "", ticked)));
    // A box that was kept may still have a click that Back has undone.
    for (const box of this.#items.querySelectorAll("input")) box.checked = box.defaultChecked;
    this.finder.hidden = values.length <= FIRST_VALUES && wanted === "" && document.activeElement !== this.finder;
    update(this.#footer, found.length > listed.length ? this.#moreButton() : this.#lastWords(found.length));
  }

  /**
   * @param {string} value
   * @param {string} number
   * @param {string[]} ticked
   * @returns {HTMLElement}
   */
  #item(value, number, ticked) {
    const filter = `${this.field}=${value}`;
    const isTicked = ticked.includes(value);
    /** @param {Event} event */
    const change = ({ target }) => {
      if (target instanceof HTMLInputElement && target.checked) this.host.state.addFilters([filter]);
      else this.host.state.removeFilter(filter);
    };
    const box = element("input", { type: "checkbox", checked: isTicked, "data-focus": filter, change });
    return element("li", {}, element("label", { title: value }, box, element("span", { class: "grow" }, value), element("span", { class: "muted" }, number)));
  }

  /** @returns {HTMLElement} */
  #moreButton() {
    const showMore = () => {
      this.#shownValues += MORE_VALUES;
      this.#lookFurther();
    };
    return button("More", showMore, { class: "plain", "aria-label": `More values of ${this.field}`, "data-focus": `more ${this.field}` });
  }

  /**
   * @param {number} found
   * @returns {HTMLElement | false}
   */
  #lastWords(found) {
    if (this.#values.length >= MOST_COUNTED) return element("span", { class: "muted" }, "Rarer values are not listed; add a filter for one.");
    return found === 0 && element("span", { class: "muted" }, "None among these results.");
  }

  #lookFurther() {
    this.show(this.#values);
    if (this.needsAll) return;
    this.needsAll = true;
    this.host.search();
  }
}

/** @type {(text: string) => string} */
const folded = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
