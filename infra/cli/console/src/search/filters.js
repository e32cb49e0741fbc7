// The form that adds a filter on any field, and the chips of those that are chosen.

import { element } from "../dom.js";
import { asChoices, button, form, select, setChoices } from "../parts.js";

/** @typedef {import("./state.js").Filter} Filter */
/** @typedef {{state: import("./state.js").SearchState}} Host */

const OPERATORS = [
  { value: "=", text: "is" },
  { value: "!=", text: "is not" },
  { value: ">=", text: "at least" },
  { value: "<=", text: "at most" },
];
/** @type {Record<string, string>} */
const EXAMPLES = { number: "5, or 5..10", date: "2030-01-31", boolean: "true or false" };
/** @type {Record<string, string>} */
const SIGNS = { "!=": "≠", ">=": "≥", "<=": "≤" };

export class FilterForm {
  #field = select("Field to filter on", () => this.#showExample());
  #operator = select("Comparison");
  #value = element("input", { class: "grow", size: "6", required: true, "aria-label": "Value" });
  /** @type {Record<string, string>} */
  #kinds = {};

  /** @param {Host} host */
  constructor(host) {
    const add = () => {
      host.state.addFilters(this.#typedFilters());
      this.#value.value = "";
    };
    setChoices(this.#operator, OPERATORS, "=");
    const comparison = element("div", { class: "row" }, this.#operator, this.#value);
    this.root = form(add, "stack tight", element("h2", { class: "label" }, "Any field"), this.#field, comparison, element("button", {}, "Add filter"));
  }

  /** @param {Record<string, string>} kinds By field. */
  show(kinds) {
    this.#kinds = kinds;
    setChoices(this.#field, asChoices(Object.keys(kinds)), this.#field.value);
    this.#showExample();
  }

  #showExample() {
    this.#value.placeholder = EXAMPLES[this.#kinds[this.#field.value]] ?? "Exact value";
  }

  /**
   * A range becomes its two ends, since two filters with `=` on one field keep either.
   * @returns {string[]}
   */
  #typedFilters() {
    const field = this.#field.value;
    const ends = this.#value.value.split("..").map((end) => end.trim());
    const isRange = this.#operator.value === "=" && ["number", "date"].includes(this.#kinds[field]) && ends.length === 2;
    if (!isRange) return [`${field}${this.#operator.value}${this.#value.value}`];
    const [lowest, highest] = ends;
    return [lowest && `${field}>=${lowest}`, highest && `${field}<=${highest}`].filter(Boolean);
  }
}

/**
 * Those with `=` on one field stand together, with "or" between them.
 * @param {Host} host
 * @returns {HTMLElement[]}
 */
export function filterChips(host) {
  const groups = Map.groupBy(host.state.filters, ({ text, field, operator }) => (operator === "=" ? `${field}=` : text));
  return [...groups.values()].flatMap((group) =>
    group.flatMap((filter, position) => (position === 0 ? [chip(filter, host)] : [element("span", { class: "muted small" }, "or"), chip(filter, host)])),
  );
}

/**
 * @param {Filter} filter
 * @param {Host} host
 * @returns {HTMLElement}
 */
function chip({ text, field, operator, value }, host) {
  const label = `${field} ${SIGNS[operator] ?? operator} ${value}`;
  return button(`${label} ×`, () => host.state.removeFilter(text), { class: "chip", "aria-label": `Remove the filter ${label}`, "data-focus": `chip ${text}` });
}
