// The form for the parameters of a search that are typed out, such as `where`.

import { element, form } from "./dom.js";

const OPTIONS = [
  { name: "where", label: "Where", example: "price < 50 OR in_stock" },
  { name: "in", label: "Search only in", example: "title,body" },
  { name: "fields", label: "Show only", example: "id,title" },
  { name: "distinct", label: "One result for each", example: "product_id" },
  { name: "stats", label: "Smallest and largest", example: "price" },
  { name: "facet_size", label: "Values in a facet", example: "5" },
  { name: "near", label: "Near", example: "52.52,13.40" },
  { name: "within", label: "Within", example: "5km" },
  { name: "mode", label: "Search by", example: "words, meaning or both" },
];

/**
 * @param {URLSearchParams} state It is changed in place.
 * @param {() => void} onChange
 * @returns {HTMLElement}
 */
export function optionsForm(state, onChange) {
  const inputs = OPTIONS.map(({ name, example }) => element("input", { id: `option-${name}`, name, value: state.get(name) ?? "", placeholder: example, autocomplete: "off" }));
  const walks = element("input", { id: "option-cursor", type: "checkbox", checked: state.has("cursor") });
  const apply = () => {
    for (const { name, value } of inputs) {
      if (value.trim()) state.set(name, value);
      else state.delete(name);
    }
    if (walks.checked) state.set("cursor", "");
    else state.delete("cursor");
    onChange();
  };
  const labels = OPTIONS.map(({ label }, position) => element("label", { class: "stack tight muted small" }, label, inputs[position]));
  const fields = form(apply, "stack tight", ...labels, element("label", { class: "muted" }, walks, " Page past 10,000 results"), element("button", {}, "Apply"));
  const isUsed = walks.checked || inputs.some((input) => input.value);
  return element("details", { id: "options", open: isUsed }, element("summary", {}, "Ask exactly"), fields);
}
