// What the search page must know of a collection.

import { pathOf, request } from "../api.js";
import { viewerHeaders } from "../viewer.js";

/**
 * @typedef {object} Collection
 * @property {boolean} takes_tokens
 * @property {boolean} has_vectors
 * @property {string} identifier_field
 * @property {string[]} text_fields
 * @property {string[] | null} html_fields
 * @property {Record<string, string>} fields The kind of each.
 * @property {number | null} documents
 * @property {string[]} facets The fields that get a list. They are chosen once, so that the lists stay put.
 */

const MOST_COUNTED_FIELDS = 10;
const MOST_FACETS = 4;
const SAMPLED_VALUES = 8;
/** In a larger index, counting values for each key that is pressed would burden the engine. */
const MOST_DOCUMENTS_FOR_FACETS = 1_000_000;
const ADDED_BY_FRESHET = /^(sensitivity\..*|mature|fingerprints)$/;

/**
 * @param {string} name
 * @param {AbortSignal} signal
 * @returns {Promise<Collection>}
 */
export async function describe(name, signal) {
  const options = { signal, headers: viewerHeaders(name) };
  /** @type {Collection} */
  const collection = { ...(await request(`_freshet/collections/${name}`, options)), facets: [] };
  const candidates = fieldsOf(collection, ["keyword", "boolean"]).slice(0, MOST_COUNTED_FIELDS);
  if (candidates.length === 0 || (collection.documents ?? Infinity) > MOST_DOCUMENTS_FOR_FACETS) return collection;
  const sample = { page_size: "1", _facet: candidates.join(","), _facet_size: String(SAMPLED_VALUES) };
  const { facets } = await request(pathOf(name, "search", sample), options);
  return { ...collection, facets: mostTelling(facets ?? {}) };
}

/**
 * The user's own fields of these kinds, but for any that no parameter could name.
 * @param {Collection} collection
 * @param {string[]} kinds
 * @returns {string[]}
 */
export function fieldsOf({ fields }, kinds) {
  return Object.keys(fields).filter((field) => kinds.includes(fields[field]) && !ADDED_BY_FRESHET.test(field) && !field.includes(","));
}

/**
 * Those whose commonest values cover the most documents.
 * @param {import("./facets.js").Counts} counts
 * @returns {string[]}
 */
function mostTelling(counts) {
  const dividing = Object.entries(counts).filter(([, values]) => values.length > 1 && values[0].count > 1);
  const ranked = dividing.map(([field, values]) => ({ field, covered: values.reduce((sum, { count }) => sum + count, 0) }));
  ranked.sort((one, other) => other.covered - one.covered);
  return ranked.slice(0, MOST_FACETS).map(({ field }) => field);
}
