// The latest run of each kind, with its progress or its report.

import { badge, element, withCode } from "./dom.js";
import { ago, capitalised, count, duration } from "./format.js";

/**
 * @typedef {object} Run
 * @property {string} kind
 * @property {"running" | "held" | "done" | "failed" | "cancelled"} state
 * @property {string} phase
 * @property {number} ranges
 * @property {number} ranges_done
 * @property {number} rows
 * @property {number} rows_per_second
 * @property {number | null} seconds_left
 * @property {string | null} failure
 * @property {string | null} ended_at
 * @property {{counts: Record<string, number>, notes: string[], cause: string | null} | null} report
 */

/** @type {Record<Run["state"], import("./dom.js").Tone>} */
const TONES = { running: "busy", held: "warning", done: "good", failed: "bad", cancelled: "neutral" };

/**
 * @param {Run[]} runs
 * @returns {HTMLElement}
 */
export function runList(runs) {
  const list = element("ul", { class: "stack tight" }, ...runs.map(runItem));
  const none = element("p", { class: "muted" }, "None yet.");
  return element("div", { class: "runs stack tight" }, element("h3", {}, "Runs"), runs.length > 0 ? list : none);
}

/**
 * @param {Run} run
 * @returns {HTMLElement}
 */
function runItem(run) {
  const isRunning = run.state === "running";
  const heading = element(
    "div",
    { class: "row" },
    element("strong", {}, capitalised(run.kind)),
    badge(TONES[run.state], isRunning ? run.phase : run.state),
    run.ended_at && element("span", { class: "muted small" }, ago(run.ended_at)),
  );
  const done = run.ranges_done > 0 && String(run.ranges_done);
  const bar = isRunning && element("progress", { max: String(run.ranges), value: done, "aria-label": run.kind });
  const lines = isRunning ? [speedOf(run)] : reportOf(run);
  return element("li", {}, heading, bar, ...lines.map((line) => element("p", { class: "muted small" }, ...withCode(line))));
}

/**
 * @param {Run} run
 * @returns {string}
 */
function speedOf(run) {
  const left = run.seconds_left === null ? "" : `, ${duration(run.seconds_left)} left`;
  return `${count(run.rows)} rows, ${count(run.rows_per_second)} a second${left}`;
}

/**
 * @param {Run} run
 * @returns {string[]}
 */
function reportOf({ failure, report }) {
  const counts = Object.entries(report?.counts ?? {}).map(([name, number]) => `${name.replaceAll("_", " ")} ${count(number)}`);
  const lines = [failure, report?.cause, counts.join(", "), ...(report?.notes ?? [])];
  return lines.flatMap((line) => (line ? [line] : []));
}
