// One row: why it is or is not in searches, and Postgres beside the index.

import { addressOf, go } from "../address.js";
import { pathOf, request } from "../api.js";
import { element, update } from "../dom.js";
import { timeNow } from "../format.js";
import { Panel } from "../panel.js";
import { asChoices, button, form, message, select, setChoices } from "../parts.js";
import { POLL_MILLISECONDS, keepPolling } from "../polling.js";
import { problemsOf, watchStatus } from "../status.js";
import { hasViewer, viewerForm, viewerHeaders } from "../viewer.js";
import { comparison, verdict } from "./verdict.js";

/** An explanation takes dozens of queries, so one that keeps changing is not asked for each time. */
const REST_MILLISECONDS = 60_000;

export class ExplainPage {
  #chooser = select("Collection");
  firstControl = element("input", { class: "grow", required: true, placeholder: "The row's identifier or key", "aria-label": "Identifier" });
  #viewer = element("div", { class: "stack" });
  #problems = element("div", { class: "stack tight", role: "status" });
  #age = element("div", { id: "age", class: "row", role: "status" });
  #answer = element("div", { class: "stack" });
  #panel = new Panel();
  #name = "";
  /**
   * `id` or `key`, as in the address. Null where that names no row.
   * @type {Record<string, string> | null}
   */
  #row = null;
  /** That of the stored document and the collection's problems, when the explanation was asked for. */
  #revision = "";
  #followsAgainAt = 0;
  #latest = new AbortController();

  /** @param {AbortSignal} left */
  constructor(left) {
    const ask = () => go(addressOf("document", this.#chooser.value, this.#typedRow()));
    const question = form(ask, "row", this.#chooser, this.firstControl, element("button", { class: "primary" }, "Explain"));
    const heading = element("h1", {}, "Is this row in my search?");
    this.root = element("div", { class: "stack" }, heading, question, this.#viewer, this.#problems, this.#panel.root);
    watchStatus(left, () => this.#showProblems());
    keepPolling(left, () => this.#follow());
  }

  /** @param {import("../router.js").Place} place */
  async show({ collections, name, parameters }) {
    const kind = parameters.has("key") ? "key" : "id";
    const value = parameters.get(kind);
    this.#name = name;
    this.#row = value === null ? null : { [kind]: value };
    this.#followsAgainAt = 0;
    setChoices(this.#chooser, asChoices(collections), name);
    this.firstControl.value = value ?? "";
    this.#showProblems();
    await this.#load();
  }

  /**
   * A key stays a key until it is typed over.
   * @returns {Record<string, string>}
   */
  #typedRow() {
    const typed = this.firstControl.value;
    return this.#row?.key === typed ? { key: typed } : { id: typed };
  }

  #showProblems() {
    update(this.#problems, ...problemsOf(this.#name).map(({ text }) => message("bad", text)));
  }

  #load = async () => {
    const name = this.#name;
    const row = this.#row;
    this.#latest.abort();
    const { signal } = (this.#latest = new AbortController());
    this.#revision = "";
    update(this.#viewer, hasViewer(name) && viewerForm(name, this.#load));
    if (!row) return this.#panel.empty("Name a row, to see why it is shown, hidden, refused or waiting.");
    this.#panel.loading();
    try {
      const revision = await this.#readRevision(row);
      const explanation = await request(pathOf(name, "explain", row), { signal, headers: viewerHeaders(name) });
      this.#revision = revision;
      this.#showAge(element("span", { class: "muted small" }, `As of ${timeNow()}`));
      update(this.#answer, verdict(name, explanation, this.#load), comparison(explanation));
      this.#panel.ready(this.#age, this.#answer);
    } catch (error) {
      if (!signal.aborted) this.#panel.failed(error, this.#load);
    }
  };

  /** @param {HTMLElement} words */
  #showAge(words) {
    update(this.#age, element("div", { class: "grow" }, words), button("Check again", this.#load));
  }

  async #follow() {
    const shown = this.#revision;
    if (!this.#row || shown === "") return;
    const revision = await this.#readRevision(this.#row);
    if (revision === shown || shown !== this.#revision) return;
    if (Date.now() < this.#followsAgainAt) return this.#showAge(message("warning", "It has changed again, so what follows is out of date."));
    this.#followsAgainAt = Date.now() + REST_MILLISECONDS;
    await this.#load();
  }

  /**
   * It asks only the search engine.
   * @param {Record<string, string>} row
   * @returns {Promise<string>}
   */
  async #readRevision(row) {
    const asking = request(pathOf(this.#name, "revision", row), { signal: AbortSignal.timeout(POLL_MILLISECONDS) });
    const ofDocument = await asking.catch(() => "unknown");
    return `${ofDocument} ${problemsOf(this.#name).length}`;
  }
}
