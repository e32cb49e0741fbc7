// The search page. It asks again every few seconds, so that changes show.

import { addressOf, correct, go } from "../address.js";
import { pathOf, request } from "../api.js";
import { element, fill, update } from "../dom.js";
import { asChoices, form, select, setChoices } from "../parts.js";
import { POLL_MILLISECONDS, keepPolling } from "../polling.js";
import { status } from "../status.js";
import { hasViewer, viewerForm, viewerHeaders } from "../viewer.js";
import { Answer } from "./answer.js";
import { describe } from "./collection.js";
import { Controls } from "./controls.js";
import { FacetLists } from "./facets.js";
import { FilterForm } from "./filters.js";
import { OptionsForm } from "./options.js";
import { SearchState } from "./state.js";

const TYPING_MILLISECONDS = 120;
const MOST_REACHED_RESULTS = 10_000;
const USUAL_PAGE_SIZE = 20;

export class SearchPage {
  state = new SearchState("", new URLSearchParams());
  firstControl = element("input", { id: "query", type: "search", maxlength: "200", autocomplete: "off", "aria-label": "Search", "data-focus": "query" });
  #chooser = select("Collection", (name) => go(addressOf("search", name, this.state.get("q") ? { q: this.state.get("q") } : {})));
  #viewer = element("div", { class: "stack" });
  #facets = new FacetLists(this);
  #filterForm = new FilterForm(this);
  #options = new OptionsForm(this);
  #controls = new Controls(this);
  #answer = new Answer(this);
  #results = element("section", { id: "answer", class: "stack tight", "aria-label": "Results", tabindex: "-1" }, this.#controls.root, this.#answer.panel.root);
  /** @type {import("./collection.js").Collection | null} */
  #collection = null;
  /** The live index that `#collection` describes, where the status has told. */
  #describedIndex = "";
  /**
   * That of the request under way. An earlier one's answer is thrown away.
   * @type {AbortController | null}
   */
  #pending = null;
  #typing = 0;
  /** The address that typing last led to. More typing replaces it, so that Back does not go letter by letter. */
  #typedAddress = "";

  /** @param {AbortSignal} left */
  constructor(left) {
    this.firstControl.addEventListener("input", () => {
      clearTimeout(this.#typing);
      this.#typing = setTimeout(() => this.#searchTyped(), TYPING_MILLISECONDS);
    });
    left.addEventListener("abort", () => {
      clearTimeout(this.#typing);
      this.#pending?.abort();
    });
    const question = form(() => this.#searchTyped(), "row query-row", this.#chooser, this.firstControl);
    question.setAttribute("role", "search");
    const beside = element("div", { class: "beside" }, this.#sidebar(left), this.#results);
    this.root = element("div", { class: "stack search" }, element("h1", { class: "unseen" }, "Search"), question, this.#viewer, beside);
    keepPolling(left, () => this.#follow());
  }

  /** @param {import("../router.js").Place} place */
  async show({ collections, name, parameters }) {
    if (name !== this.state.name) this.#forgetCollection();
    this.state = new SearchState(name, parameters);
    clearTimeout(this.#typing);
    setChoices(this.#chooser, asChoices(collections), name);
    if (this.firstControl.value !== this.state.get("q")) this.firstControl.value = this.state.get("q");
    this.firstControl.placeholder = `Search ${name}`;
    this.#options.show(this.state);
    this.#showControls();
    await this.search();
  }

  async search() {
    this.#showLoading();
    await this.#ask();
  }

  /**
   * The reader goes on from the top of the new page.
   * @param {string} parameter
   * @param {string} value
   */
  turnPage(parameter, value) {
    this.state.set(parameter, value);
    this.#results.focus({ preventScroll: true });
    scrollTo(0, 0);
    this.#controls.root.scrollIntoView({ block: "nearest" });
  }

  /**
   * It is open in a wide window, and folded in a narrow one.
   * @param {AbortSignal} left
   * @returns {HTMLElement}
   */
  #sidebar(left) {
    const wide = matchMedia("(min-width: 721px)");
    const parts = element("div", { class: "stack" }, this.#facets.root, this.#filterForm.root, this.#options.root);
    const sidebar = element("details", { id: "filters", open: wide.matches }, element("summary", {}, "Filters"), parts);
    wide.addEventListener("change", () => (sidebar.open = wide.matches), { signal: left });
    return sidebar;
  }

  #searchTyped() {
    const typed = this.firstControl.value;
    clearTimeout(this.#typing);
    if (typed === this.state.get("q")) return this.search();
    const isTypingOn = location.hash === this.#typedAddress;
    (isTypingOn ? correct : go)(this.state.addressWith("q", typed));
    this.#typedAddress = location.hash;
  }

  #forgetCollection() {
    this.#collection = null;
    this.#facets.forget();
  }

  #changeViewer = () => {
    this.#forgetCollection();
    this.#showControls();
    this.search();
  };

  #showControls() {
    const { name } = this.state;
    const takesTokens = hasViewer(name) || this.#collection?.takes_tokens;
    update(this.#viewer, takesTokens && viewerForm(name, this.#changeViewer));
    this.#controls.show(this.#collection);
    this.#filterForm.show(this.#collection?.fields ?? {});
  }

  #showLoading() {
    this.#answer.panel.loading();
    this.#facets.root.classList.add("is-stale");
  }

  /** Nothing is dimmed unless the answer is late. */
  async #follow() {
    if (this.#pending) return;
    const late = setTimeout(() => this.#pending && this.#showLoading(), POLL_MILLISECONDS);
    await this.#ask();
    clearTimeout(late);
  }

  async #ask() {
    this.#pending?.abort();
    const pending = (this.#pending = new AbortController());
    const { state } = this;
    try {
      const lastReachable = Math.floor(MOST_REACHED_RESULTS / (Number(state.get("page_size")) || USUAL_PAGE_SIZE));
      if (Number(state.get("page")) > lastReachable) return state.correctPage(lastReachable);
      const collection = await this.#describe(pending.signal);
      const parameters = state.forTheServer();
      this.#facets.addTo(collection.facets, parameters);
      /** @type {import("./answer.js").ResultPage} */
      const page = await request(pathOf(state.name, "search", parameters), { signal: pending.signal, headers: viewerHeaders(state.name) });
      if (pending.signal.aborted) return;
      if (page.page > Math.max(page.page_count, 1)) return state.correctPage(page.page_count);
      this.#facets.show(collection.facets, page.facets ?? {});
      this.#facets.root.classList.remove("is-stale");
      this.#answer.show(collection, page);
    } catch (error) {
      if (pending.signal.aborted) return;
      fill(this.#facets.root);
      this.#answer.panel.failed(error, () => this.search());
    } finally {
      if (this.#pending === pending) this.#pending = null;
    }
  }

  /**
   * Another index may have other fields.
   * @param {AbortSignal} signal
   * @returns {Promise<import("./collection.js").Collection>}
   */
  async #describe(signal) {
    const indices = status.overview.value?.collections[this.state.name]?.indices;
    const live = indices?.find((index) => index.state === "live")?.name ?? this.#describedIndex;
    const hasMoved = this.#describedIndex !== "" && live !== this.#describedIndex;
    if (!this.#collection || hasMoved) {
      const collection = await describe(this.state.name, signal);
      signal.throwIfAborted();
      this.#collection = collection;
      this.#showControls();
    }
    this.#describedIndex = live;
    return this.#collection;
  }
}
