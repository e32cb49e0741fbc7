// Asks for the admin token, and has the server check it at once.

import { NeedsToken, tryToken } from "./api.js";
import { Dialog } from "./dialogs.js";
import { element, update } from "./dom.js";
import { message, textOf, withCode } from "./parts.js";

/** @type {Promise<boolean> | null} */
let openQuestion = null;

/**
 * Resolves to whether the user gave the right one. Those who ask at the same time share one dialog.
 * @returns {Promise<boolean>}
 */
export function askForToken() {
  openQuestion ??= ask().finally(() => (openQuestion = null));
  return openQuestion;
}

/** @returns {Promise<boolean>} */
async function ask() {
  const input = element("input", { type: "password", required: true, autocomplete: "off", "aria-label": "Admin token" });
  const refusal = element("div", { class: "stack", role: "alert" });
  const words = withCode("It is the value of `FRESHET_ADMIN_TOKEN`, and is kept until this tab closes.");
  let isRight = false;
  const check = async () => {
    try {
      await tryToken(input.value);
      isRight = true;
      dialog.close();
    } catch (error) {
      update(refusal, message("bad", error instanceof NeedsToken ? "That token is wrong." : textOf(error)));
      input.select();
      input.focus();
    }
  };
  const dialog = new Dialog("Enter the admin token", "Unlock", check, element("p", { class: "muted" }, ...words), input, refusal);
  await dialog.closed;
  return isRight;
}
