//! The engine's request for one page of results. Pure.

use anyhow::Result;
use serde_json::{Value, json};

use crate::clauses::Clauses;
use crate::cursor::Cursor;
use crate::live_index::LiveIndex;
use crate::order::Ties;
use crate::query::Search;
use crate::{boosts, distinct, highlights};

const MILLISECONDS_PER_MINUTE: i64 = 60_000;

/// Whether the engine marks the words that matched.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Highlighter {
    IfAsked,
    Never,
}

/// A search, and the place in its results.
#[derive(Clone, Copy)]
pub(crate) struct PageRequest<'a> {
    pub search: &'a Search,
    /// With none, the search's `page` counts.
    pub cursor: Option<&'a Cursor>,
}

impl PageRequest<'_> {
    /// `text_query` takes the place of the query that needs every word in the text fields.
    pub fn build(
        self,
        index: &LiveIndex<'_>,
        text_query: Option<Value>,
        highlighter: Highlighter,
        mut clauses: Clauses,
    ) -> Result<Value> {
        let Self { search, cursor } = self;
        search.add_clauses(index, text_query, &mut clauses)?;
        let of_facets = search.facets.take_own_filters(index, &mut clauses);
        // Within a minute, two pages of one search have the same scores.
        let now = chrono::Utc::now().timestamp_millis();
        let now = cursor.map_or(now - now % MILLISECONDS_PER_MINUTE, |cursor| cursor.began);
        let mut request = json!({
            "from": (search.page - 1) * search.page_size,
            "size": search.page_size,
            "sort": search.order.sort(index, cursor.map_or(Ties::ByScore, |_| Ties::ByKey))?,
        });
        request["query"] = boosts::applied_to(json!({"bool": clauses}), index, now);
        if !of_facets.field_filters.is_empty() {
            request["post_filter"] = json!({"bool": of_facets});
        }
        search
            .facets
            .add_aggregations(index, &of_facets, &mut request)?;
        if let Some(name) = &search.distinct {
            distinct::add_to_request(index, name, &of_facets, &mut request)?;
        }
        if let Some(cursor) = cursor {
            cursor.add_to_request(index, search.page_size, &mut request);
        }
        if search.counts_every_row {
            request["track_total_hits"] = true.into();
        }
        if search.wants_highlights && highlighter == Highlighter::IfAsked {
            request["highlight"] = highlights::request(&index.collection);
        }
        if !search.projection.is_empty() {
            search.projection.check(index)?;
            let marked = if search.wants_highlights {
                index.collection.text_fields.as_slice()
            } else {
                &[]
            };
            request["_source"] = search.projection.source(index, marked);
        }
        Ok(request)
    }
}

/// The request for the best few. The key breaks ties.
pub(crate) fn best(index: &LiveIndex<'_>, clauses: &Clauses, size: usize) -> Value {
    json!({
        "query": {"bool": clauses},
        "size": size,
        "sort": ["_score", index.unique_field()],
    })
}
