// The form for the parameters of a search that are typed out, such as `where`.

import { go } from "../address.js";
import { element } from "../dom.js";
import { form } from "../parts.js";

const OPTIONS = [
  { name: "where", label: "Where", example: "price < 50 OR in_stock" },
  { name: "in", label: "Search only in", example: "title,body" },
  { name: "fields", label: "Show only", example: "id,title" },
  { name: "distinct", label: "One result for each", example: "product_id" },
  { name: "stats", label: "Smallest and largest", example: "price" },
  { name: "near", label: "Near", example: "52.52,13.40" },
  { name: "within", label: "Within", example: "5km" },
];

export class OptionsForm {
  #inputs = OPTIONS.map(({ name, example }) => element("input", { id: `option-${name}`, name, placeholder: example, autocomplete: "off" }));
  #walks = element("input", { id: "option-cursor", type: "checkbox" });

  /** @param {{state: import("./state.js").SearchState}} host */
  constructor(host) {
    const apply = () => go(host.state.addressAfter((parameters) => this.#writeInto(parameters)));
    const labels = OPTIONS.map(({ label }, position) => element("label", { class: "stack tight muted small" }, label, this.#inputs[position]));
    const walks = element("label", { class: "muted" }, this.#walks, " Page past 10,000 results");
    const fields = form(apply, "stack tight", ...labels, walks, element("button", {}, "Apply"));
    this.root = element("details", { id: "options" }, element("summary", {}, "Ask exactly"), fields);
  }

  /** @param {import("./state.js").SearchState} state */
  show(state) {
    for (const input of this.#inputs) input.value = state.get(input.name);
    this.#walks.checked = state.parameters.has("cursor");
    this.root.open ||= this.#walks.checked || this.#inputs.some((input) => input.value);
  }

  /** @param {URLSearchParams} parameters */
  #writeInto(parameters) {
    for (const { name, value } of this.#inputs) {
      if (value.trim()) parameters.set(name, value);
      else parameters.delete(name);
    }
    if (this.#walks.checked) parameters.set("cursor", "");
    else parameters.delete("cursor");
  }
}

/**
 * The options in use, so that they show where the filters are folded away.
 * @param {import("./state.js").SearchState} state
 * @returns {{name: string, text: string}[]}
 */
export function usedOptions(state) {
  const used = OPTIONS.filter(({ name }) => state.get(name) !== "");
  return used.map(({ name, label }) => ({ name, text: `${label}: ${state.get(name)}` }));
}
