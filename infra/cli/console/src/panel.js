// The one way in which anything that is fetched shows that it is loading, has failed, or is empty.

import { NeedsToken } from "./api.js";
import { element, fill, update } from "./dom.js";
import { button, message, textOf } from "./parts.js";
import { askForToken } from "./token.js";

/** @typedef {import("./dom.js").Child} Child */

export class Panel {
  #sign = element("p", { class: "loading-sign", role: "status" });
  #content = element("div", { class: "stack content" });
  root = element("div", { class: "panel" }, this.#sign, this.#content);

  constructor() {
    this.loading();
  }

  /** What it showed stays, dimmed, so that nothing jumps. A failure goes. */
  loading() {
    if (this.root.dataset.state === "failed") fill(this.#content);
    this.#enter("loading");
  }

  /** @param {...Child} children */
  ready(...children) {
    this.#enter("ready");
    fill(this.#content, ...children);
  }

  /** @param {...Child} words */
  empty(...words) {
    this.#enter("empty");
    update(this.#content, element("p", { class: "card empty" }, ...words));
  }

  /**
   * What it showed goes, since that may no longer be true.
   * @param {unknown} error
   * @param {() => unknown} tryAgain
   */
  failed(error, tryAgain) {
    this.#enter("failed");
    const remedy = error instanceof NeedsToken ? button("Enter the token", askForToken) : button("Try again", tryAgain);
    const failure = message("bad", textOf(error), element("div", { class: "row" }, remedy));
    failure.setAttribute("role", "alert");
    update(this.#content, failure);
  }

  /** @param {"loading" | "ready" | "empty" | "failed"} state */
  #enter(state) {
    this.root.dataset.state = state;
    this.#content.setAttribute("aria-busy", String(state === "loading"));
    update(this.#sign, state === "loading" && "Loading…");
  }
}
