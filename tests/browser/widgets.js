// Every widget that freshet serves, each in an element with its name as id. The address's query has
// freshet's host and a token.

const { instantsearch } = window;
const { liteClient } = window["algoliasearch/lite"];
const { host, token } = Object.fromEntries(new URLSearchParams(location.search));
const { widgets } = instantsearch;

const item = (hit, { html, components }) =>
  html`<b class="id">${hit.objectID}</b>
    <span class="name">${components.Highlight({ hit, attribute: "name" })}</span>
    <span class="body">${components.Snippet({ hit, attribute: "body" })}</span>`;

const OPTIONS = {
  query: ["searchBox", {}],
  stats: ["stats", { templates: { text: ({ nbHits }) => `[${nbHits}]` } }],
  hits: ["hits", { templates: { item } }],
  more: ["infiniteHits", { templates: { item } }],
  pages: ["pagination", {}],
  brands: ["refinementList", { attribute: "brand", searchable: true, limit: 20, sortBy: ["name:asc"] }],
  tags: ["refinementList", { attribute: "tags", operator: "and", sortBy: ["name:asc"] }],
  sizes: ["menu", { attribute: "size", sortBy: ["name:asc"] }],
  shelves: ["hierarchicalMenu", { attributes: ["shelf.lvl0", "shelf.lvl1"] }],
  price: ["rangeInput", { attribute: "price", precision: 1 }],
  stock: ["toggleRefinement", { attribute: "in_stock" }],
  order: ["sortBy", { items: [{ value: "c", label: "Best" }, { value: "c:sort:-price", label: "Dearest" }] }],
  clear: ["clearRefinements", {}],
};

const searchClient = liteClient("freshet", token, {
  hosts: [{ url: host, protocol: "http", accept: "readWrite" }],
  // The client's own are a second or two, and no test is timed.
  timeouts: { connect: 300_000, read: 300_000, write: 300_000 },
});
const search = instantsearch({
  indexName: "c",
  searchClient,
  // A slow answer would otherwise draw the widgets again, which empties an input that is being typed in.
  stalledSearchDelay: 300_000,
  future: { preserveSharedStateOnUnmount: true },
});
search.addWidgets([widgets.configure({ hitsPerPage: 10, attributesToSnippet: ["body:5"], filters: "NOT brand:Withdrawn" })]);
for (const [id, [kind, options]] of Object.entries(OPTIONS)) {
  const container = Object.assign(document.createElement("div"), { id });
  document.body.append(container);
  search.addWidgets([widgets[kind]({ container, ...options })]);
}
search.on("error", (error) => console.error(error.message));
search.start();
