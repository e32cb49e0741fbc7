// The controls above the results: the order, the way to search, sensitive results, and the chips of what narrows them.

import { element, update } from "../dom.js";
import { button, select, setChoices } from "../parts.js";
import { fieldsOf } from "./collection.js";
import { filterChips } from "./filters.js";
import { usedOptions } from "./options.js";
import { SENSITIVE } from "./state.js";

const MODES = [
  { value: "", text: "Words and meaning" },
  { value: "words", text: "Words only" },
  { value: "meaning", text: "Meaning only" },
];

export class Controls {
  #order = select("Order", (order) => this.host.state.set("sort", order));
  #mode = select("Search by", (mode) => this.host.state.set("mode", mode));
  #sensitive = element("input", { type: "checkbox", change: () => this.#includeSensitive() });
  #chips = element("div", { class: "row chips" });

  /** @param {{state: import("./state.js").SearchState}} host */
  constructor(host) {
    this.host = host;
    const sensitive = element("label", { class: "muted" }, this.#sensitive, " Include sensitive");
    this.root = element("div", { class: "stack tight" }, element("div", { class: "row" }, this.#order, this.#mode, sensitive), this.#chips);
  }

  /** @param {import("./collection.js").Collection | null} collection Null until it is known. */
  show(collection) {
    const { state } = this.host;
    setChoices(this.#order, this.#orders(collection), state.get("sort"));
    setChoices(this.#mode, MODES, state.get("mode").replace("both", ""));
    this.#mode.hidden = !collection?.has_vectors;
    this.#sensitive.checked = state.get(SENSITIVE) === "true";
    const options = usedOptions(state).map(({ name, text }) =>
      button(`${text} ×`, () => this.host.state.set(name, ""), { class: "chip", "aria-label": `Remove ${text}` }),
    );
    update(this.#chips, ...filterChips(this.host), ...options);
  }

  #includeSensitive() {
    this.host.state.set(SENSITIVE, this.#sensitive.checked ? "true" : "");
  }

  /**
   * @param {import("./collection.js").Collection | null} collection
   * @returns {import("../parts.js").Choice[]}
   */
  #orders(collection) {
    const { state } = this.host;
    const orders = [{ value: "", text: "Best match" }];
    for (const field of collection ? fieldsOf(collection, ["number", "date", "keyword"]) : []) {
      orders.push({ value: field, text: `${field} ↑` }, { value: `-${field}`, text: `${field} ↓` });
    }
    if (state.get("near")) orders.push({ value: "_distance", text: "Nearest first" });
    // A link may sort by several fields.
    const chosen = state.get("sort");
    if (!orders.some(({ value }) => value === chosen)) orders.push({ value: chosen, text: chosen });
    return orders;
  }
}
