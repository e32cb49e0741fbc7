// The overview: what is wrong with the whole, a card for each collection, and the replication slot.

import { element, fill, update } from "../dom.js";
import { size } from "../format.js";
import { Panel } from "../panel.js";
import { badge, figures, message } from "../parts.js";
import { readStatus, status, watchStatus } from "../status.js";
import { CollectionCard } from "./card.js";

export class OverviewPage {
  #panel = new Panel();
  #findings = element("div", { id: "findings", class: "stack tight", role: "status" });
  #cardList = element("div", { class: "stack" });
  #slot = element("div", { class: "stack" });
  /** @type {Map<string, CollectionCard>} */
  #cards = new Map();
  root = element("div", { class: "stack" }, element("h1", {}, "Overview"), this.#panel.root);

  /** @param {AbortSignal} left */
  constructor(left) {
    watchStatus(left, () => this.show());
  }

  show() {
    const { value: overview, error } = status.overview;
    if (error) return this.#panel.failed(error, readStatus);
    if (!overview) return this.#panel.loading();
    const cards = Object.entries(overview.collections).map(([name, collection]) => {
      const card = this.#cards.get(name) ?? new CollectionCard(name);
      this.#cards.set(name, card);
      card.show(collection);
      return card.root;
    });
    update(this.#findings, ...overview.findings.map(({ level, text }) => message(level, text)));
    fill(this.#cardList, ...cards);
    update(this.#slot, overview.slot && slotCard(overview.slot));
    this.#panel.ready(this.#findings, this.#cardList, this.#slot);
  }
}

/**
 * @param {NonNullable<import("../status.js").Overview["slot"]>} slot
 * @returns {HTMLElement}
 */
function slotCard({ name, held_bytes: held, unread_bytes: unread, is_lost: isLost }) {
  const heading = element("div", { class: "row" }, element("h2", {}, "Replication slot"), isLost && badge("bad", "Lost"), element("code", {}, name));
  const sizes = figures({ "Log that it holds": isLost ? "–" : size(held), "Of that, unread": isLost ? "–" : size(unread) });
  return element("section", { id: "slot", class: "card stack" }, heading, element("dl", { class: "figures" }, ...sizes));
}
