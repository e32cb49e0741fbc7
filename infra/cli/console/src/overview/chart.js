// The chart of a collection's lag.

import { element } from "../dom.js";
import { duration } from "../format.js";

/** @typedef {{step_seconds: number, seconds: (number | null)[]}} Lag */

const HEIGHT = 100;
/** Room for the line's own width. */
const MARGIN = 2;

/**
 * @param {Lag} lag
 * @returns {HTMLElement}
 */
export function lagChart({ step_seconds: stepSeconds, seconds }) {
  const peak = Math.max(...seconds.map((value) => value ?? 0));
  const top = 2 ** Math.max(0, Math.ceil(Math.log2(peak)));
  const width = seconds.length - 1;
  const span = duration(seconds.length * stepSeconds);

  const picture = shape("svg", {
    viewBox: `0 ${-MARGIN} ${width} ${HEIGHT + 2 * MARGIN}`,
    preserveAspectRatio: "none",
    role: "img",
    "aria-label": `In the last ${span}, the longest lag was ${duration(peak)}`,
  });
  picture.append(shape("path", { class: "grid", d: [0, HEIGHT / 2, HEIGHT].map((y) => `M0 ${y}H${width}`).join("") }));
  for (const { first, values } of measuredStretches(seconds)) {
    const points = values.map((value, offset) => `${first + offset} ${HEIGHT * (1 - value / top)}`);
    picture.append(
      shape("path", { class: "area", d: `M${first} ${HEIGHT}L${points.join("L")}V${HEIGHT}Z` }),
      shape("path", { class: "line", d: `M${points[0]}L${points.join("L")}` }),
    );
  }
  return element(
    "figure",
    { class: "chart stack tight" },
    element("h3", {}, "From a write to its search"),
    labels(duration(top), `longest ${duration(peak)}`),
    picture,
    labels(`${span} ago`, "now"),
  );
}

/**
 * A step in which nothing was measured is a gap, and not a lag of zero.
 * @param {(number | null)[]} seconds
 * @returns {{first: number, values: number[]}[]}
 */
function measuredStretches(seconds) {
  /** @type {{first: number, values: number[]}[]} */
  const stretches = [];
  seconds.forEach((value, step) => {
    if (value === null) return;
    if ((seconds[step - 1] ?? null) === null) stretches.push({ first: step, values: [] });
    stretches.at(-1)?.values.push(value);
  });
  return stretches;
}

/** @type {(left: string, right: string) => HTMLElement} */
const labels = (left, right) => element("div", { class: "row muted small" }, element("span", { class: "grow" }, left), right);

/**
 * @param {string} tag
 * @param {Record<string, string>} attributes
 * @returns {SVGElement}
 */
function shape(tag, attributes) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}
