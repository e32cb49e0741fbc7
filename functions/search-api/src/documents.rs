//! Search, one document, related documents and stats. It touches the search engine and Redis.

use anyhow::Result;
use freshet_shared::document::Sensitivity;
use freshet_shared::key::KeyType;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use freshet_shared::variables::Variables;
use freshet_shared::{not_found, usage};
use serde_json::{Value, json};

use crate::filters::Filters;
use crate::highlights;
use crate::live_index::{LiveIndex, Question};
use crate::query::{Clauses, Search};
use crate::response_cache::{ApiResult, Entry};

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
    let hiding = if search.include_sensitive {
        Hiding::nothing(collection)
    } else {
        Hiding::sensitive(&delivery.variables, collection)?
    };
    let name = cache_name(collection, search, &hiding);
    let mut entry = Entry::new(delivery, collection, "search", &name);
    if !search.may_be_cached() {
        entry.bypass();
    }
    if let Some(cached) = entry.get_page(collection, None).await {
        return Ok(cached);
    }
    let question = Question {
        services: delivery,
        collection,
        alias: &hiding.alias,
        needs_fields: search.filters.needs_fields() || !search.refinement.is_empty(),
    };
    let whole = |index: &LiveIndex<'_>| search_request(index, search, &hiding);
    let without_highlights = |index: &LiveIndex<'_>| {
        let mut request = whole(index)?;
        request["highlight"]["fields"] = json!({});
        Ok(request)
    };
    let mut answer = match question.ask(&whole).await {
        Err(error) if highlights::met_a_long_text(&error) => {
            question.ask(without_highlights).await?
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

/// It is made from the settings alone, so a cached answer needs no word from the engine.
fn cache_name(collection: &Collection, search: &Search, hiding: &Hiding) -> String {
    let request = text_request(collection, search, hiding, Clauses::default());
    let filters = search.filters.cache_name();
    let refinement = search.refinement.cache_name();
    format!("{} {request}{filters}{refinement}", hiding.alias)
}

fn search_request(index: &LiveIndex<'_>, search: &Search, hiding: &Hiding) -> Result<Value> {
    let filtering = filter_clauses(index, &search.filters)?;
    let mut request = text_request(&index.collection, search, hiding, filtering);
    if let Some(sort) = request["sort"].as_array_mut() {
        sort.splice(..0, search.refinement.sort(index)?);
    }
    if search.refinement.has_facets() {
        request["aggs"] = search.refinement.aggregations(index)?;
    }
    Ok(request)
}

/// The parts of a search that need no field's type.
fn text_request(
    collection: &Collection,
    search: &Search,
    hiding: &Hiding,
    filtering: Clauses,
) -> Value {
    let mut clauses = search.clauses(collection);
    clauses.filter.extend(filtering.filter);
    clauses.must_not.extend(filtering.must_not);
    clauses.must_not.extend(hiding.must_not.clone());
    let mut request = page_request(collection, &clauses, search.page, search.page_size);
    if search.wants_highlights {
        request["highlight"] = highlights::request(collection);
    }
    request
}

/// One document, sensitive or not. It is never cached.
pub async fn show(delivery: &Delivery, collection: &Collection, identifier: &str) -> Result<Value> {
    show_filtered(delivery, collection, identifier, &Filters::default()).await
}

/// A document outside the filters is not found.
pub(crate) async fn show_filtered(
    delivery: &Delivery,
    collection: &Collection,
    identifier: &str,
    filters: &Filters,
) -> Result<Value> {
    let document = find(delivery, collection, identifier, filters).await?;
    Ok(public_form(collection, document))
}

/// Documents like one, none of them sensitive, from the cache where that has them.
pub async fn related(
    delivery: &Delivery,
    collection: &Collection,
    identifier: &str,
) -> Result<ApiResult> {
    related_filtered(delivery, collection, identifier, &Filters::default()).await
}

/// The filters apply to the results, and not to the document that they are like.
pub(crate) async fn related_filtered(
    delivery: &Delivery,
    collection: &Collection,
    identifier: &str,
    filters: &Filters,
) -> Result<ApiResult> {
    let hiding = Hiding::sensitive(&delivery.variables, collection)?;
    // The filters come first, where no identifier can imitate them.
    let name = format!("{}{} {identifier}", filters.cache_name(), hiding.alias);
    let mut entry = Entry::new(delivery, collection, "related", &name);
    if let Some(cached) = entry.get_page(collection, Some(identifier)).await {
        return Ok(cached);
    }
    let subject = find(delivery, collection, identifier, &Filters::default()).await?;
    let subject_identifier = collection.identifier_of(&subject).unwrap_or_default();
    let request = |index: &LiveIndex<'_>| {
        let mut alike = collection
            .shape
            .related_clauses(&index.collection, &subject);
        if alike.is_empty() {
            alike.push(json!({"match_none": {}}));
        }
        let is_alike = json!({"bool": {"should": alike, "minimum_should_match": 1}});
        let is_subject = json!({"term": {collection.identifier_field(): subject_identifier}});
        let mut clauses = filter_clauses(index, filters)?;
        clauses.must.push(is_alike);
        clauses.must_not.push(is_subject);
        clauses.must_not.extend(hiding.must_not.clone());
        Ok(page_request(collection, &clauses, 1, RELATED_DOCUMENTS))
    };
    let question = Question {
        alias: &hiding.alias,
        ..Question::within(delivery, collection, filters)
    };
    let mut answer = question.ask(request).await?;
    let mut page = result_page(collection, &mut answer, 1, RELATED_DOCUMENTS);
    // A hit checks the subject as it was asked for, and an invalidation names it as it is stored.
    if identifier != subject_identifier {
        page.identifiers.push(identifier.into());
    }
    page.identifiers.push(subject_identifier);
    Ok(entry.store(page.body, &page.identifiers).await)
}

/// The number of documents of each source or, with no `source_field`, of the collection.
pub async fn stats(delivery: &Delivery, collection: &Collection) -> Result<Value> {
    stats_filtered(delivery, collection, &Filters::default()).await
}

pub(crate) async fn stats_filtered(
    delivery: &Delivery,
    collection: &Collection,
    filters: &Filters,
) -> Result<Value> {
    let request = |index: &LiveIndex<'_>| {
        let mut request = json!({"size": 0, "query": {"bool": filter_clauses(index, filters)?}});
        match &collection.source_field {
            Some(source) => {
                let terms = json!({"field": index.exact_path(source), "size": 100});
                request["aggs"] = json!({"sources": {"terms": terms}});
            }
            None => request["track_total_hits"] = true.into(),
        }
        Ok(request)
    };
    let question = Question::within(delivery, collection, filters);
    let answer = question.ask(request).await?;
    if collection.source_field.is_none() {
        let count = &answer["hits"]["total"]["value"];
        return Ok(json!([{"source_name": collection.name, "media_count": count}]));
    }
    let buckets = answer["aggregations"]["sources"]["buckets"]
        .as_array()
        .into_iter()
        .flatten();
    Ok(buckets
        .map(|bucket| json!({"source_name": bucket["key"], "media_count": bucket["doc_count"]}))
        .collect())
}

pub(crate) fn filter_clauses(index: &LiveIndex<'_>, filters: &Filters) -> Result<Clauses> {
    let mut clauses = Clauses::default();
    filters.add_clauses(index, &mut clauses)?;
    Ok(clauses)
}

/// How sensitive documents are kept out of an answer. Neither way touches a score, so both give one
/// order.
struct Hiding {
    alias: String,
    must_not: Option<Value>,
}

impl Hiding {
    fn nothing(collection: &Collection) -> Self {
        Self {
            alias: collection.alias.clone(),
            must_not: None,
        }
    }

    fn sensitive(variables: &Variables, collection: &Collection) -> Result<Self> {
        if variables.flag("USE_INDEX_BASED_SENSITIVITY", true)? {
            return Ok(Self {
                alias: collection.alias.clone(),
                must_not: Some(json!({"term": {"sensitivity.any": true}})),
            });
        }
        if !collection.legacy_fields {
            return Err(usage!(
                "USE_INDEX_BASED_SENSITIVITY=false needs legacy_fields = true for {}",
                collection.name
            ));
        }
        Ok(Self {
            alias: collection.filtered_alias(),
            must_not: Some(json!({"term": {"mature": true}})),
        })
    }
}

async fn find(
    delivery: &Delivery,
    collection: &Collection,
    identifier: &str,
    filters: &Filters,
) -> Result<Value> {
    let mut spellings = vec![identifier.to_owned()];
    spellings.extend(KeyType::Uuid.canonical(identifier));
    let request = |index: &LiveIndex<'_>| {
        let mut clauses = filter_clauses(index, filters)?;
        let has_identifier = json!({"terms": {collection.identifier_field(): spellings}});
        clauses.filter.push(has_identifier);
        Ok(json!({"size": 1, "query": {"bool": clauses}}))
    };
    let question = Question::within(delivery, collection, filters);
    let mut answer = question.ask(request).await?;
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
