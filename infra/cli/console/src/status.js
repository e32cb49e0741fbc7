// The server's latest word on the installation. Every page shows this, and keeps no idea of its own.

import { request } from "./api.js";
import { badge } from "./parts.js";
import { keepPolling } from "./polling.js";

/** @typedef {"good" | "checking" | "warning" | "bad"} Health */
/** @typedef {{level: "warning" | "bad", text: string, rows?: "differences" | "refused_rows" | "vectors"}} Finding */
/** @typedef {{key: string, reason: string}} RefusedRow */

/**
 * @typedef {object} CollectionStatus
 * @property {Health} health
 * @property {Finding[]} findings
 * @property {string} table
 * @property {"triggers" | "log" | "off" | null} capture
 * @property {number | null} documents
 * @property {{id: number, name: string, state: string, created_at: string}[]} indices
 * @property {import("./overview/history.js").Run[]} runs
 * @property {{changes: number, oldest_seconds: number}} backlog
 * @property {{total: number, rows: RefusedRow[], has_more: boolean}} refused_rows
 * @property {{documents: number, findings: {problem: string, key: string}[]} | null} differences
 * @property {{noticed: string, action: string, noticed_at: string}[]} schema_changes
 * @property {{owed: number, oldest_seconds: number, refused_texts: RefusedRow[]}} [vectors]
 * @property {import("./overview/chart.js").Lag} lag
 */

/**
 * @typedef {object} Overview
 * @property {Health} health
 * @property {Finding[]} findings
 * @property {Record<string, CollectionStatus>} collections
 * @property {{name: string, held_bytes: number, unread_bytes: number, is_lost: boolean}} [slot]
 */

/**
 * With neither a value nor an error, it is still being fetched.
 * @template Value
 * @typedef {{value?: Value, error?: unknown}} Fetched
 */

/** A server that says nothing for this long counts as down. */
const PATIENCE_MILLISECONDS = 8000;

/** @type {Record<Health, [import("./parts.js").Tone, string]>} */
const BADGES = {
  good: ["good", "Healthy"],
  checking: ["neutral", "Checking"],
  warning: ["warning", "Needs a look"],
  bad: ["bad", "Has a problem"],
};

/**
 * The names come apart, since they need no Postgres, and neither does a search.
 * @type {{names: Fetched<string[]>, overview: Fetched<Overview>}}
 */
export const status = { names: {}, overview: {} };

const events = new EventTarget();
let latestReading = 0;

/**
 * Calls the listener now, and after each reading until the page is left.
 * @param {AbortSignal} left
 * @param {() => unknown} listener
 */
export function watchStatus(left, listener) {
  events.addEventListener("change", listener, { signal: left });
  listener();
}

export async function readStatus() {
  const reading = ++latestReading;
  /** @type {(part: "names" | "overview", path: string) => Promise<void>} */
  const read = async (part, path) => {
    const answering = request(path, { signal: AbortSignal.timeout(PATIENCE_MILLISECONDS) });
    const fetched = await answering.then((value) => ({ value }), (error) => ({ error }));
    if (reading !== latestReading) return;
    status[part] = fetched;
    events.dispatchEvent(new Event("change"));
  };
  await Promise.all([read("names", "_freshet/collections"), read("overview", "_freshet/overview")]);
}

/** @param {AbortSignal} left */
export async function keepReadingStatus(left) {
  // What was read before the tab was hidden says nothing of now.
  document.addEventListener("visibilitychange", () => {
    if (document.hidden) return;
    status.overview = {};
    events.dispatchEvent(new Event("change"));
  });
  await readStatus();
  await keepPolling(left, readStatus);
}

/**
 * All that is wrong with a collection, the installation's problems first.
 * @param {string} name
 * @returns {Finding[]}
 */
export function problemsOf(name) {
  const overview = status.overview.value;
  const all = [...(overview?.findings ?? []), ...(overview?.collections[name]?.findings ?? [])];
  return all.filter((finding) => finding.level === "bad");
}

/** @type {(health: Health) => HTMLElement} */
export const healthBadge = (health) => badge(...BADGES[health]);
