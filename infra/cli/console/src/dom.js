// Builds elements. A string always becomes a text node, so that users' text stays text.

/** @typedef {Node | string | null | false | undefined} Child */
/** @typedef {Record<string, string | boolean | undefined | ((event: Event) => unknown)>} Attributes */

const FOCUSABLE = "a[href], button:enabled, input, select";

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
  made.append(...asNodes(children));
  return made;
}

/**
 * Makes these the children. One that is there already is not touched, so the reader's place, selection and focus last.
 * @param {Element} parent
 * @param {...Child} children
 */
export function fill(parent, ...children) {
  const focused = document.activeElement;
  const focusedPosition = [...parent.childNodes].findIndex((child) => child.contains(focused));
  const wanted = asNodes(children);
  for (const child of [...parent.childNodes]) {
    if (!wanted.includes(child)) child.remove();
  }
  wanted.forEach((child, position) => {
    const present = parent.childNodes[position] ?? null;
    if (present !== child) parent.insertBefore(child, present);
  });
  if (focused && focusedPosition >= 0 && document.activeElement !== focused) {
    successorOf(focused, parent, focusedPosition)?.focus({ preventScroll: true });
  }
}

/**
 * The same for children that were built just now: one that equals a present child gives way to that.
 * So a listener in them must depend only on what their markup shows.
 * @param {Element} parent
 * @param {...Child} children
 */
export function update(parent, ...children) {
  const unmatched = [...parent.childNodes];
  const kept = asNodes(children).map((wanted) => {
    const position = unmatched.findIndex((present) => present.isEqualNode(wanted));
    return position < 0 ? wanted : unmatched.splice(position, 1)[0];
  });
  fill(parent, ...kept);
}

/**
 * `data-focus` names a control across the times that it is built.
 * @param {ParentNode} parent
 * @param {string | null | undefined} name
 * @returns {HTMLElement | null}
 */
export function controlNamed(parent, name) {
  return name ? parent.querySelector(`[data-focus="${CSS.escape(name)}"]:not(:disabled)`) : null;
}

/**
 * What takes the focus from an element that has gone: its like, else a neighbour, else the region around it.
 * @param {Element} gone
 * @param {Element} parent
 * @param {number} position
 * @returns {HTMLElement | null}
 */
function successorOf(gone, parent, position) {
  const neighbour = parent.children[Math.min(position, parent.children.length - 1)];
  const inNeighbour = neighbour?.matches(FOCUSABLE) ? neighbour : neighbour?.querySelector(FOCUSABLE);
  const found = controlNamed(parent, gone.getAttribute("data-focus")) ?? inNeighbour ?? parent.closest('[tabindex="-1"]');
  return found instanceof HTMLElement ? found : null;
}

/**
 * @param {Child[]} children
 * @returns {Node[]}
 */
function asNodes(children) {
  return children.flatMap((child) => {
    if (!child) return [];
    return [typeof child === "string" ? new Text(child) : child];
  });
}
