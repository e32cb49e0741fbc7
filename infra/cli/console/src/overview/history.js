// The runs under way, and what has happened before. What still matters of the past is among the findings.

import { element } from "../dom.js";
import { ago, capitalised, count, duration } from "../format.js";
import { badge, withCode } from "../parts.js";

/**
 * @typedef {object} Run
 * @property {string} kind
 * @property {boolean} is_repair
 * @property {boolean} dry_run
 * @property {"running" | "held" | "done" | "failed" | "cancelled"} state
 * @property {string} phase
 * @property {number} ranges
 * @property {number} ranges_done
 * @property {number} rows
 * @property {number} rows_per_second
 * @property {number | null} seconds_left
 * @property {string | null} failure
 * @property {string} started_at
 * @property {string | null} ended_at
 * @property {{counts: Record<string, number>, cause: string | null} | null} report
 */
/** @typedef {{time: string, title: string, detail: string}} PastEvent */

const ENDINGS = { running: "began", held: "ended, held", done: "ended", failed: "failed", cancelled: "was cancelled" };

/**
 * @param {Run[]} runs
 * @returns {HTMLElement[]}
 */
export function runningItems(runs) {
  const running = runs.filter((run) => run.state === "running");
  return running.map((run) => {
    const left = run.seconds_left === null ? "" : `, ${duration(run.seconds_left)} left`;
    const speed = element("span", { class: "muted small" }, `${count(run.rows)} rows, ${count(run.rows_per_second)} a second${left}`);
    const done = run.ranges_done > 0 && String(run.ranges_done);
    const bar = element("progress", { max: String(run.ranges), value: done, "aria-label": nameOf(run) });
    return element("li", {}, element("div", { class: "row" }, element("strong", {}, nameOf(run)), badge("busy", run.phase), speed), bar);
  });
}

/**
 * The newest first.
 * @param {import("../status.js").CollectionStatus} collection
 * @returns {HTMLElement[]}
 */
export function pastItems({ runs, schema_changes: changes }) {
  const events = [
    ...runs.filter((run) => run.state !== "running").map(endOf),
    ...changes.map(({ noticed, noticed_at: time }) => ({ time, title: "Noticed", detail: noticed })),
  ];
  if (events.length === 0) return [element("li", {}, "Nothing yet.")];
  events.sort((one, other) => Date.parse(other.time) - Date.parse(one.time));
  return events.map(({ time, title, detail }) =>
    element("li", {}, element("strong", {}, title), ` ${ago(time)}`, detail && ": ", ...withCode(detail)),
  );
}

/**
 * Without the report's notes, which say what was so at that time.
 * @param {Run} run
 * @returns {PastEvent}
 */
function endOf(run) {
  const counts = Object.entries(run.report?.counts ?? {}).filter(([, number]) => number !== 0);
  const figures = counts.map(([name, number]) => `${name.replaceAll("_", " ")} ${count(number)}`).join(", ");
  return {
    time: run.ended_at ?? run.started_at,
    title: `${nameOf(run)} ${ENDINGS[run.state]}`,
    detail: run.failure ?? run.report?.cause ?? figures,
  };
}

/**
 * @param {Run} run
 * @returns {string}
 */
function nameOf(run) {
  if (run.is_repair) return "Repair";
  return capitalised(run.kind) + (run.dry_run ? " (dry run)" : "");
}
