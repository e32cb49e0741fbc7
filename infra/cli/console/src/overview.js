// The overview: a live card for each collection, and the doctor's findings.

import { act } from "./actions.js";
import { request } from "./api.js";
import { lagChart } from "./chart.js";
import { doctorCard } from "./doctor.js";
import { badge, button, element, failure, fill, message, repeat, update } from "./dom.js";
import { ago, count, documentAddress, duration } from "./format.js";
import { runList } from "./runs.js";

/**
 * @typedef {object} Overview
 * @property {string} table
 * @property {number | null} documents
 * @property {{name: string, state: string}[]} indices
 * @property {import("./runs.js").Run[]} runs
 * @property {{changes: number, oldest_seconds: number}} backlog
 * @property {{key: string, field: string | null, reason: string}[]} refusals
 * @property {{noticed: string, action: string, noticed_at: string}[]} schema_changes
 * @property {string[]} problems
 * @property {{owed: number, oldest_seconds: number, refused: number, refused_texts: {key: string, reason: string}[]}} [vectors]
 * @property {import("./chart.js").Lag} lag
 */

const POLL_MILLISECONDS = 2000;
const BEHIND_SECONDS = 30;

/** @type {import("./main.js").Page} */
export async function overviewPage(main, { collections, left }) {
  const state = element("div", { role: "status", class: "stack tight", hidden: true });
  const cards = collections.map((name) => element("section", { class: "card stack", "aria-label": name, hidden: true }));
  const doctor = doctorCard();
  fill(main, element("div", { class: "stack" }, element("h1", {}, "Overview"), state, ...cards, doctor.card));
  const showers = collections.map((name, position) => cardParts(cards[position], name));

  let lastProblems = "";
  await repeat(POLL_MILLISECONDS, left, async () => {
    let problems = "no answer";
    try {
      const overview = await request("_freshet/overview");
      collections.forEach((name, position) => showers[position](overview.collections[name]));
      problems = JSON.stringify(collections.map((name) => overview.collections[name].problems));
      update(state, overview.outbox > 100 && message("warning", `${count(overview.outbox)} invalidations wait for a cache.`));
    } catch (error) {
      update(state, failure(error), message("warning", "The figures below are not current."));
    }
    // The doctor's checks cost more, so they are made again only when their result may differ.
    if (problems !== lastProblems) doctor.check();
    lastProblems = problems;
  });
}

/**
 * Each part is replaced only when it has changed.
 * @param {HTMLElement} card
 * @param {string} name
 * @returns {(overview: Overview) => void}
 */
function cardParts(card, name) {
  const [heading, actions] = [0, 1].map(() => element("div", { class: "row" }));
  const [chart, runs] = [0, 1].map(() => element("div"));
  const figures = element("dl", { class: "figures" });
  const findings = element("div", { class: "stack tight" });
  fill(card, heading, figures, findings, element("div", { class: "halves" }, chart, runs), actions);
  return (overview) => {
    card.hidden = false;
    const table = element("span", { class: "muted small grow" }, `from ${overview.table}`);
    const search = element("a", { href: `#/search/${name}`, "data-focus": "search" }, "Search it");
    update(heading, element("h2", {}, name), health(overview), table, search);
    update(figures, ...figuresOf(overview));
    update(findings, ...findingsOf(name, overview));
    update(chart, lagChart(overview.lag));
    update(runs, runList(overview.runs));
    update(actions, ...actionsOf(name, overview));
  };
}

/** @type {(overview: Overview, state: string) => string | undefined} */
const indexThatIs = (overview, state) => overview.indices.find((index) => index.state === state)?.name;

/**
 * @param {Overview} overview
 * @returns {HTMLElement}
 */
function health(overview) {
  if (overview.problems.length > 0) return badge("bad", "Has a problem");
  if (!indexThatIs(overview, "live")) return badge("warning", "No index yet");
  if (overview.documents === null) return badge("bad", "Index does not answer");
  if (overview.runs.some((run) => run.state === "failed")) return badge("warning", "A run has failed");
  if (overview.backlog.oldest_seconds > BEHIND_SECONDS) return badge("warning", "Behind");
  if ((overview.vectors?.oldest_seconds ?? 0) > BEHIND_SECONDS) return badge("warning", "Vectors owed");
  if (overview.refusals.length > 0) return badge("warning", "Rows refused");
  return badge("good", "Healthy");
}

/**
 * @param {Overview} overview
 * @returns {HTMLElement[]}
 */
function figuresOf({ documents, backlog, lag, vectors }) {
  const latest = lag.seconds.findLast((seconds) => seconds !== null && seconds > 0);
  const figures = {
    Documents: documents === null ? "–" : count(documents),
    "Changes queued": count(backlog.changes),
    "Oldest change": backlog.changes > 0 ? duration(backlog.oldest_seconds) : "–",
    "Latest lag": latest ? duration(latest) : "–",
    ...(vectors && {
      "Vectors owed": count(vectors.owed),
      "Longest owed": vectors.owed > 0 ? duration(vectors.oldest_seconds) : "–",
    }),
  };
  return Object.entries(figures).map(([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value)));
}

/**
 * @param {string} name
 * @param {Overview} overview
 * @returns {HTMLElement[]}
 */
function findingsOf(name, { problems, refusals, schema_changes: schemaChanges, vectors }) {
  /** @type {(key: string, text: string) => HTMLElement} */
  const ofRow = (key, text) => element("p", { class: "message warning" }, element("a", { href: documentAddress(name, key) }, `Row ${key}`), text);
  const refused = refusals.map(({ key, reason }) => ofRow(key, ` was refused: ${reason}`));
  const withoutVector = (vectors?.refused_texts ?? []).map(({ key, reason }) => ofRow(key, ` is found only by its words: ${reason}`));
  const noticed = schemaChanges.slice(0, 1).map((change) => message("neutral", `Noticed ${ago(change.noticed_at)}: ${change.noticed}; ${change.action}`));
  return [...problems.map((problem) => message("bad", problem)), ...refused, ...withoutVector, ...noticed];
}

/**
 * @param {string} name
 * @param {Overview} overview
 * @returns {HTMLElement[]}
 */
function actionsOf(name, overview) {
  const [live, held, former] = ["live", "held", "former"].map((state) => indexThatIs(overview, state));
  /** @type {(import("./actions.js").Action & {isPossible: unknown})[]} */
  const actions = [
    {
      verb: "Refresh",
      question: `Build a new index of ${name}?`,
      effect: "Searches use the live index until the new one is complete and has passed its checks.",
      option: { name: "hold", label: "Hold it until I promote it" },
      body: { action: "refresh" },
      done: "The refresh has started.",
      isPossible: true,
    },
    {
      verb: "Verify",
      question: `Compare every document of ${name} with Postgres?`,
      effect: "It reads the whole table, and changes nothing.",
      body: { action: "verify" },
      done: "The verify has started.",
      isPossible: live,
    },
    {
      verb: "Repair",
      question: `Repair ${name}?`,
      effect: "It reads the whole table, and writes again each document that differs.",
      body: { action: "verify", repair: true },
      done: "The repair has started.",
      isPossible: live,
    },
    {
      verb: "Promote",
      question: `Promote the held index of ${name}?`,
      effect: `Searches move to \`${held}\` once it has passed its checks.`,
      option: { name: "allow_smaller_index", label: "Even if it is much smaller than the live one" },
      body: { action: "promote" },
      done: "The promotion has started.",
      isPossible: held,
    },
    {
      verb: "Roll back",
      question: `Roll ${name} back?`,
      effect: `Searches move back to \`${former}\`, which has had every change meanwhile.`,
      body: { action: "rollback", to: former },
      done: "Searches use the former index.",
      isPossible: former,
    },
  ];
  // The title also makes a button for another index differ, so that `update` replaces it.
  return actions.map((action) =>
    button(action.verb, () => act(name, action), {
      disabled: !action.isPossible,
      title: action.isPossible ? action.effect.replaceAll("`", "") : "There is no index for this",
      "data-action": action.verb,
    }),
  );
}
