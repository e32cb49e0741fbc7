// The frame around the pages: the links, the health of the whole, and the token's button.

import { addressEvents, followAddress, go } from "./address.js";
import { NeedsToken, forgetToken, hasToken, tokenEvents } from "./api.js";
import { update } from "./dom.js";
import { badge } from "./parts.js";
import { showPage } from "./router.js";
import { healthBadge, keepReadingStatus, readStatus, status, watchStatus } from "./status.js";
import { askForToken } from "./token.js";

const health = /** @type {HTMLElement} */ (document.getElementById("health"));
const tokenButton = /** @type {HTMLElement} */ (document.getElementById("token"));
const never = new AbortController().signal;

/** The names, or their failure, that the page on the screen was shown with. */
let shownNames = "";
let hasAskedForToken = false;

function followStatus() {
  const { names, overview } = status;
  if (overview.error instanceof NeedsToken) update(health, badge("neutral", "Locked"));
  else if (overview.error) update(health, healthBadge("bad"));
  else update(health, healthBadge(overview.value?.health ?? "checking"));

  const described = String(names.value ?? names.error);
  if (described !== shownNames) {
    shownNames = described;
    showPage();
  }
  if (names.error instanceof NeedsToken && !hasAskedForToken) {
    hasAskedForToken = true;
    askForToken();
  }
}

/** @param {KeyboardEvent} event */
function searchOnSlash(event) {
  const isTyping = event.target instanceof Element && event.target.closest("input, select, dialog");
  if (event.key !== "/" || isTyping || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  const query = document.getElementById("query");
  if (query) query.focus();
  else go("#/search");
}

function showTokenState() {
  tokenButton.textContent = hasToken() ? "Lock" : "Unlock";
  tokenButton.title = hasToken() ? "Forget the admin token" : "Enter the admin token, which actions need";
}

function lock() {
  hasAskedForToken = true;
  forgetToken();
}

tokenButton.addEventListener("click", () => (hasToken() ? lock() : askForToken()));
tokenEvents.addEventListener("change", showTokenState);
tokenEvents.addEventListener("change", readStatus);
addressEvents.addEventListener("change", showPage);
addEventListener("keydown", searchOnSlash);
showTokenState();
followAddress();
watchStatus(never, followStatus);
keepReadingStatus(never);
