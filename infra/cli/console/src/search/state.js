// One search, as the address has it. Each change goes to a new address.

import { addressOf, correct, go } from "../address.js";

export const SENSITIVE = "unstable__include_sensitive_results";
/** With the underscore, a name keeps its meaning where the collection has a field that is called so. */
const OWN_PARAMETERS = ["filter", "sort", "typos", "where", "in", "fields", "distinct", "stats", "near", "within", "cursor"];
const FILTER = /^(.*?)(!=|>=|<=|=|>|<)(.*)$/s;

/** @typedef {{text: string, field: string, operator: string, value: string}} Filter */

export class SearchState {
  /**
   * @param {string} name The collection's.
   * @param {URLSearchParams} parameters
   */
  constructor(name, parameters) {
    this.name = name;
    this.parameters = parameters;
  }

  /** @type {(parameter: string) => string} */
  get = (parameter) => this.parameters.get(parameter) ?? "";

  /** @returns {Filter[]} */
  get filters() {
    return [...new Set(this.parameters.getAll("filter"))].map((text) => {
      const [, field = text, operator = "", value = ""] = FILTER.exec(text) ?? [];
      return { text, field, operator, value };
    });
  }

  /**
   * The same search from its first page, after `change`.
   * @param {(parameters: URLSearchParams) => void} change
   * @returns {string}
   */
  addressAfter(change) {
    const parameters = new URLSearchParams(this.parameters);
    parameters.delete("page");
    if (parameters.has("cursor")) parameters.set("cursor", "");
    change(parameters);
    return addressOf("search", this.name, parameters);
  }

  /**
   * An empty value leaves the parameter out.
   * @param {string} parameter
   * @param {string} value
   * @returns {string}
   */
  addressWith(parameter, value) {
    return this.addressAfter((parameters) => {
      if (parameter === "q") parameters.delete("typos");
      if (value) parameters.set(parameter, value);
      else parameters.delete(parameter);
    });
  }

  /** @type {(parameter: string, value: string) => void} */
  set = (parameter, value) => go(this.addressWith(parameter, value));

  /** @type {(page: number) => void} */
  correctPage = (page) => correct(this.addressWith("page", page > 1 ? String(page) : ""));

  /**
   * Nothing changes if it has them all.
   * @param {string[]} filters
   */
  addFilters(filters) {
    const lacking = filters.filter((filter) => !this.parameters.has("filter", filter));
    if (lacking.length > 0) go(this.addressAfter((parameters) => lacking.forEach((filter) => parameters.append("filter", filter))));
  }

  /** @param {string} filter */
  removeFilter(filter) {
    go(this.addressAfter((parameters) => parameters.delete("filter", filter)));
  }

  /** @returns {URLSearchParams} */
  forTheServer() {
    const sent = new URLSearchParams();
    for (const [name, value] of this.parameters) sent.append(OWN_PARAMETERS.includes(name) ? `_${name}` : name, value);
    sent.set("_highlight", String(!this.parameters.has("fields")));
    sent.set("_prefix", String(!this.get("q").endsWith(" ")));
    return sent;
  }
}
