//! The parameter `distinct`: the best row for each value of a field. Pure.

use anyhow::Result;
use freshet_shared::internal::search::UNREAD_BUCKETS;
use freshet_shared::usage;
use serde_json::{Value, json};

use crate::clauses::Clauses;
use crate::fields::FieldKind;
use crate::live_index::LiveIndex;
use crate::mapping::paths_to;
use crate::query::MAX_DEPTH;

/// `of_results` holds the filters that the query itself lacks.
pub(crate) fn add_to_request(
    index: &LiveIndex<'_>,
    name: &str,
    of_results: &Clauses,
    request: &mut Value,
) -> Result<()> {
    let field = index.require(name)?;
    if !matches!(field.kind, FieldKind::Keyword | FieldKind::Number) {
        return Err(usage!(
            "distinct names {name:?}, and the engine groups only by text and numbers; cast it to text in the \
             setting `fields`, and name that"
        ));
    }
    let mut facts = paths_to(name).filter_map(|step| index.mapping().facts.get(step));
    if facts.any(|facts| facts.is_array || facts.is_list) {
        return Err(usage!(
            "distinct names {name:?}, which is a list; name a field that has a single value"
        ));
    }
    request["collapse"] = json!({"field": field.path});
    // The engine's `cardinality` would only estimate their number.
    let values = json!({"field": field.path, "size": MAX_DEPTH, "shard_size": MAX_DEPTH, "order": {"_key": "asc"}});
    request["aggs"]["grouped"] = json!({
        "filter": {"bool": of_results},
        "aggs": {
            UNREAD_BUCKETS: {"terms": values},
            "values": {"stats_bucket": {"buckets_path": format!("{UNREAD_BUCKETS}>_count")}},
        },
    });
    request["aggs"]["ungrouped"] = json!({"filter": {"bool": {
        "filter": {"bool": of_results},
        "must_not": {"exists": {"field": field.path}},
    }}});
    Ok(())
}

/// The rows with no value count as one, as in `DISTINCT ON`.
pub(crate) fn count(answer: &Value) -> u64 {
    let counts = &answer["aggregations"];
    let values = counts["grouped"]["values"]["count"].as_u64().unwrap_or(0);
    let has_rows_without = counts["ungrouped"]["doc_count"] != 0;
    (values + u64::from(has_rows_without)).min(MAX_DEPTH as u64)
}
