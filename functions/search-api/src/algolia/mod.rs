//! The route of Algolia's API that its clients, and so InstantSearch, search by. It touches what a
//! search does.
//!
//! `options` reads one request of the body, and `query` makes a `Search` of it, with the conditions
//! of `filters`. `results` gives the page Algolia's form, with the help of `hits`. `facet_values`
//! serves a search in a facet.

mod facet_values;
mod filters;
mod hits;
mod options;
mod query;
mod results;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use anyhow::Result;
use freshet_shared::internal::search::MAX_ANSWER_BYTES;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::{Collection, Settings};
use freshet_shared::{not_found, usage};
use futures::future::try_join_all;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use self::options::Options;
use self::query::Query;
use crate::access::{self, Caller, Grant};
use crate::filters::Filters;
use crate::response_cache::{ApiResult, CacheStatus};
use crate::scope::{Needs, Scope};
use crate::searches;
use crate::visit::Visit;

pub(crate) const PATH: &str = "/1/indexes/*/queries";

pub(crate) const MAX_REQUESTS: usize = 50;
/// For all the requests of a body together.
const MAX_HITS: usize = 1000;
const SEARCHES_AT_ONCE: usize = 4;

#[derive(Deserialize)]
struct Body {
    requests: Vec<Map<String, Value>>,
    strategy: Option<String>,
}

pub(crate) fn is_route(path: &str) -> bool {
    path == PATH || path.eq_ignore_ascii_case("/1/indexes/%2A/queries")
}

/// Those of the body's `indexName`s that exist.
pub(crate) fn named_collections<'a>(settings: &'a Settings, body: &[u8]) -> Vec<&'a Collection> {
    let requests = serde_json::from_slice(body).map_or(Vec::new(), |body: Body| body.requests);
    let names = BTreeSet::from_iter(requests.iter().map(collection_name));
    names
        .into_iter()
        .filter_map(|name| settings.collections.get(name))
        .collect()
}

/// An index name may go on with `:sort:`.
fn collection_name(request: &Map<String, Value>) -> &str {
    let index_name = request
        .get("indexName")
        .and_then(Value::as_str)
        .unwrap_or_default();
    index_name.split(':').next().unwrap_or_default()
}

pub(crate) async fn answer(delivery: &Delivery, visit: &Visit<'_>) -> Result<ApiResult> {
    let requests = read_body(visit.request.body)?;
    let grants = admit(delivery, visit, &requests)?;
    let mut queries = Vec::new();
    for request in requests {
        let collection = &delivery.settings.collections[collection_name(&request)];
        let grant = &grants[&collection.name];
        queries.push(Query::read(collection, grant, Options::new(request)?)?);
    }
    if queries
        .iter()
        .map(|query| query.hits_per_page)
        .sum::<usize>()
        > MAX_HITS
    {
        return Err(usage!(
            "the requests ask for over {MAX_HITS} hits together; lower hitsPerPage"
        ));
    }
    let mut results = Vec::new();
    let mut bytes = 0;
    for some in queries.chunks_mut(SEARCHES_AT_ONCE) {
        for result in try_join_all(some.iter_mut().map(|query| answer_one(delivery, query))).await?
        {
            bytes += result.body.to_string().len();
            if bytes > MAX_ANSWER_BYTES {
                return Err(usage!(
                    "the answer is over the limit of {} MiB; lower hitsPerPage",
                    MAX_ANSWER_BYTES >> 20
                ));
            }
            results.push(result);
        }
    }
    let mut statuses = results.iter().map(|result| result.cache);
    let cache = statuses
        .find(|status| *status != CacheStatus::Hit)
        .unwrap_or(CacheStatus::Hit);
    let mut body = json!({});
    body["results"] = results.into_iter().map(|result| result.body).collect();
    Ok(ApiResult { body, cache })
}

fn read_body(body: &[u8]) -> Result<Vec<Map<String, Value>>> {
    let Body { requests, strategy } = serde_json::from_slice(body).map_err(|error| {
        usage!(
            "the body cannot be read ({error}); send {{\"requests\": [{{\"indexName\": \"...\"}}]}}"
        )
    })?;
    if strategy.is_some_and(|strategy| strategy != "none") {
        return Err(usage!(
            "freshet answers every request, and lacks the parameter strategy; leave it out"
        ));
    }
    if requests.len() > MAX_REQUESTS {
        return Err(usage!(
            "the body has {} requests; send at most {MAX_REQUESTS}",
            requests.len()
        ));
    }
    Ok(requests)
}

/// By collection. One refusal refuses them all.
fn admit(
    delivery: &Delivery,
    visit: &Visit<'_>,
    requests: &[Map<String, Value>],
) -> Result<BTreeMap<String, Grant>> {
    let mut counts = BTreeMap::<&str, usize>::new();
    for request in requests {
        *counts.entry(collection_name(request)).or_default() += 1;
    }
    let token = visit.algolia_token();
    let mut grants = BTreeMap::new();
    for (name, searches) in counts {
        let collection = delivery.settings.collections.get(name);
        let collection = collection.filter(|collection| visit.entrance.serves(collection));
        let collection = collection.ok_or_else(|| {
            not_found!("there is no index \"{name:.100}\"; give a collection's name as indexName")
        })?;
        let caller = Caller {
            visit,
            token: token.as_deref(),
            searches,
        };
        grants.insert(
            name.to_owned(),
            access::admit(delivery, collection, &caller)?,
        );
    }
    Ok(grants)
}

async fn answer_one(delivery: &Delivery, query: &mut Query<'_>) -> Result<ApiResult> {
    let began = Instant::now();
    if !query.search.facets.fields.is_empty() {
        let no_filters = Filters::default();
        let scope = Scope::widest(delivery, query.collection, query.grant, &no_filters);
        query.complete_facets(&scope.live_index(Needs::Fields).await?);
    }
    let ApiResult { body, cache } =
        searches::search_as(delivery, query.collection, query.grant, &query.search).await?;
    let mut body = match &query.facet_search {
        Some(facet_search) => facet_search.result(&body, &query.tags),
        None => results::of_page(query, body),
    };
    body["processingTimeMS"] = json!(began.elapsed().as_millis());
    Ok(ApiResult { body, cache })
}
