// Asks the server what an action would do, carries it out once the user has agreed to that, and says how it went.

import { NeedsToken, Refusal, pathOf, request } from "./api.js";
import { Dialog, notify } from "./dialogs.js";
import { element, update } from "./dom.js";
import { sentence } from "./format.js";
import { Panel } from "./panel.js";
import { button, message, textOf, withCode } from "./parts.js";
import { readStatus } from "./status.js";
import { askForToken } from "./token.js";

/**
 * @typedef {object} Action
 * @property {string} verb
 * @property {string} question
 * @property {Record<string, unknown>} body
 * @property {string} [started] What is said of a run, unless the server has a summary.
 * @property {{name: string, label: string}} [option] A flag of the body that the user may set.
 * @property {() => unknown} [afterwards]
 */
/** @typedef {{effect: string, warnings: string[], state: string}} Consequences */

const CONFLICT = 409;

/** One at a time, even if its dialog has been hidden. */
let isActing = false;

/**
 * @param {string} collection
 * @param {Action} action
 * @param {import("./dom.js").Attributes} [attributes]
 * @returns {HTMLElement}
 */
export function actionButton(collection, action, attributes = {}) {
  const open = () => isActing || new ActionDialog(collection, action);
  // The body is among the attributes, so that `update` replaces a button that would do something else.
  const own = { "data-action": action.verb, "data-focus": `${collection} ${action.verb}`, "data-body": JSON.stringify(action.body) };
  return button(action.verb, open, { ...own, ...attributes });
}

class ActionDialog {
  #consequences = new Panel();
  #outcome = element("div", { class: "stack", role: "alert" });
  #option = element("input", { type: "checkbox", change: () => this.#describe() });
  /** What the words on the screen rest on. The server refuses the action if that has changed. */
  #state = "";
  #latest = new AbortController();

  /**
   * @param {string} collection
   * @param {Action} action
   */
  constructor(collection, action) {
    this.collection = collection;
    this.action = action;
    const option = action.option && element("label", {}, this.#option, ` ${action.option.label}`);
    this.dialog = new Dialog(action.question, action.verb, () => this.#confirm(), this.#outcome, this.#consequences.root, option);
    this.dialog.closed.then(() => isActing && notify("busy", `${action.verb} is still at work on ${collection}.`));
    this.#describe();
  }

  async #describe() {
    this.#latest.abort();
    const { signal } = (this.#latest = new AbortController());
    this.dialog.canConfirm = false;
    this.#consequences.loading();
    try {
      /** @type {Consequences} */
      const { effect, warnings, state } = await request(pathOf(this.collection, "consequences", { action: this.#body() }), { signal });
      this.#state = state;
      this.#consequences.ready(element("p", {}, ...withCode(`${sentence(effect)}.`)), ...warnings.map((text) => message("warning", text)));
      this.dialog.canConfirm = true;
    } catch (error) {
      if (!signal.aborted) this.#consequences.failed(error, () => this.#describe());
    }
  }

  /** @returns {string} */
  #body() {
    const { body, option } = this.action;
    return JSON.stringify(option ? { ...body, [option.name]: this.#option.checked } : body);
  }

  async #confirm() {
    update(this.#outcome);
    setActing(true);
    try {
      const answer = await this.#send();
      const isAboutNoRow = answer.not_in_table?.length > 0;
      this.#end(isAboutNoRow ? "warning" : "good", answer.summary ?? this.action.started);
    } catch (error) {
      this.#fail(error);
    }
    readStatus();
    this.action.afterwards?.();
  }

  /** @returns {Promise<any>} */
  async #send() {
    const post = () => request(pathOf(this.collection, "actions", { state: this.#state }), { method: "POST", body: this.#body() });
    try {
      return await post();
    } catch (error) {
      if (error instanceof NeedsToken && (await askForToken()) && this.dialog.isOpen) return post();
      throw error;
    }
  }

  /** @param {unknown} error */
  #fail(error) {
    if (error instanceof Refusal && error.isRecorded) return this.#end("warning", error.message);
    if (!this.dialog.isOpen) return this.#end("bad", `${this.action.verb} failed: ${textOf(error)}`);
    setActing(false);
    update(this.#outcome, message("bad", textOf(error)));
    if (error instanceof Refusal && error.status === CONFLICT) this.#describe();
  }

  /**
   * @param {import("./parts.js").Tone} tone
   * @param {string} text
   */
  #end(tone, text) {
    setActing(false);
    this.dialog.close();
    notify(tone, text);
  }
}

/** @param {boolean} isNowActing */
function setActing(isNowActing) {
  isActing = isNowActing;
  document.body.classList.toggle("is-acting", isActing);
}
