// Carries out an action once the user has agreed, and says how it went.

import { request } from "./api.js";
import { ask, notify } from "./dialogs.js";
import { element, failure, message } from "./dom.js";

/**
 * @typedef {object} Action
 * @property {string} verb
 * @property {string} question
 * @property {string} effect
 * @property {Record<string, unknown>} body
 * @property {string} done
 * @property {{name: string, label: string}} [option] A flag of the body that the user may set.
 */

/**
 * @param {string} collection
 * @param {Action} action
 */
export async function act(collection, { verb, question, effect, body, done, option }) {
  const checkbox = element("input", { type: "checkbox" });
  if (!(await ask(question, effect, verb, option && element("label", {}, checkbox, ` ${option.label}`)))) return;
  const whole = option ? { ...body, [option.name]: checkbox.checked } : body;
  try {
    await request(`_freshet/collections/${collection}/actions`, { method: "POST", body: JSON.stringify(whole) });
    notify(message("good", done));
  } catch (error) {
    notify(failure(error));
  }
}
