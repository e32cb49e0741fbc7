//! Search, one document, related documents and stats. It touches the search engine and Redis.

use anyhow::Result;
use freshet_shared::document::Sensitivity;
use freshet_shared::key::KeyType;
use freshet_shared::runtime::Delivery;
use freshet_shared::search::Engine;
use freshet_shared::settings::Collection;
use freshet_shared::variables::Variables;
use freshet_shared::{not_found, usage};
use serde_json::{Value, json};

use crate::fields::Fields;
use crate::highlights;
use crate::query::{Clauses, Search};
use crate::response_cache::{ApiResult, CacheStatus, Entry};

const RELATED_DOCUMENTS: usize = 10;

/// One page of results.
struct ResultPage {
    body: Value,
    /// Those whose invalidation must remove a cached copy of it.
    identifiers: Vec<String>,
}

/// One page of results, from the cache where that has it.
pub async fn search(
    delivery: &Delivery,
    collection: &Collection,
    search: &Search,
) -> Result<ApiResult> {
    let mut clauses = search.clauses(collection);
    let alias = if search.include_sensitive {
        collection.alias.clone()
    } else {
        hide_sensitive(&delivery.variables, collection, &mut clauses)?
    };
    let mut request = search_request(delivery, collection, search, clauses).await?;
    let mut entry = Entry::new(
        delivery,
        collection,
        "search",
        &format!("{alias} {request}"),
    );
    if !search.may_be_cached() {
        entry.bypass();
    }
    if let Some(body) = entry.get().await {
        return Ok(ApiResult {
            body,
            cache: CacheStatus::Hit,
        });
    }
    let engine = delivery.engine()?;
    let mut answer = match search_alias(&engine, collection, &alias, &request).await {
        Err(error) if highlights::met_a_long_text(&error) => {
            request["highlight"]["fields"] = json!({});
            search_alias(&engine, collection, &alias, &request).await?
        }
        other => other?,
    };
    let mut page = result_page(collection, &mut answer, search.page, search.page_size);
    if search.wants_highlights {
        let results = page.body["results"].as_array_mut().into_iter().flatten();
        for (position, result) in results.enumerate() {
            result["_highlights"] = highlights::of_hit(&answer["hits"]["hits"][position]);
        }
    }
    if search.refinement.has_facets() {
        page.body["facets"] = search.refinement.facets(&answer);
    }
    Ok(entry.store(page.body, &page.identifiers).await)
}

/// Only a search that names fields asks the engine which there are.
async fn search_request(
    delivery: &Delivery,
    collection: &Collection,
    search: &Search,
    mut clauses: Clauses,
) -> Result<Value> {
    let refinement = &search.refinement;
    let fields = if refinement.is_empty() {
        Fields::default()
    } else {
        Fields::of(delivery, collection).await?
    };
    refinement.add_clauses(collection, &fields, &mut clauses)?;
    let mut request = page_request(collection, &clauses, search.page, search.page_size);
    if let Some(sort) = request["sort"].as_array_mut() {
        sort.splice(..0, refinement.sort(collection, &fields)?);
    }
    if refinement.has_facets() {
        request["aggs"] = refinement.aggregations(collection, &fields)?;
    }
    if search.wants_highlights {
        request["highlight"] = highlights::request(collection);
    }
    Ok(request)
}

/// One document, sensitive or not. It is never cached.
pub async fn show(delivery: &Delivery, collection: &Collection, identifier: &str) -> Result<Value> {
    let document = find(&*delivery.engine()?, collection, identifier).await?;
    Ok(public_form(collection, document))
}

/// Documents like one, none of them sensitive, from the cache where that has them.
pub async fn related(
    delivery: &Delivery,
    collection: &Collection,
    identifier: &str,
) -> Result<ApiResult> {
    let mut clauses = Clauses::default();
    let alias = hide_sensitive(&delivery.variables, collection, &mut clauses)?;
    let mut entry = Entry::new(
        delivery,
        collection,
        "related",
        &format!("{alias} {identifier}"),
    );
    if let Some(body) = entry.get().await {
        return Ok(ApiResult {
            body,
            cache: CacheStatus::Hit,
        });
    }
    let engine = delivery.engine()?;
    let document = find(&engine, collection, identifier).await?;
    let identifier = collection.identifier_of(&document).unwrap_or_default();
    let mut alike = collection.shape.related_clauses(collection, &document);
    if alike.is_empty() {
        alike.push(json!({"match_none": {}}));
    }
    clauses
        .must_not
        .push(json!({"term": {collection.identifier_field(): identifier}}));
    clauses
        .must
        .push(json!({"bool": {"should": alike, "minimum_should_match": 1}}));

    let request = page_request(collection, &clauses, 1, RELATED_DOCUMENTS);
    let mut answer = search_alias(&engine, collection, &alias, &request).await?;
    let mut page = result_page(collection, &mut answer, 1, RELATED_DOCUMENTS);
    page.identifiers.push(identifier);
    Ok(entry.store(page.body, &page.identifiers).await)
}

/// The number of documents of each source or, with no `source_field`, of the collection.
pub async fn stats(delivery: &Delivery, collection: &Collection) -> Result<Value> {
    let engine = delivery.engine()?;
    let Some(source) = &collection.source_field else {
        let request = json!({"size": 0, "track_total_hits": true});
        let answer = search_alias(&engine, collection, &collection.alias, &request).await?;
        return Ok(
            json!([{"source_name": collection.name, "media_count": answer["hits"]["total"]["value"]}]),
        );
    };
    let terms = json!({"field": collection.exact_field(source), "size": 100});
    let request = json!({"size": 0, "aggs": {"sources": {"terms": terms}}});
    let answer = search_alias(&engine, collection, &collection.alias, &request).await?;
    let buckets = answer["aggregations"]["sources"]["buckets"]
        .as_array()
        .into_iter()
        .flatten();
    Ok(buckets
        .map(|bucket| json!({"source_name": bucket["key"], "media_count": bucket["doc_count"]}))
        .collect())
}

pub(crate) async fn search_alias(
    engine: &Engine,
    collection: &Collection,
    alias: &str,
    request: &Value,
) -> Result<Value> {
    let answer = engine.search_current(alias, request).await?;
    answer.ok_or_else(|| no_index(collection, alias))
}

pub(crate) fn no_index(collection: &Collection, alias: &str) -> anyhow::Error {
    not_found!(
        "there is no index behind {alias} yet; run `freshet refresh {}`",
        collection.name
    )
}

/// Returns the alias to search. Neither way touches a score, so both give one order.
fn hide_sensitive(
    variables: &Variables,
    collection: &Collection,
    clauses: &mut Clauses,
) -> Result<String> {
    if variables.flag("USE_INDEX_BASED_SENSITIVITY", true)? {
        clauses
            .must_not
            .push(json!({"term": {"sensitivity.any": true}}));
        return Ok(collection.alias.clone());
    }
    if !collection.legacy_fields {
        return Err(usage!(
            "USE_INDEX_BASED_SENSITIVITY=false needs legacy_fields = true for {}",
            collection.name
        ));
    }
    clauses.must_not.push(json!({"term": {"mature": true}}));
    Ok(collection.filtered_alias())
}

async fn find(engine: &Engine, collection: &Collection, identifier: &str) -> Result<Value> {
    let mut spellings = vec![identifier.to_owned()];
    spellings.extend(KeyType::Uuid.canonical(identifier));
    let request =
        json!({"size": 1, "query": {"terms": {collection.identifier_field(): spellings}}});
    let mut answer = search_alias(engine, collection, &collection.alias, &request).await?;
    let document = answer.pointer_mut("/hits/hits/0/_source").map(Value::take);
    document.ok_or_else(|| not_found!("{} has no document {identifier:?}", collection.name))
}

/// The key breaks ties, so that the order does not depend on which shard copy answers.
fn page_request(collection: &Collection, clauses: &Clauses, page: usize, size: usize) -> Value {
    json!({
        "query": {"bool": clauses},
        "from": (page - 1) * size,
        "size": size,
        "sort": ["_score", collection.key_field()],
    })
}

/// It takes the documents out of `answer`, since copying them would cost more than all else here.
fn result_page(
    collection: &Collection,
    answer: &mut Value,
    page: usize,
    size: usize,
) -> ResultPage {
    let count = answer["hits"]["total"]["value"].as_u64().unwrap_or(0);
    let mut results = Vec::new();
    let mut identifiers = Vec::new();
    for hit in answer["hits"]["hits"].as_array_mut().into_iter().flatten() {
        let document = hit["_source"].take();
        identifiers.extend(collection.identifier_of(&document));
        results.push(public_form(collection, document));
    }
    let mut body = json!({
        "result_count": count,
        "page_count": count.div_ceil(size as u64),
        "page_size": size,
        "page": page,
    });
    body["results"] = results.into();
    ResultPage { body, identifiers }
}

fn public_form(collection: &Collection, mut document: Value) -> Value {
    let by_mature_alone = Sensitivity::new(false, document["mature"] == true, false);
    let flags = Sensitivity::of(&document).unwrap_or(by_mature_alone);
    let designations = [
        flags.sensitive_text.then_some("sensitive_text"),
        flags
            .user_reported_sensitivity
            .then_some("user_reported_sensitivity"),
        flags
            .provider_supplied_sensitivity
            .then_some("provider_supplied_sensitivity"),
    ];
    document["unstable__sensitivity"] = designations.into_iter().flatten().collect();
    collection.shape.make_public(&mut document);

    // These two change without an invalidation, so a cached copy would be wrong.
    if let Some(fields) = document.as_object_mut() {
        fields.remove("weighted_tags");
    }
    if let Some(bookkeeping) = document.get_mut("freshet").and_then(Value::as_object_mut) {
        bookkeeping.remove("digest");
        bookkeeping.remove("paths");
    }
    document
}
