// An explanation as two cards: the verdict with the moderator's decisions, and the fields.

import { actionButton } from "../actions.js";
import { element } from "../dom.js";
import { shortened } from "../format.js";
import { badge, message } from "../parts.js";

/**
 * What `freshet explain --json` prints.
 * @typedef {object} Explanation
 * @property {string} identifier
 * @property {string | null} key
 * @property {boolean} is_searchable
 * @property {boolean} is_marked
 * @property {boolean} is_deindexed
 * @property {boolean} can_be_moderated
 * @property {boolean} is_index_known
 * @property {boolean} is_row_known
 * @property {string} summary
 * @property {{code: string, text: string}[]} reasons
 * @property {string[]} queued
 * @property {object | null} index
 * @property {{name: string, postgres: string | null, index: string | null, differs: boolean}[]} fields
 */

const MOST_CHARACTERS = 2000;
const VERBS = { mark: "Mark as sensitive", unmark: "Unmark", deindex: "Deindex", restore: "Restore" };

/**
 * @param {string} name The collection's.
 * @param {Explanation} explanation
 * @param {() => unknown} afterwards Called after a decision.
 * @returns {HTMLElement}
 */
export function verdict(name, explanation, afterwards) {
  const { identifier, key, reasons, queued } = explanation;
  /** @type {(decision: keyof VERBS, place: string) => HTMLElement} */
  const decide = (decision, place) => {
    const verb = VERBS[decision];
    const body = { action: "moderate", decision, identifiers: [identifier] };
    const attributes = { class: decision === "deindex" ? "danger" : "", "data-action": decision, "data-focus": place };
    return actionButton(name, { verb, question: `${verb}: ${name} ${identifier}?`, body, afterwards }, attributes);
  };
  const itsKey = key !== null && key !== identifier && element("span", { class: "muted small" }, `key ${key}`);
  const heading = element("div", { class: "row" }, element("h2", {}, `${name} ${identifier}`), state(explanation), itsKey);
  const decisions = element(
    "div",
    { class: "row" },
    decide(explanation.is_marked ? "unmark" : "mark", "sensitive"),
    decide(explanation.is_deindexed ? "restore" : "deindex", "indexed"),
  );
  return element(
    "section",
    { id: "verdict", class: "card stack" },
    heading,
    element("p", { role: "status" }, explanation.summary),
    ...reasons.map(({ code, text }) => message(code === "cache" ? "neutral" : "warning", text)),
    element("p", { class: "muted" }, queued.length > 0 ? `Queued: ${queued.join("; ")}.` : "Nothing is queued for it."),
    explanation.can_be_moderated && decisions,
  );
}

/**
 * @param {Explanation} explanation
 * @returns {HTMLElement}
 */
function state(explanation) {
  if (!explanation.is_index_known) return badge("neutral", "Not known");
  if (explanation.index === null) return badge("bad", "Not in the index");
  if (!explanation.is_searchable) return badge("warning", "Hidden");
  if (!explanation.is_row_known) return badge("warning", "Not compared");
  return explanation.fields.some((field) => field.differs) ? badge("warning", "Outdated") : badge("good", "Searchable");
}

/**
 * @param {Explanation} explanation
 * @returns {HTMLElement | null}
 */
export function comparison({ fields, is_row_known: isRowKnown }) {
  if (fields.length === 0) return null;
  /** @type {(side: string, value: string | null) => HTMLElement} */
  const cell = (side, value) => element("td", { "data-side": side }, value === null ? "–" : shortened(value, MOST_CHARACTERS));
  const rows = fields.map(({ name, postgres, index, differs }) => {
    const isMarked = differs && isRowKnown;
    const heading = element("th", { scope: "row" }, `${name} `, isMarked && badge("warning", "differs"));
    return element("tr", { class: isMarked ? "differs" : "" }, heading, cell("Postgres", isRowKnown ? postgres : "?"), cell("Index", index));
  });
  const titles = ["Field", "Postgres would give", "The index holds"].map((title) => element("th", { scope: "col" }, title));
  const table = element("table", {}, element("thead", {}, element("tr", {}, ...titles)), element("tbody", {}, ...rows));
  return element("section", { class: "card" }, table);
}
