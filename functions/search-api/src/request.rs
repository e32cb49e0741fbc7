//! The engine's request for one page of results. Pure.

use anyhow::Result;
use freshet_shared::settings::Collection;
use serde_json::{Value, json};

use crate::highlights;
use crate::live_index::LiveIndex;
use crate::query::Search;
use crate::scope::Clauses;

/// Whether the engine marks the words that matched.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Highlighter {
    IfAsked,
    Never,
}

/// `text_query` takes the place of the query that needs every word in the text fields.
pub(crate) fn page_of(
    index: &LiveIndex<'_>,
    search: &Search,
    text_query: Option<Value>,
    highlighter: Highlighter,
    of_scope: Clauses,
) -> Result<Value> {
    let mut request = unrefined(&index.collection, search, text_query, highlighter, of_scope);
    if let Some(sort) = request["sort"].as_array_mut() {
        sort.splice(..0, search.refinement.sort(index)?);
    }
    if search.refinement.has_facets() {
        request["aggs"] = search.refinement.aggregations(index)?;
    }
    Ok(request)
}

/// What tells a search's response from others in the cache. It is made from the settings alone, so
/// a cached answer needs no word from the engine.
pub(crate) fn cache_name(collection: &Collection, search: &Search, of_scope: Clauses) -> String {
    let request = unrefined(collection, search, None, Highlighter::IfAsked, of_scope);
    let mut name = format!("{request}{}", search.refinement.cache_name());
    if let Some(settings) = &collection.search {
        name += &format!(" {} {:?}", settings.hash, search.steps);
        name += &format!(" {}", search.last_word_is_unfinished);
    }
    name
}

/// The parts of a search that need no field's type.
fn unrefined(
    collection: &Collection,
    search: &Search,
    text_query: Option<Value>,
    highlighter: Highlighter,
    of_scope: Clauses,
) -> Value {
    let mut clauses = search.clauses(collection, text_query);
    clauses.filter.extend(of_scope.filter);
    clauses.must_not.extend(of_scope.must_not);
    let mut request = page(collection, &clauses, search.page, search.page_size);
    if search.wants_highlights && highlighter == Highlighter::IfAsked {
        request["highlight"] = highlights::request(collection);
    }
    request
}

/// The key breaks ties, so that the order does not depend on which shard copy answers.
pub(crate) fn page(collection: &Collection, clauses: &Clauses, page: usize, size: usize) -> Value {
    json!({
        "query": {"bool": clauses},
        "from": (page - 1) * size,
        "size": size,
        "sort": ["_score", collection.key_field()],
    })
}
