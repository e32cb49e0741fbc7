// Every row that an index has refused, a page at a time.

import { addressOf } from "./address.js";
import { pathOf, request } from "./api.js";
import { element, update } from "./dom.js";
import { count } from "./format.js";
import { Panel } from "./panel.js";
import { link } from "./parts.js";
import { status, watchStatus } from "./status.js";

/**
 * A link by the key, since another row may have that as its identifier.
 * @param {string} name The collection's.
 * @param {import("./status.js").RefusedRow} row
 * @returns {HTMLElement}
 */
export function rowItem(name, { key, reason }) {
  return element("li", {}, link(addressOf("document", name, { key }), `Row ${key}`), `: ${reason}`);
}

export class RefusedPage {
  #heading = element("h1");
  #panel = new Panel();
  #content = element("div", { class: "stack" });
  #name = "";
  /** @type {string | null} */
  #after = null;
  /** @type {number | null} */
  #shownTotal = null;
  #latest = new AbortController();
  root = element("div", { class: "stack" }, this.#heading, this.#panel.root);

  /** @param {AbortSignal} left */
  constructor(left) {
    watchStatus(left, () => {
      const total = status.overview.value?.collections[this.#name]?.refused_rows.total;
      if (total !== undefined && this.#shownTotal !== null && total !== this.#shownTotal) this.#load();
    });
  }

  /** @param {import("./router.js").Place} place */
  async show({ name, parameters }) {
    this.#name = name;
    this.#after = parameters.get("after");
    update(this.#heading, `Refused rows of ${name}`);
    scrollTo(0, 0);
    await this.#load();
  }

  async #load() {
    const name = this.#name;
    this.#latest.abort();
    const { signal } = (this.#latest = new AbortController());
    this.#shownTotal = null;
    this.#panel.loading();
    try {
      /** @type {import("./status.js").CollectionStatus["refused_rows"]} */
      const { total, rows, has_more: hasMore } = await request(pathOf(name, "refused", this.#after === null ? {} : { after: this.#after }), { signal });
      this.#shownTotal = total;
      const first = this.#after !== null && link(addressOf("refused", name), "First page");
      if (rows.length === 0) return this.#panel.empty(total === 0 ? "No row is refused. " : "There are no more. ", total > 0 && first);
      const next = hasMore && link(addressOf("refused", name, { after: rows[rows.length - 1].key }), "Next page");
      update(
        this.#content,
        element("p", { id: "summary", class: "muted" }, `${count(total)} in all, by key. Each is tried again once it is corrected.`),
        element("ul", { class: "results card" }, ...rows.map((row) => rowItem(name, row))),
        element("div", { class: "row end pager" }, first, next),
      );
      this.#panel.ready(this.#content);
    } catch (error) {
      if (!signal.aborted) this.#panel.failed(error, () => this.#load());
    }
  }
}
