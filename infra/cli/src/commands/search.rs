//! `freshet search` and `show`. It touches the search engine and Redis.

use anyhow::Result;
use freshet_shared::settings::Collection;
use freshet_shared::usage;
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
        (
            "unstable__include_sensitive_results",
            arguments.include_sensitive.to_string(),
        ),
    ];
    let mut search = search_api::Search::from_parameters(
        collection,
        &parameters.map(|(name, value)| (name.to_owned(), value)),
    )?;
    for filter in &arguments.filter {
        let (field, value) = filter
            .split_once('=')
            .ok_or_else(|| usage!("--filter is {filter:?}; write FIELD=VALUE"))?;
        let engine = app.services.engine()?;
        if !engine
            .has_searchable_field(&collection.alias, &collection.exact_field(field))
            .await?
        {
            return Err(usage!(
                "the index has no field {field:?} to filter on; for a path into JSON, add it to filter_fields and \
                 run `freshet refresh {}`",
                collection.name
            ));
        }
        search.add_filter(collection, field, value);
    }
    let search_api::ApiResult { mut body, cache } =
        search_api::search(&app.delivery(), collection, &search).await?;
    body["cache"] = json!(cache);
    let origin = if cache == CacheStatus::Hit {
        " (from the cache)"
    } else {
        ""
    };
    let documents = body["results"]
        .as_array()
        .into_iter()
        .flatten()
        .map(|document| line(collection, document));
    app.output.lines(
        &body,
        [format!("{} results{origin}", body["result_count"])]
            .into_iter()
            .chain(documents),
        "",
    )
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
    format!(
        "{}  {title}{designations}",
        collection.identifier_of(document).unwrap_or_default()
    )
}
