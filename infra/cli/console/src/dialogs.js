// Questions that need an answer, and notices that need none.

import { button, element, form, withCode } from "./dom.js";

const NOTICE_MILLISECONDS = 8000;

/**
 * Resolves to whether the user went ahead.
 * @param {string} title
 * @param {string} text
 * @param {string} verb
 * @param {...import("./dom.js").Child} inputs
 * @returns {Promise<boolean>}
 */
export function ask(title, text, verb, ...inputs) {
  const buttons = element(
    "div",
    { class: "row end" },
    button("Cancel", () => dialog.close()),
    element("button", { class: "primary" }, verb),
  );
  const parts = [element("h2", {}, title), element("p", { class: "muted" }, ...withCode(text)), ...inputs, buttons];
  /** @type {HTMLDialogElement} */
  const dialog = element("dialog", { "aria-label": title }, form(() => dialog.close("yes"), "stack", ...parts));
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    });
  });
}

/** @param {HTMLElement} notice */
export function notify(notice) {
  document.getElementById("notices")?.replaceChildren(notice);
  setTimeout(() => notice.remove(), NOTICE_MILLISECONDS);
}
