// What `freshet doctor` finds, the failures first.

import { request } from "./api.js";
import { badge, button, element, failure, fill, withCode } from "./dom.js";

/** @typedef {{level: "ok" | "note" | "fail", subject: string, detail: string}} Finding */

/** @type {Record<Finding["level"], import("./dom.js").Tone>} */
const TONES = { ok: "good", note: "neutral", fail: "bad" };

/** @returns {{card: HTMLElement, check: () => Promise<void>}} */
export function doctorCard() {
  const summary = element("span", { class: "grow" });
  const findings = element("div", { class: "stack tight" });
  const check = async () => {
    fill(summary, badge("busy", "Checking"));
    try {
      show(await request("_freshet/doctor"), summary, findings);
    } catch (error) {
      fill(summary);
      fill(findings, failure(error));
    }
  };
  const heading = element("div", { class: "row" }, element("h2", {}, "Doctor"), summary, button("Check again", check));
  return { card: element("section", { id: "doctor", class: "card stack" }, heading, findings), check };
}

/**
 * @param {Finding[]} all
 * @param {HTMLElement} summary
 * @param {HTMLElement} findings
 */
function show(all, summary, findings) {
  const [failed, notes, passed] = ["fail", "note", "ok"].map((level) => all.filter((finding) => finding.level === level));
  fill(summary, failed.length > 0 ? badge("bad", `${failed.length} failed`) : badge("good", "No check failed"));
  const folded = element("details", {}, element("summary", {}, `${passed.length} checks passed`), list(passed));
  fill(findings, list([...failed, ...notes]), folded);
}

/**
 * @param {Finding[]} findings
 * @returns {HTMLElement}
 */
function list(findings) {
  const items = findings.map(({ level, subject, detail }) =>
    element("li", { class: "finding" }, badge(TONES[level], level), element("strong", {}, subject), element("p", {}, ...withCode(detail))),
  );
  return element("ul", {}, ...items);
}
