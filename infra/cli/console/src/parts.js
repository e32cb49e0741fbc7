// The small parts that every page is made of.

import { element, update } from "./dom.js";
import { sentence } from "./format.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {import("./dom.js").Attributes} Attributes */
/** @typedef {"good" | "warning" | "bad" | "busy" | "neutral"} Tone */
/** @typedef {{value: string, text: string}} Choice */

/** @type {(label: string, click: () => unknown, attributes?: Attributes) => HTMLButtonElement} */
export const button = (label, click, attributes = {}) =>
  element("button", { type: "button", click, "data-focus": label, ...attributes }, label);

/** @type {(address: string, ...label: Child[]) => HTMLAnchorElement} */
export const link = (address, ...label) => element("a", { href: address, "data-focus": address }, ...label);

/** @type {(tone: Tone, label: string) => HTMLElement} */
export const badge = (tone, label) => element("span", { class: `badge ${tone}` }, label);

/** @type {(tone: Tone, text: string, ...below: Child[]) => HTMLElement} */
export const message = (tone, text, ...below) =>
  element("div", { class: `message stack tight ${tone}` }, element("p", {}, ...withCode(sentence(text))), ...below);

/** @type {(error: unknown) => string} */
export const textOf = (error) => (error instanceof Error ? error.message : String(error));

/**
 * freshet's messages put commands between backticks.
 * @param {string} text
 * @returns {Child[]}
 */
export function withCode(text) {
  return text.split("`").map((part, position) => (position % 2 === 1 ? element("code", {}, part) : part));
}

/**
 * It has no choices until `setChoices`.
 * @param {string} label
 * @param {(value: string) => unknown} [onChange]
 * @returns {HTMLSelectElement}
 */
export function select(label, onChange) {
  /** @type {HTMLSelectElement} */
  const made = element("select", { "aria-label": label, "data-focus": label, change: () => onChange?.(made.value) });
  return made;
}

/**
 * @param {HTMLSelectElement} chooser
 * @param {Choice[]} choices
 * @param {string} chosen
 */
export function setChoices(chooser, choices, chosen) {
  update(chooser, ...choices.map(({ value, text }) => element("option", { value }, text)));
  if (chooser.value !== chosen && choices.some(({ value }) => value === chosen)) chooser.value = chosen;
}

/** @type {(values: string[]) => Choice[]} */
export const asChoices = (values) => values.map((value) => ({ value, text: value }));

/**
 * @param {() => unknown} onSubmit
 * @param {string} classes
 * @param {...Child} children
 * @returns {HTMLFormElement}
 */
export function form(onSubmit, classes, ...children) {
  /** @param {Event} event */
  const submit = (event) => {
    event.preventDefault();
    onSubmit();
  };
  return element("form", { class: classes, submit }, ...children);
}

/**
 * @param {Record<string, string>} byName
 * @returns {HTMLElement[]}
 */
export function figures(byName) {
  return Object.entries(byName).map(([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value)));
}
