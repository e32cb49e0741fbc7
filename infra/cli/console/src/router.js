// Shows the page that the address names, or says why there is none.

import { addressOf, correct, currentAddress, returnTo, takeReadersPlace } from "./address.js";
import { DoctorPage } from "./doctor.js";
import { element, fill } from "./dom.js";
import { ExplainPage } from "./explain/page.js";
import { OverviewPage } from "./overview/page.js";
import { Panel } from "./panel.js";
import { link } from "./parts.js";
import { RefusedPage } from "./refused.js";
import { SearchPage } from "./search/page.js";
import { readStatus, status } from "./status.js";

/** @typedef {{collections: string[], name: string, parameters: URLSearchParams}} Place */

/**
 * A page lasts while the address changes within it, so its controls keep the focus.
 * @typedef {object} Page
 * @property {HTMLElement} root
 * @property {HTMLElement} [firstControl] It takes the focus when the page is opened.
 * @property {(place: Place) => Promise<void> | void} show
 */

/** @typedef {{title: string, Page: new (left: AbortSignal) => Page, isOfCollection: boolean}} Route */

/** @type {Map<string, Route>} */
const ROUTES = new Map(
  /** @type {[string, Route][]} */ ([
    ["overview", { title: "Overview", Page: OverviewPage, isOfCollection: false }],
    ["search", { title: "Search", Page: SearchPage, isOfCollection: true }],
    ["document", { title: "Explain", Page: ExplainPage, isOfCollection: true }],
    ["refused", { title: "Refused rows", Page: RefusedPage, isOfCollection: true }],
    ["doctor", { title: "Doctor", Page: DoctorPage, isOfCollection: false }],
  ]),
);

const main = /** @type {HTMLElement} */ (document.querySelector("main"));

/** @type {{route: Route, page: Page, leaving: AbortController} | null} */
let shown = null;
let lastCollection = "";
let latestShowing = 0;

export async function showPage() {
  const showing = ++latestShowing;
  const { page, collection, parameters } = currentAddress();
  const route = ROUTES.get(page);
  const { value: collections, error } = status.names;
  markLinks(page);
  if (!route || (collection && !route.isOfCollection)) {
    return withoutPage("No such page").empty("This address leads nowhere. ", link("#/overview", "Go to the overview"));
  }
  if (error) return withoutPage(route.title).failed(error, readStatus);
  if (!collections) return withoutPage(route.title).loading();
  if (route.isOfCollection && !collection) {
    return correct(addressOf(page, collections.includes(lastCollection) ? lastCollection : collections[0], parameters));
  }
  if (collection && !collections.includes(collection)) {
    const links = collections.flatMap((name) => [" ", link(addressOf(page, name), name)]);
    return withoutPage("No such collection").empty(`There is no collection “${collection}”. The settings have:`, ...links);
  }

  lastCollection = collection || lastCollection;
  document.title = [collection, route.title, "freshet"].filter(Boolean).join(" · ");
  const readersPlace = takeReadersPlace();
  await open(route).show({ collections, name: collection, parameters });
  if (readersPlace && showing === latestShowing) returnTo(readersPlace);
}

/**
 * @param {Route} route
 * @returns {Page}
 */
function open(route) {
  if (shown?.route === route) return shown.page;
  shown?.leaving.abort();
  const leaving = new AbortController();
  const page = new route.Page(leaving.signal);
  shown = { route, page, leaving };
  main.replaceChildren(page.root);
  // A keyboard goes on from the top of the new page.
  scrollTo(0, 0);
  (page.firstControl ?? main).focus({ preventScroll: true });
  return page;
}

/**
 * @param {string} title
 * @returns {Panel}
 */
function withoutPage(title) {
  shown?.leaving.abort();
  shown = null;
  document.title = `${title} · freshet`;
  const panel = new Panel();
  fill(main, element("div", { class: "stack" }, element("h1", {}, title), panel.root));
  return panel;
}

/** @param {string} page */
function markLinks(page) {
  for (const pageLink of document.querySelectorAll("nav a")) {
    if (pageLink.getAttribute("data-page") === page) pageLink.setAttribute("aria-current", "page");
    else pageLink.removeAttribute("aria-current");
  }
}
