//! `freshet search` and `show`.

use anyhow::Result;
use freshet_shared::settings::Collection;
use search_api::CacheStatus;
use serde_json::{Value, json};

use crate::app::App;
use crate::arguments::Search;

pub async fn search(app: &App, arguments: Search) -> Result<()> {
    let collection = app.collection(&arguments.collection)?;
    let parameters = [
        ("q", arguments.query),
        ("page", arguments.page.to_string()),
        ("page_size", arguments.page_size.to_string()),
        ("unstable__include_sensitive_results", arguments.include_sensitive.to_string()),
    ];
    let search =
        search_api::Search::from_parameters(collection, &parameters.map(|(name, value)| (name.to_owned(), value)))?;
    let search_api::Answer { mut body, cache } = search_api::search(&app.call(), collection, &search).await?;
    body["cache"] = json!(cache);
    let origin = if cache == CacheStatus::Hit { " (from the cache)" } else { "" };
    let works = body["results"].as_array().into_iter().flatten().map(|work| line(collection, work));
    app.output.lines(&body, [format!("{} results{origin}", body["result_count"])].into_iter().chain(works), "")
}

pub async fn show(app: &App, collection: String, identifier: String) -> Result<()> {
    let work = search_api::show(&app.call(), app.collection(&collection)?, &identifier).await?;
    app.output.result(&work, serde_json::to_string_pretty(&work)?)
}

fn line(collection: &Collection, work: &Value) -> String {
    let title = collection.text_fields.iter().find_map(|field| work[field].as_str()).unwrap_or_default();
    let title: String = title.replace('\n', " ").chars().take(70).collect();
    let designations: Vec<_> =
        work["unstable__sensitivity"].as_array().into_iter().flatten().filter_map(Value::as_str).collect();
    let designations = if designations.is_empty() { String::new() } else { format!("  [{}]", designations.join(", ")) };
    format!("{}  {title}{designations}", collection.identifier_of(work).unwrap_or_default())
}
