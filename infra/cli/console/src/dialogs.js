// Questions that need an answer, and notices that need none.

import { controlNamed, element, update } from "./dom.js";
import { button, form, message } from "./parts.js";

const NOTICE_MILLISECONDS = 8000;

/** It opens when it is made, and closes when the address changes. */
export class Dialog {
  #confirm = element("button", { class: "primary" });
  #cancel = button("Cancel", () => this.close());
  #progress = element("p", { class: "working grow", role: "status" });
  #root = element("dialog");
  #canConfirm = true;
  #isWorking = false;

  /**
   * @param {string} title
   * @param {string} verb
   * @param {() => Promise<void>} onConfirm The dialog shows that it works until this ends, and stays open.
   * @param {...import("./dom.js").Child} body
   */
  constructor(title, verb, onConfirm, ...body) {
    const opener = document.activeElement?.getAttribute("data-focus");
    const buttons = element("div", { class: "row end" }, this.#progress, this.#cancel, this.#confirm);
    this.#confirm.append(verb);
    this.#root.setAttribute("aria-label", title);
    this.#root.append(form(() => this.#work(onConfirm), "stack", element("h2", {}, title), ...body, buttons));
    document.body.append(this.#root);
    this.#root.showModal();

    addEventListener("hashchange", this.close);
    /** @type {Promise<void>} */
    this.closed = new Promise((resolve) => {
      this.#root.addEventListener("close", () => {
        removeEventListener("hashchange", this.close);
        this.#root.remove();
        // The page may have built the opener again meanwhile.
        if (document.activeElement === document.body) {
          (controlNamed(document, opener) ?? document.querySelector("main"))?.focus({ preventScroll: true });
        }
        resolve();
      });
    });
  }

  close = () => this.#root.close();

  get isOpen() {
    return this.#root.open;
  }

  /** @param {boolean} canConfirm */
  set canConfirm(canConfirm) {
    this.#canConfirm = canConfirm;
    this.#showState();
  }

  /** @param {() => Promise<void>} onConfirm */
  async #work(onConfirm) {
    if (this.#isWorking || !this.#canConfirm) return;
    this.#isWorking = true;
    this.#showState();
    await onConfirm();
    this.#isWorking = false;
    this.#showState();
  }

  #showState() {
    // A button that is really disabled would drop the keyboard's focus.
    this.#confirm.setAttribute("aria-disabled", String(this.#isWorking || !this.#canConfirm));
    update(this.#cancel, this.#isWorking ? "Hide" : "Cancel");
    update(this.#progress, this.#isWorking && "Working…");
  }
}

/**
 * It replaces the last one. Good news goes by itself, and the rest when it is dismissed.
 * @param {import("./parts.js").Tone} tone
 * @param {string} text
 */
export function notify(tone, text) {
  const canBeDismissed = tone === "bad" || tone === "warning";
  const dismiss = canBeDismissed && element("div", { class: "row end" }, button("Dismiss", () => notice.remove()));
  /** @type {HTMLElement} */
  const notice = message(tone, text, dismiss);
  document.getElementById("notices")?.replaceChildren(notice);
  if (tone === "good") setTimeout(() => notice.remove(), NOTICE_MILLISECONDS);
}
