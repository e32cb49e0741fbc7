// What `freshet doctor` finds, the failures first.

import { request } from "./api.js";
import { element, update } from "./dom.js";
import { timeNow } from "./format.js";
import { Panel } from "./panel.js";
import { badge, button, withCode } from "./parts.js";
import { status, watchStatus } from "./status.js";

/** @typedef {{level: "ok" | "note" | "fail", subject: string, detail: string}} Check */

/** @type {Record<Check["level"], import("./parts.js").Tone>} */
const TONES = { ok: "good", note: "neutral", fail: "bad" };

export class DoctorPage {
  #panel = new Panel();
  #summary = element("div", { class: "row" });
  #checks = element("ul");
  #card = element("section", { id: "doctor", class: "card stack" }, this.#summary, this.#checks);
  /** @type {string | null} */
  #checkedProblems = null;
  #latest = new AbortController();

  /** @param {AbortSignal} left */
  constructor(left) {
    const heading = element("div", { class: "row" }, element("h1", { class: "grow" }, "Doctor"), button("Check again", () => this.#check()));
    this.root = element("div", { class: "stack" }, heading, this.#panel.root);
    watchStatus(left, () => this.#checkIfChanged());
  }

  show() {}

  /** The checks cost much, so they are made again only when their result may differ. */
  #checkIfChanged() {
    const { value, error } = status.overview;
    if (!value && !error) return;
    const parts = value ? [value, ...Object.values(value.collections)] : [];
    // Without the words, which may hold a figure that grows.
    const problems = JSON.stringify(parts.map((part) => part.findings.map((finding) => finding.level)));
    if (problems !== this.#checkedProblems) this.#check();
    this.#checkedProblems = problems;
  }

  async #check() {
    this.#latest.abort();
    const { signal } = (this.#latest = new AbortController());
    this.#panel.loading();
    try {
      this.#showChecks(await request("_freshet/doctor", { signal }));
    } catch (error) {
      if (!signal.aborted) this.#panel.failed(error, () => this.#check());
    }
  }

  /** @param {Check[]} all */
  #showChecks(all) {
    const [failed, notes, passed] = ["fail", "note", "ok"].map((level) => all.filter((check) => check.level === level));
    const verdict = failed.length > 0 ? badge("bad", `${failed.length} failed`) : badge("good", "No check failed");
    update(this.#summary, verdict, element("span", { class: "muted small" }, `as of ${timeNow()}`));
    update(this.#checks, ...[...failed, ...notes, ...passed].map(checkItem));
    this.#panel.ready(this.#card);
  }
}

/**
 * @param {Check} check
 * @returns {HTMLElement}
 */
function checkItem({ level, subject, detail }) {
  return element("li", { class: "finding" }, badge(TONES[level], level), element("strong", {}, subject), element("p", {}, ...withCode(detail)));
}
