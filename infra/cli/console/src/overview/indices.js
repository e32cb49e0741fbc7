// A collection's indices as they are now, and the actions on them.

import { actionButton } from "../actions.js";
import { element } from "../dom.js";
import { ago, capitalised } from "../format.js";
import { badge } from "../parts.js";

/** @typedef {import("../actions.js").Action} Action */
/** @typedef {import("../status.js").CollectionStatus["indices"][number]} Index */

/** @type {Record<string, import("../parts.js").Tone>} */
const TONES = { live: "busy", held: "warning" };

/**
 * @param {string} name The collection's.
 * @param {Index[]} indices
 * @returns {HTMLElement[]}
 */
export function indexItems(name, indices) {
  if (indices.length === 0) return [element("li", { class: "muted" }, "None yet. A refresh builds the first.")];
  const live = indices.find((index) => index.state === "live");
  return indices.map((index) => {
    const action = actionOn(name, index, live);
    return element(
      "li",
      { class: "row", "data-index": index.state },
      badge(TONES[index.state] ?? "neutral", capitalised(index.state)),
      element("code", {}, index.name),
      element("span", { class: "muted small grow" }, `added ${ago(index.created_at)}`),
      action && actionButton(name, action, { "data-action": index.state === "held" ? "Promote" : "Roll back" }),
    );
  });
}

/**
 * @param {string} name
 * @param {Index} index
 * @param {Index | undefined} live
 * @returns {Action | undefined}
 */
function actionOn(name, index, live) {
  if (index.state === "held") {
    return {
      verb: "Promote",
      question: `Promote the held index of ${name}?`,
      option: { name: "allow_smaller_index", label: "Even if it is much smaller than the live one" },
      body: { action: "promote" },
      started: "The promotion has started.",
    };
  }
  if (index.state !== "former") return undefined;
  const verb = live && live.id < index.id ? "Roll forward" : "Roll back";
  return { verb: `${verb} to this`, question: `${verb} to the former index of ${name}?`, body: { action: "rollback", to: index.name } };
}

/** @type {(name: string) => Action} */
export const refreshAction = (name) => ({
  verb: "Refresh",
  question: `Build a new index of ${name}?`,
  option: { name: "hold", label: "Hold it until I promote it" },
  body: { action: "refresh" },
  started: "The refresh has started.",
});

/** @type {(name: string) => Action} */
export const verifyAction = (name) => ({
  verb: "Verify",
  question: `Compare every document of ${name} with Postgres?`,
  body: { action: "verify" },
  started: "The verify has started.",
});

/** @type {(name: string) => Action} */
export const repairAction = (name) => ({
  verb: "Repair",
  question: `Repair ${name}?`,
  body: { action: "verify", repair: true },
  started: "The repair has started.",
});
