//! Searches, counts, gets and scrolls. A partial answer is an error, never a smaller result. It
//! touches only the search engine.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::limited::{AnswerSize, UNREAD_BUCKETS};
use super::server::Replication;
use super::{Engine, Method, Reply, segment};
use crate::key::KeyRange;
use crate::usage;

const SCROLL_SIZE: usize = 10_000;

/// One document in an answer. It has only the parts that the request asked for.
#[derive(Deserialize)]
pub struct Hit {
    /// The document's id.
    #[serde(rename = "_id", default)]
    pub id: String,
    /// Its JSON, as it is stored.
    #[serde(rename = "_source")]
    pub source: Option<Box<RawValue>>,
    /// Its values of the `docvalue_fields`.
    #[serde(default)]
    pub fields: BTreeMap<String, Vec<Value>>,
    /// Set where it was stored with a routing value.
    #[serde(rename = "_routing")]
    pub routing: Option<String>,
    /// Only where the search asks for it.
    #[serde(rename = "_version")]
    pub version: Option<i64>,
    error: Option<Value>,
}

impl Hit {
    /// The parsed source, or null.
    pub fn document(&self) -> Value {
        self.source
            .as_ref()
            .and_then(|source| serde_json::from_str(source.get()).ok())
            .unwrap_or_default()
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct SearchReply {
    #[serde(rename = "_scroll_id")]
    scroll_id: Option<String>,
    #[serde(rename = "_shards")]
    shards: Value,
    hits: Hits,
    docs: Vec<Hit>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Hits {
    hits: Vec<Hit>,
}

fn check_whole(shards: &Value) -> Result<()> {
    ensure!(
        shards["successful"] == shards["total"],
        "some shards of the index did not answer"
    );
    Ok(())
}

/// The documents whose `field` lies in the range. The first range also takes those that lack the
/// field.
pub fn key_range_query(field: &str, KeyRange { after, through }: &KeyRange) -> Value {
    match (after, through) {
        (None, None) => json!({"match_all": {}}),
        (None, Some(through)) => json!({"bool": {"must_not": {"range": {field: {"gt": through}}}}}),
        (Some(after), None) => json!({"range": {field: {"gt": after}}}),
        (Some(after), Some(through)) => json!({"range": {field: {"gt": after, "lte": through}}}),
    }
}

/// The documents with these ids. The engine would refuse the whole query for an empty one.
pub fn ids_query<'a>(ids: impl IntoIterator<Item = &'a String>) -> Value {
    json!({"ids": {"values": ids.into_iter().filter(|id| !id.is_empty()).collect::<Vec<_>>()}})
}

/// What can be searched behind an alias.
#[derive(Default, PartialEq)]
pub struct SearchableFields {
    /// The indices that it leads to.
    pub indices: Vec<String>,
    /// The engine's name for the type of each field, by its dotted path.
    pub types: BTreeMap<String, String>,
}

/// `None` where the index is missing. It sends a POST, which every role that may search may send.
pub async fn searchable_fields(engine: &Engine, index: &str) -> Result<Option<SearchableFields>> {
    let path = format!("{}/_field_caps?fields=*", segment(index));
    let reply = engine.request(Method::POST, &path, None).await?;
    let Some(mut answer) = reply.parse_if_found::<Value>()? else {
        return Ok(None);
    };
    let mut types = BTreeMap::new();
    for (field, by_type) in answer["fields"].as_object().into_iter().flatten() {
        for (name, capabilities) in by_type.as_object().into_iter().flatten() {
            if capabilities["searchable"] == true {
                types.insert(field.clone(), name.clone());
            }
        }
    }
    let indices = serde_json::from_value(answer["indices"].take()).unwrap_or_default();
    Ok(Some(SearchableFields { indices, types }))
}

fn search_answer(reply: &Reply) -> Result<Option<Value>> {
    if reply.has_too_many_clauses() {
        return Err(usage!(
            "the query's words times the text fields, with its conditions, are over the search engine's limit on clauses; \
             use fewer words or conditions, list fewer text_fields, or raise indices.query.bool.max_clause_count"
        ));
    }
    let of_a_value = [
        "failed to create query",
        "failed to parse date",
        "\"parse_exception\"",
    ];
    if of_a_value.iter().any(|text| reply.complains_of(text)) {
        return Err(usage!(
            "a value does not fit the type of its field ({}); correct the filter",
            reply.error()
        ));
    }
    if reply.complains_of("nested sort") {
        return Err(usage!(
            "a field of a nested table has no order; sort by another"
        ));
    }
    if reply.status >= 400 && reply.has_text("must be single valued") {
        return Err(usage!(
            "distinct names a field that has several values in some row; name one that has a single value"
        ));
    }
    reply.parse_if_found()
}

impl Reply {
    fn has_text(&self, text: &str) -> bool {
        memchr::memmem::find(&self.body, text.as_bytes()).is_some()
    }

    fn complains_of(&self, text: &str) -> bool {
        self.status == 400 && self.has_text(text)
    }
}

impl Engine {
    /// `None` where the index is missing.
    pub async fn search(&self, index: &str, body: &Value) -> Result<Option<Value>> {
        let reply = self.send_search(index, "", body, AnswerSize::Any).await?;
        search_answer(&reply)
    }

    /// Searches, but never a shard copy that lags behind the last refresh. Only such an answer
    /// may be cached.
    pub async fn search_current(&self, index: &str, body: &Value) -> Result<Option<Value>> {
        self.search_without_lag(index, body, AnswerSize::Any).await
    }

    /// Where the replication type cannot be read, it asks for the primary all the same. Only
    /// Elasticsearch refuses that, and its replicas do not lag.
    pub(super) async fn search_without_lag(
        &self,
        index: &str,
        body: &Value,
        answer_size: AnswerSize,
    ) -> Result<Option<Value>> {
        if self.replication_of(index).await != Replication::Documents {
            let preference = "&preference=_primary_first";
            let reply = self
                .send_search(index, preference, body, answer_size)
                .await?;
            if !reply.complains_of("_primary_first") {
                return search_answer(&reply);
            }
            self.remember_replication(index, Replication::Documents)
                .await;
        }
        // Each copy of a shard has a graph of its own, and so other nearest neighbours. One question
        // keeps to one copy, so that its pages agree.
        let neighbours = body.get("knn").or(body["query"].get("knn"));
        let preference = neighbours.map(|question| {
            let hash = xxhash_rust::xxh3::xxh3_64(question.to_string().as_bytes());
            format!("&preference={hash}")
        });
        let preference = preference.unwrap_or_default();
        search_answer(
            &self
                .send_search(index, &preference, body, answer_size)
                .await?,
        )
    }

    async fn send_search(
        &self,
        index: &str,
        parameters: &str,
        body: &Value,
        answer_size: AnswerSize,
    ) -> Result<Reply> {
        let mut path = format!(
            "{}/_search?allow_partial_search_results=false{parameters}",
            segment(index)
        );
        let mut aggregations = body["aggs"].as_object().into_iter().flatten();
        if aggregations.any(|(_, outer)| outer["aggs"].get(UNREAD_BUCKETS).is_some()) {
            path += &format!("&filter_path=-aggregations.*.{UNREAD_BUCKETS}");
        }
        self.request_up_to(answer_size, Method::POST, &path, Some(body))
            .await
    }

    /// The type of each field that can be searched, by its dotted path. `None` where the index is
    /// missing.
    pub async fn field_types(&self, index: &str) -> Result<Option<BTreeMap<String, String>>> {
        let fields = searchable_fields(self, index).await?;
        Ok(fields.map(|fields| fields.types))
    }

    /// `None` where the index is missing.
    pub async fn count(&self, index: &str, query: Value) -> Result<Option<i64>> {
        let reply = self
            .request(
                Method::POST,
                &format!("{}/_count", segment(index)),
                Some(&json!({"query": query})),
            )
            .await?;
        let Some(reply) = reply.parse_if_found::<Value>()? else {
            return Ok(None);
        };
        check_whole(&reply["_shards"])?;
        Ok(reply["count"].as_i64())
    }

    /// The documents that exist, as they are now, refreshed or not.
    pub async fn get(&self, index: &str, ids: &[String]) -> Result<Vec<Hit>> {
        let ids: Vec<_> = ids.iter().filter(|id| !id.is_empty()).collect();
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let path = format!(
            "{}/_mget?filter_path=docs._id,docs._source,docs.error.type",
            segment(index)
        );
        let answer: SearchReply = self
            .request(Method::POST, &path, Some(&json!({"ids": ids})))
            .await?
            .parse()?;
        if let Some(error) = answer.docs.iter().find_map(|hit| hit.error.as_ref()) {
            bail!(
                "the search engine could not read documents of {index}: {}",
                error["type"]
            );
        }
        Ok(answer
            .docs
            .into_iter()
            .filter(|hit| hit.source.is_some())
            .collect())
    }

    /// Every hit of `body`, past any result window.
    pub fn scroll<'a>(&'a self, index: &str, mut body: Value) -> Scroll<'a> {
        body["size"] = SCROLL_SIZE.into();
        body["sort"] = json!(["_doc"]);
        let path = format!("{}/_search?scroll=5m&", segment(index));
        Scroll {
            engine: self,
            next: Some(PageRequest { path, body }),
        }
    }
}

/// A search that is read a page at a time.
pub struct Scroll<'a> {
    engine: &'a Engine,
    next: Option<PageRequest>,
}

struct PageRequest {
    /// It ends where more parameters can follow.
    path: String,
    body: Value,
}

impl Scroll<'_> {
    /// `None` after the last page, which may be empty.
    pub async fn next(&mut self) -> Result<Option<Vec<Hit>>> {
        let Some(PageRequest { path, body }) = self.next.take() else {
            return Ok(None);
        };
        let mut scroll_id = body["scroll_id"].as_str().map(String::from);
        let hits = self.fetch(&path, &body, &mut scroll_id).await;
        if hits.as_ref().is_ok_and(|hits| hits.len() == SCROLL_SIZE) {
            self.next = Some(PageRequest {
                path: "_search/scroll?".into(),
                body: json!({"scroll_id": scroll_id, "scroll": "5m"}),
            });
        } else if let Some(scroll_id) = scroll_id {
            // It expires by itself if this fails.
            let handle = json!({"scroll_id": scroll_id});
            let _ = self
                .engine
                .send(Method::DELETE, "_search/scroll", handle.to_string().into())
                .await;
        }
        hits.map(Some)
    }

    /// Updates `scroll_id` even where the page is no use.
    async fn fetch(
        &self,
        path: &str,
        body: &Value,
        scroll_id: &mut Option<String>,
    ) -> Result<Vec<Hit>> {
        let path = format!(
            "{path}filter_path=_scroll_id,_shards,hits.hits._id,hits.hits._source,hits.hits.fields,\
             hits.hits._routing,hits.hits._version"
        );
        // Asking again for a later page whose reply was lost would skip it.
        let reply = match scroll_id {
            Some(_) => {
                self.engine
                    .send(Method::POST, &path, body.to_string().into())
                    .await?
            }
            None => self.engine.request(Method::POST, &path, Some(body)).await?,
        };
        let answer: SearchReply = reply.parse()?;
        *scroll_id = answer.scroll_id.or(scroll_id.take());
        check_whole(&answer.shards)?;
        Ok(answer.hits.hits)
    }

    /// Every hit that is left.
    pub async fn collect(mut self) -> Result<Vec<Hit>> {
        let mut all = Vec::new();
        while let Some(hits) = self.next().await? {
            all.extend(hits);
        }
        Ok(all)
    }
}
