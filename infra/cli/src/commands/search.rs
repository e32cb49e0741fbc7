//! `freshet search` and `show`. It touches the search engine and Redis, and reads the outbox.

use std::time::Duration;

use anyhow::Result;
use freshet_shared::internal::store::overdue_invalidations;
use freshet_shared::settings::Collection;
use freshet_shared::usage;
use search_api::CacheStatus;
use search_api::internal::bypass_cache_of;
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::app::App;
use crate::arguments::Search;

const POSTGRES_PATIENCE: Duration = Duration::from_secs(1);

pub async fn search(app: &App, arguments: Search) -> Result<()> {
    let collection = app.collection(&arguments.collection)?;
    if collection.search.is_none() && (arguments.matching.is_some() || arguments.typos.is_some()) {
        return Err(usage!(
            "--match and --typos need a `search` table; add [collections.{}.search] to the settings",
            collection.name
        ));
    }
    let asks_for_meaning = arguments.mode.as_ref().is_some_and(|mode| mode != "words");
    if asks_for_meaning && collection.embedding.is_none() {
        return Err(usage!(
            "--mode needs an `embedding` table; add [collections.{}.embedding] to the settings",
            collection.name
        ));
    }
    let mut search = search_api::Search::from_parameters(collection, &parameters(&arguments))?;
    for filter in &arguments.filter {
        search.add_filter(filter)?;
    }
    for fields in &arguments.sort {
        search.add_sort(fields)?;
    }
    for fields in &arguments.facet {
        search.add_facets(fields)?;
    }
    // Without Postgres, a search still answers.
    let _ = timeout(POSTGRES_PATIENCE, bypass_stale_caches(app)).await;
    let search_api::ApiResult { mut body, cache } =
        search_api::search(&app.delivery(), collection, &search).await?;
    body["cache"] = json!(cache);
    let origin = if cache == CacheStatus::Hit {
        " (from the cache)"
    } else {
        ""
    };
    let mut heading = format!("{} results", body["result_count"]);
    if let Some(corrected) = body.get("corrected_query") {
        heading += &format!(" for {corrected}");
    }
    if body["matched"] == "some" {
        heading += ", with only some of the words";
    }
    let has_text = arguments
        .query
        .as_ref()
        .is_some_and(|text| !text.trim().is_empty());
    if has_text && body["mode"] == "words" && arguments.mode.as_deref() != Some("words") {
        heading += ", by words alone";
    }
    let mut lines = vec![heading + origin];
    for document in body["results"].as_array().into_iter().flatten() {
        lines.push(if arguments.fields.is_empty() {
            line(collection, document)
        } else {
            document.to_string()
        });
        lines.extend(highlight_lines(document));
    }
    lines.extend(facet_lines(&body));
    for (field, bounds) in body["stats"].as_object().into_iter().flatten() {
        lines.push(format!(
            "{field}: from {} to {}",
            bounds["min"], bounds["max"]
        ));
    }
    if let Some(cursor) = body["next_cursor"].as_str() {
        lines.push(format!("next page: --cursor {cursor}"));
    }
    app.output.lines(&body, lines, "")
}

/// With `_`, a name keeps its meaning where the collection has a field that is called so.
fn parameters(arguments: &Search) -> Vec<(String, String)> {
    let single = [
        ("q", arguments.query.clone()),
        ("page", Some(arguments.page.to_string())),
        ("page_size", Some(arguments.page_size.to_string())),
        (
            "unstable__include_sensitive_results",
            Some(arguments.include_sensitive.to_string()),
        ),
        ("_cursor", arguments.cursor.clone()),
        ("_distinct", arguments.distinct.clone()),
        ("_facet_mode", arguments.facet_mode.clone()),
        (
            "_facet_size",
            arguments.facet_size.map(|size| size.to_string()),
        ),
        ("_highlight", Some(arguments.highlight.to_string())),
        ("_match", arguments.matching.clone()),
        ("_mode", arguments.mode.clone()),
        ("_near", arguments.near.clone()),
        ("_prefix", Some(arguments.prefix.to_string())),
        ("_typos", arguments.typos.map(|typos| typos.to_string())),
        ("_within", arguments.within.clone()),
    ];
    let repeated = [
        ("_fields", &arguments.fields),
        ("_in", &arguments.searched_fields),
        ("_stats", &arguments.stats),
        ("_where", &arguments.conditions),
    ];
    let mut parameters = Vec::new();
    for (name, value) in single {
        parameters.extend(value.map(|value| (name.to_owned(), value)));
    }
    for (name, values) in repeated {
        parameters.extend(values.iter().map(|value| (name.to_owned(), value.clone())));
    }
    parameters
}

async fn bypass_stale_caches(app: &App) -> Result<()> {
    if app.services.cache()?.is_none() {
        return Ok(());
    }
    let overdue = overdue_invalidations(&app.services.session_without_deadline().await?).await?;
    bypass_cache_of(&app.services, overdue.into_keys().collect())
}

/// With each match between asterisks.
fn highlight_lines(document: &Value) -> Vec<String> {
    const AS_TEXT: [[&str; 2]; 8] = [
        ["<mark>", "*"],
        ["</mark>", "*"],
        ["\n", " "],
        ["&lt;", "<"],
        ["&gt;", ">"],
        ["&quot;", "\""],
        ["&#39;", "'"],
        ["&amp;", "&"],
    ];
    let mut lines = Vec::new();
    for (field, fragments) in document["_highlights"].as_object().into_iter().flatten() {
        for html in fragments
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(Value::as_str)
        {
            let text = AS_TEXT
                .iter()
                .fold(html.to_owned(), |text, [from, to]| text.replace(from, to));
            lines.push(format!("    {field}: {text}"));
        }
    }
    lines
}

fn facet_lines(page: &Value) -> Vec<String> {
    let mut lines = Vec::new();
    for (field, values) in page["facets"].as_object().into_iter().flatten() {
        lines.push(format!("by {field}:"));
        for counted in values.as_array().into_iter().flatten() {
            lines.push(format!(
                "{:>9}  {}",
                counted["count"].to_string(),
                counted["value"]
            ));
        }
    }
    lines
}

pub async fn show(app: &App, collection: String, identifier: String) -> Result<()> {
    let document =
        search_api::show(&app.delivery(), app.collection(&collection)?, &identifier).await?;
    app.output
        .result(&document, serde_json::to_string_pretty(&document)?)
}

fn line(collection: &Collection, document: &Value) -> String {
    let title = collection
        .text_fields
        .iter()
        .find_map(|field| Collection::first_text(document, field))
        .unwrap_or_default();
    let title: String = title.replace('\n', " ").chars().take(70).collect();
    let designations: Vec<_> = document["unstable__sensitivity"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(Value::as_str)
        .collect();
    let designations = if designations.is_empty() {
        String::new()
    } else {
        format!("  [{}]", designations.join(", "))
    };
    let distance = document["_distance"]
        .as_f64()
        .map(|metres| format!("  ({metres:.0} m)"));
    let distance = distance.unwrap_or_default();
    format!(
        "{}  {title}{distance}{designations}",
        collection.identifier_of(document).unwrap_or_default()
    )
}
