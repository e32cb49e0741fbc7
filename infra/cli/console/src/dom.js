// Builds elements. A string always becomes a text node, so that users' text stays text.

/** @typedef {Node | string | null | false | undefined} Child */
/** @typedef {Record<string, string | boolean | undefined | ((event: Event) => unknown)>} Attributes */
/** @typedef {"good" | "warning" | "bad" | "busy" | "neutral"} Tone */

/**
 * A function among the attributes listens for the event of its name.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} attributes
 * @param {...Child} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function element(tag, attributes = {}, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") made.addEventListener(name, value);
    else if (typeof value === "string") made.setAttribute(name, value);
    else made.toggleAttribute(name, value === true);
  }
  fill(made, ...children);
  return made;
}

/**
 * Replaces the children. The keyboard's focus passes to the new element with the same `data-focus`.
 * @param {Element} parent
 * @param {...Child} children
 */
export function fill(parent, ...children) {
  const active = document.activeElement;
  const focused = parent.contains(active) ? active?.getAttribute("data-focus") : null;
  parent.replaceChildren(...children.flatMap((child) => (child ? [child] : [])));
  if (!focused) return;
  const successor = parent.querySelector(`[data-focus="${CSS.escape(focused)}"]`);
  if (successor instanceof HTMLElement) successor.focus();
}

/**
 * The same, but it leaves equal children alone, so that a selection of their text lasts.
 * @param {HTMLElement} parent
 * @param {...Child} children
 */
export function update(parent, ...children) {
  const wanted = children.flatMap((child) => (typeof child === "string" ? [new Text(child)] : child ? [child] : []));
  const present = parent.childNodes;
  parent.hidden = wanted.length === 0;
  if (wanted.length === present.length && wanted.every((node, position) => node.isEqualNode(present[position]))) return;
  fill(parent, ...wanted);
}

/** @type {(label: string, click: () => unknown, attributes?: Attributes) => HTMLButtonElement} */
export const button = (label, click, attributes = {}) =>
  element("button", { type: "button", click, "data-focus": label, ...attributes }, label);

/** @type {(tone: Tone, label: string) => HTMLElement} */
export const badge = (tone, label) => element("span", { class: `badge ${tone}` }, label);

/** @type {(tone: Tone, text: string) => HTMLElement} */
export const message = (tone, text) => element("p", { class: `message ${tone}` }, ...withCode(text));

/** @type {(error: unknown) => HTMLElement} */
export const failure = (error) => message("bad", error instanceof Error ? error.message : String(error));

/**
 * freshet's messages put commands between backticks.
 * @param {string} text
 * @returns {Child[]}
 */
export function withCode(text) {
  return text.split("`").map((part, position) => (position % 2 === 1 ? element("code", {}, part) : part));
}

/**
 * @param {string} label
 * @param {Iterable<{value: string, text: string}>} choices
 * @param {string} chosen
 * @param {(value: string) => unknown} [onChange]
 * @returns {HTMLSelectElement}
 */
export function select(label, choices, chosen, onChange) {
  const options = Array.from(choices, ({ value, text }) => element("option", { value, selected: value === chosen }, text));
  /** @type {HTMLSelectElement} */
  const made = element("select", { "aria-label": label, change: () => onChange?.(made.value) }, ...options);
  return made;
}

/** @type {(values: string[]) => {value: string, text: string}[]} */
export const asChoices = (values) => values.map((value) => ({ value, text: value }));

/** @type {(onSubmit: () => unknown, classes: string, ...children: Child[]) => HTMLFormElement} */
export const form = (onSubmit, classes, ...children) => {
  /** @param {Event} event */
  const submit = (event) => {
    event.preventDefault();
    onSubmit();
  };
  return element("form", { class: classes, submit }, ...children);
};

/**
 * Calls `work` again and again while the tab is visible, until the page is left.
 * @param {number} milliseconds
 * @param {AbortSignal} left
 * @param {() => Promise<unknown>} work
 */
export async function repeat(milliseconds, left, work) {
  for (let isFirst = true; !left.aborted; isFirst = false) {
    if (isFirst || !document.hidden) await work();
    await new Promise((resolve) => setTimeout(resolve, milliseconds));
  }
}
