// A search page for one collection. Change these four to fit yours.
const FRESHET = { url: "127.0.0.1:7420", protocol: "http", accept: "readWrite" };
const COLLECTION = "products";
const TITLE = "name";
const FACET = "brand.name";

const { instantsearch } = window;
const { liteClient } = window["algoliasearch/lite"];
const { hits, pagination, refinementList, searchBox, stats } = instantsearch.widgets;

/**
 * Your back end answers this with a token for whoever is logged in.
 * @returns {Promise<string>}
 */
async function fetchToken() {
  const response = await fetch("search-token", { cache: "no-store" });
  if (!response.ok) throw new Error(`search-token answered ${response.status}`);
  return (await response.text()).trim();
}

/** @type {(error: Error) => void} */
function showError(error) {
  document.querySelector("#error").textContent = error.message;
}

/** @type {(token: string) => void} */
function start(token) {
  // The client needs an application's id, which freshet ignores.
  const searchClient = liteClient("freshet", token, { hosts: [FRESHET] });
  const search = instantsearch({ indexName: COLLECTION, searchClient, future: { preserveSharedStateOnUnmount: true } });
  search.addWidgets([
    searchBox({ container: "#search-box", placeholder: "Search", autofocus: true, showSubmit: false, showReset: false }),
    refinementList({ container: "#brands", attribute: FACET }),
    stats({ container: "#stats" }),
    hits({ container: "#hits", templates: { item: (hit, { components }) => components.Highlight({ hit, attribute: TITLE }) } }),
    pagination({ container: "#pages" }),
  ]);
  search.on("error", showError);
  search.start();
}

fetchToken().then(start).catch(showError);
