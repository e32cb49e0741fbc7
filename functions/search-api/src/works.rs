//! Search, one work, related works and stats.

use anyhow::Result;
use freshet_shared::document::Sensitivity;
use freshet_shared::key::KeyType;
use freshet_shared::runtime::Call;
use freshet_shared::settings::{Collection, Shape};
use freshet_shared::{not_found, usage};
use serde_json::{Value, json};

use crate::query::{Clauses, Search};
use crate::response_cache::{Answer, CacheStatus, Entry};

const RELATED_WORKS: usize = 10;

pub async fn search(call: &Call, collection: &Collection, search: &Search) -> Result<Answer> {
    let mut clauses = search.clauses(collection);
    let alias = if search.include_sensitive {
        collection.alias.clone()
    } else {
        hide_sensitive(call, collection, &mut clauses)?
    };
    let body = page_request(collection, &clauses, search.page, search.page_size);
    let mut entry = Entry::new(call, collection, "search", &format!("{alias} {body}"));
    if search.is_about_tasks() {
        entry.bypass();
    }
    if let Some(body) = entry.get().await {
        return Ok(Answer { body, cache: CacheStatus::Hit });
    }
    let (body, identifiers) =
        page(collection, &run(call, collection, &alias, &body).await?, search.page, search.page_size);
    Ok(entry.store(body, &identifiers).await)
}

pub async fn show(call: &Call, collection: &Collection, identifier: &str) -> Result<Value> {
    Ok(present(collection, find(call, collection, identifier).await?))
}

pub async fn related(call: &Call, collection: &Collection, identifier: &str) -> Result<Answer> {
    let mut clauses = Clauses::default();
    let alias = hide_sensitive(call, collection, &mut clauses)?;
    let mut entry = Entry::new(call, collection, "related", &format!("{alias} {identifier}"));
    if let Some(body) = entry.get().await {
        return Ok(Answer { body, cache: CacheStatus::Hit });
    }
    let subject = find(call, collection, identifier).await?;
    let identifier = collection.identifier_of(&subject).unwrap_or_default();
    clauses.must_not.push(json!({"term": {collection.identifier_field(): identifier}}));
    clauses.must.push(json!({"bool": {"should": likeness(collection, &subject), "minimum_should_match": 1}}));
    let body = page_request(collection, &clauses, 1, RELATED_WORKS);
    let (body, mut identifiers) = page(collection, &run(call, collection, &alias, &body).await?, 1, RELATED_WORKS);
    identifiers.push(identifier);
    Ok(entry.store(body, &identifiers).await)
}

pub async fn stats(call: &Call, collection: &Collection) -> Result<Value> {
    let Some(source) = &collection.source_field else {
        let answer = run(call, collection, &collection.alias, &json!({"size": 0, "track_total_hits": true})).await?;
        return Ok(json!([{"source_name": collection.name, "media_count": answer["hits"]["total"]["value"]}]));
    };
    let body =
        json!({"size": 0, "aggs": {"sources": {"terms": {"field": collection.exact_field(source), "size": 100}}}});
    let answer = run(call, collection, &collection.alias, &body).await?;
    let buckets = answer["aggregations"]["sources"]["buckets"].as_array().into_iter().flatten();
    Ok(buckets.map(|bucket| json!({"source_name": bucket["key"], "media_count": bucket["doc_count"]})).collect())
}

/// Returns the alias to search. Neither way touches a score, so both give one order.
fn hide_sensitive(call: &Call, collection: &Collection, clauses: &mut Clauses) -> Result<String> {
    if call.variables.flag("USE_INDEX_BASED_SENSITIVITY", true)? {
        clauses.must_not.push(json!({"term": {"sensitivity.any": true}}));
        return Ok(collection.alias.clone());
    }
    if !collection.legacy_fields {
        return Err(usage!("USE_INDEX_BASED_SENSITIVITY=false needs legacy_fields = true for {}", collection.name));
    }
    clauses.must_not.push(json!({"term": {"mature": true}}));
    Ok(collection.filtered_alias())
}

pub(crate) async fn run(call: &Call, collection: &Collection, alias: &str, body: &Value) -> Result<Value> {
    let answer = call.engine()?.search_current(alias, body).await?;
    answer.ok_or_else(|| not_found!("there is no index behind {alias} yet; run `freshet refresh {}`", collection.name))
}

async fn find(call: &Call, collection: &Collection, identifier: &str) -> Result<Value> {
    let spellings = [Some(identifier.to_owned()), KeyType::Uuid.canonical(identifier)];
    let query = json!({"terms": {collection.identifier_field(): spellings.iter().flatten().collect::<Vec<_>>()}});
    let mut answer = run(call, collection, &collection.alias, &json!({"size": 1, "query": query})).await?;
    answer
        .pointer_mut("/hits/hits/0/_source")
        .map(Value::take)
        .ok_or_else(|| not_found!("{} has no work {identifier:?}", collection.name))
}

/// The key breaks ties, so that the order does not depend on which shard copy answers.
fn page_request(collection: &Collection, clauses: &Clauses, page: usize, size: usize) -> Value {
    json!({"query": {"bool": clauses}, "from": (page - 1) * size, "size": size, "sort": ["_score", collection.key_field()]})
}

fn page(collection: &Collection, answer: &Value, page: usize, size: usize) -> (Value, Vec<String>) {
    let documents: Vec<&Value> =
        answer["hits"]["hits"].as_array().into_iter().flatten().map(|hit| &hit["_source"]).collect();
    let count = answer["hits"]["total"]["value"].as_u64().unwrap_or(0);
    let results: Vec<_> = documents.iter().map(|document| present(collection, (*document).clone())).collect();
    let body = json!({"result_count": count, "page_count": count.div_ceil(size as u64), "page_size": size, "page": page, "results": results});
    (body, documents.iter().filter_map(|document| collection.identifier_of(document)).collect())
}

fn present(collection: &Collection, mut document: Value) -> Value {
    let flags = Sensitivity::of(&document).unwrap_or(Sensitivity::new(false, document["mature"] == true, false));
    let designations = [
        ("sensitive_text", flags.sensitive_text),
        ("user_reported_sensitivity", flags.user_reported_sensitivity),
        ("provider_supplied_sensitivity", flags.provider_supplied_sensitivity),
    ];
    document["unstable__sensitivity"] =
        designations.iter().filter(|(_, is_set)| *is_set).map(|(name, _)| *name).collect();
    if collection.shape != Shape::Columns {
        document["id"] = document["identifier"].clone();
    }
    if let Some(fields) = document.as_object_mut() {
        // These change without an invalidation, so a cached copy would be wrong.
        fields.retain(|name, _| name != "weighted_tags" && (name != "freshet" || collection.shape == Shape::Columns));
        fields.get_mut("freshet").and_then(Value::as_object_mut).map(|ours| ours.remove("digest"));
    }
    document
}

fn likeness(collection: &Collection, subject: &Value) -> Vec<Value> {
    // The cut keeps long texts under the engine's limit on clauses, however many fields there are.
    let length = (1500 / collection.text_fields.len().max(1)).clamp(10, 300);
    let like = |field: &str| {
        Some(json!({"match": {field: subject[field].as_str()?.chars().take(length).collect::<String>()}}))
    };
    let mut clauses: Vec<Value> = match collection.shape {
        Shape::Columns => collection.text_fields.iter().filter_map(|field| like(field)).collect(),
        Shape::Openverse(_) => {
            let tags: Vec<_> =
                subject["tags"].as_array().into_iter().flatten().take(10).map(|tag| &tag["name"]).collect();
            like("title")
                .into_iter()
                .chain((!tags.is_empty()).then(|| json!({"terms": {"tags.name.keyword": tags}})))
                .collect()
        }
    };
    if clauses.is_empty() {
        let creator = subject["creator"].as_str().filter(|_| collection.shape != Shape::Columns);
        clauses
            .push(creator.map_or(json!({"match_none": {}}), |creator| json!({"term": {"creator.keyword": creator}})));
    }
    clauses
}
