// One collection on the overview. Each part is replaced only when it has changed.

import { actionButton } from "../actions.js";
import { addressOf } from "../address.js";
import { element, update } from "../dom.js";
import { count, duration } from "../format.js";
import { figures, link, message } from "../parts.js";
import { rowItem } from "../refused.js";
import { healthBadge } from "../status.js";
import { lagChart } from "./chart.js";
import { pastItems, runningItems } from "./history.js";
import { indexItems, refreshAction, repairAction, verifyAction } from "./indices.js";

/** @typedef {import("../status.js").CollectionStatus} CollectionStatus */

const CAPTURES = { triggers: ", by triggers", log: ", by the log", off: "; its writes are not followed" };
const LISTED_ROWS = 5;

export class CollectionCard {
  #heading = element("div", { class: "row" });
  #findings = element("div", { class: "stack tight findings", role: "status" });
  #figures = element("dl", { class: "figures" });
  #running = element("ul", { class: "stack tight runs" });
  #indices = element("ul", { class: "indices" });
  #actions = element("div", { class: "row" });
  #chart = element("div");
  #past = element("ul", { class: "stack tight history" });

  /** @param {string} name */
  constructor(name) {
    this.name = name;
    const indices = element("div", { class: "stack tight" }, element("h3", {}, "Indices"), this.#indices);
    const past = element("div", { class: "stack tight" }, element("h3", {}, "History"), this.#past);
    const halves = element("div", { class: "halves" }, this.#chart, past);
    const parts = [this.#heading, this.#findings, this.#figures, this.#running, indices, this.#actions, halves];
    this.root = element("section", { class: "card stack", "aria-label": name, tabindex: "-1" }, ...parts);
  }

  /** @param {CollectionStatus} collection */
  show(collection) {
    const { name } = this;
    const source = `from ${collection.table}${collection.capture ? CAPTURES[collection.capture] : ""}`;
    const search = link(addressOf("search", name), "Search it");
    update(this.#heading, element("h2", {}, name), healthBadge(collection.health), element("span", { class: "muted small grow" }, source), search);
    update(this.#findings, ...collection.findings.map(({ level, text, rows }) => message(level, text, ...below(name, collection, rows))));
    update(this.#figures, ...figuresOf(collection));
    update(this.#running, ...runningItems(collection.runs));
    update(this.#indices, ...indexItems(name, collection.indices));
    const isLive = collection.indices.some((index) => index.state === "live");
    const actions = [refreshAction(name), ...(isLive ? [verifyAction(name), repairAction(name)] : [])];
    update(this.#actions, ...actions.map((action) => actionButton(name, action)));
    update(this.#chart, lagChart(collection.lag));
    update(this.#past, ...pastItems(collection));
  }
}

/**
 * @param {CollectionStatus} collection
 * @returns {HTMLElement[]}
 */
function figuresOf({ documents, backlog, lag, vectors }) {
  const latest = lag.seconds.findLast((seconds) => seconds !== null && seconds > 0);
  return figures({
    Documents: documents === null ? "–" : count(documents),
    "Changes queued": count(backlog.changes),
    "Oldest change": backlog.changes > 0 ? duration(backlog.oldest_seconds) : "–",
    "Latest lag": latest ? duration(latest) : "–",
    ...(vectors && {
      "Vectors owed": count(vectors.owed),
      "Longest owed": vectors.owed > 0 ? duration(vectors.oldest_seconds) : "–",
    }),
  });
}

/**
 * The rows that a finding is about, and the way on from there.
 * @param {string} name
 * @param {CollectionStatus} collection
 * @param {import("../status.js").Finding["rows"]} which
 * @returns {import("../dom.js").Child[]}
 */
function below(name, { differences, refused_rows: refused, vectors }, which) {
  /** @type {(rows: import("../status.js").RefusedRow[]) => HTMLElement} */
  const list = (rows) => element("ul", { class: "small" }, ...rows.slice(0, LISTED_ROWS).map((row) => rowItem(name, row)));
  switch (which) {
    case "differences": {
      const rows = (differences?.findings ?? []).map(({ key, problem }) => ({ key, reason: problem }));
      return [list(rows), element("div", { class: "row" }, actionButton(name, repairAction(name), { "data-focus": `${name} Repair these` }))];
    }
    case "refused_rows":
      return [list(refused.rows), refused.has_more && element("p", {}, link(addressOf("refused", name), "See them all"))];
    case "vectors":
      return [list(vectors?.refused_texts ?? [])];
    default:
      return [];
  }
}
