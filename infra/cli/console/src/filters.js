// The controls that narrow a search: the form for any field, the facets, and the chosen filters.

import { asChoices, button, element, form, select } from "./dom.js";
import { count } from "./format.js";

/** @typedef {Record<string, {value: string | number, count: number}[]>} Facets */

const OPERATORS = [
  { value: "=", text: "is" },
  { value: "!=", text: "is not" },
  { value: ">=", text: "at least" },
  { value: "<=", text: "at most" },
];
/** @type {Record<string, string>} */
const EXAMPLES = { number: "5, or 5..10", date: "2030-01-31", boolean: "true or false" };
const SHOWN_FACETS = 3;

/**
 * @param {Record<string, string>} fields The kind of each.
 * @param {(filter: string) => void} toggle
 * @returns {HTMLElement}
 */
export function filterForm(fields, toggle) {
  const value = element("input", { class: "grow", size: "6", required: true, "aria-label": "Value" });
  const showExample = () => (value.placeholder = EXAMPLES[fields[field.value]] ?? "Exact value");
  const field = select("Field to filter on", asChoices(Object.keys(fields)), "", showExample);
  const operator = select("Comparison", OPERATORS, "=");
  showExample();
  const add = () => {
    toggle(`${field.value}${operator.value}${value.value}`);
    value.value = "";
  };
  const comparison = element("div", { class: "row" }, operator, value);
  return form(add, "stack tight", element("h3", {}, "Any field"), field, comparison, element("button", {}, "Add filter"));
}

/**
 * Shows those whose commonest values cover the most documents.
 * @param {Facets} facets
 * @param {number} shownValues
 * @param {string[]} filters
 * @param {(filter: string) => void} toggle
 * @returns {HTMLElement[]}
 */
export function facetLists(facets, shownValues, filters, toggle) {
  const ranked = Object.entries(facets).map(([field, all]) => {
    const values = all.slice(0, shownValues);
    const isChosen = values.some(({ value }) => filters.includes(`${field}=${value}`));
    const dividesResults = values.length > 1 && values[0].count > 1;
    const covered = values.reduce((sum, counted) => sum + counted.count, 0);
    return { field, values, isUseful: isChosen || dividesResults, covered };
  });
  const useful = ranked.filter((facet) => facet.isUseful).sort((one, other) => other.covered - one.covered);
  return useful.slice(0, SHOWN_FACETS).map(({ field, values }) => {
    const items = values.map((counted) => {
      const filter = `${field}=${counted.value}`;
      const attributes = { type: "button", "aria-pressed": String(filters.includes(filter)), "data-focus": filter, click: () => toggle(filter) };
      const label = element("span", {}, String(counted.value));
      return element("li", {}, element("button", attributes, label, element("span", { class: "muted" }, count(counted.count))));
    });
    return element("div", { class: "facet stack tight" }, element("h3", {}, field), element("ul", {}, ...items));
  });
}

/** @type {(filter: string, toggle: (filter: string) => void) => HTMLElement} */
export const filterChip = (filter, toggle) =>
  button(`${filter}  ×`, () => toggle(filter), { class: "chip", "aria-label": `Remove the filter ${filter}` });
