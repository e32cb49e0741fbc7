// One document: why it is or is not in searches, and Postgres beside the index.

import { act } from "./actions.js";
import { request } from "./api.js";
import { asChoices, badge, button, element, failure, fill, form, message, repeat, select, update } from "./dom.js";
import { documentAddress, shortened } from "./format.js";
import { hasViewer, viewerForm, viewerHeaders } from "./viewer.js";

/**
 * What `freshet explain --json` prints.
 * @typedef {object} Explanation
 * @property {string} identifier
 * @property {boolean} is_searchable
 * @property {boolean} is_marked
 * @property {boolean} is_deindexed
 * @property {string} summary
 * @property {{code: string, text: string}[]} reasons
 * @property {string[]} queued
 * @property {object | null} index
 * @property {{name: string, postgres: string | null, index: string | null, differs: boolean}[]} fields
 */

const POLL_MILLISECONDS = 2000;
const MOST_CHARACTERS = 2000;

const DECISIONS = {
  mark: { verb: "Mark as sensitive", effect: "Searches leave it out, unless they ask for sensitive results." },
  unmark: { verb: "Unmark", effect: "Searches show it again, unless something else makes it sensitive." },
  deindex: { verb: "Deindex", effect: "It leaves the index and every cache. Its row stays, and it can be restored." },
  restore: { verb: "Restore", effect: "Its document is written again from its row." },
};

/** @type {import("./main.js").Page} */
export async function documentPage(main, { collections, name, parameters, left }) {
  const id = parameters.get("id");
  const chooser = select("Collection", asChoices(collections), name);
  const input = element("input", { class: "grow", required: true, value: id ?? "", placeholder: "The row's identifier or key", "aria-label": "Identifier" });
  const answer = element("div", { class: "stack" });
  let isWaiting = true;

  const load = async () => {
    try {
      /** @type {Explanation} */
      const explanation = await request(`_freshet/collections/${name}/explain?${new URLSearchParams({ id: id ?? "" })}`, { headers: viewerHeaders(name) });
      isWaiting = explanation.queued.length > 0;
      update(answer, verdict(name, explanation, load), explanation.fields.length > 0 && comparison(explanation));
    } catch (error) {
      isWaiting = false;
      update(answer, failure(error));
    }
  };
  const open = () => {
    if (chooser.value === name && input.value === id) load();
    else location.hash = documentAddress(chooser.value, input.value);
  };
  const question = form(open, "row", chooser, input, element("button", { class: "primary" }, "Explain"));
  fill(main, element("div", { class: "stack" }, element("h1", {}, "Is this row in my search?"), question, hasViewer(name) && viewerForm(name), answer));
  if (id === null) {
    fill(answer, element("p", { class: "card empty" }, "Name a row, to see why it is shown, hidden, refused or waiting."));
    input.focus();
    return;
  }
  await repeat(POLL_MILLISECONDS, left, async () => isWaiting && (await load()));
}

/**
 * @param {string} name
 * @param {Explanation} explanation
 * @param {() => Promise<void>} reload
 * @returns {HTMLElement}
 */
function verdict(name, explanation, reload) {
  const { identifier, reasons, queued } = explanation;
  /** @type {(decision: keyof DECISIONS, place: string) => HTMLElement} */
  const decide = (decision, place) => {
    const { verb, effect } = DECISIONS[decision];
    const body = { action: "moderate", decision, identifiers: [identifier] };
    const action = { verb, question: `${verb}: ${name} ${identifier}?`, effect, body, done: "Searches show the decision." };
    const attributes = { class: decision === "deindex" ? "danger" : "", "data-action": decision, "data-focus": place };
    return button(verb, () => act(name, action).then(reload), attributes);
  };
  const heading = element("div", { class: "row" }, element("h2", {}, `${name} ${identifier}`), state(explanation));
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
    decisions,
  );
}

/**
 * @param {Explanation} explanation
 * @returns {HTMLElement}
 */
function state({ is_searchable: isSearchable, index, fields }) {
  if (index === null) return badge("bad", "Not in the index");
  if (!isSearchable) return badge("warning", "Hidden");
  return fields.some((field) => field.differs) ? badge("warning", "Outdated") : badge("good", "Searchable");
}

/**
 * @param {Explanation} explanation
 * @returns {HTMLElement}
 */
function comparison({ fields }) {
  /** @type {(side: string, value: string | null) => HTMLElement} */
  const cell = (side, value) => element("td", { "data-side": side }, value === null ? "–" : shortened(value, MOST_CHARACTERS));
  const rows = fields.map(({ name, postgres, index, differs }) => {
    const heading = element("th", { scope: "row" }, `${name} `, differs && badge("warning", "differs"));
    return element("tr", { class: differs ? "differs" : "" }, heading, cell("Postgres", postgres), cell("Index", index));
  });
  const titles = ["Field", "Postgres would give", "The index holds"].map((title) => element("th", { scope: "col" }, title));
  const table = element("table", {}, element("thead", {}, element("tr", {}, ...titles)), element("tbody", {}, ...rows));
  return element("section", { class: "card" }, table);
}
