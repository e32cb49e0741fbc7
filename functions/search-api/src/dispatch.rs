//! Admits a request, and gives it to the handler of its route. It touches what those do.

use std::borrow::Cow;

use anyhow::Result;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::{Collection, Settings};
use freshet_shared::{not_found, usage};
use http::{HeaderMap, HeaderValue, header};
use percent_encoding::percent_decode_str;
use serde_json::json;

use crate::access::{self, Caller, Denial, Grant};
use crate::filters::Filters;
use crate::parameters::{self, Parameters};
use crate::routes::{Request, Response, collection_at, rest_under};
use crate::scope::Scope;
use crate::visit::{Entrance, Visit};
use crate::{Search, algolia, documents, openapi, pool, searches};

/// A response, with the headers that its status calls for.
pub struct Answer {
    /// Its status and body.
    pub response: Response,
    /// Not those of CORS.
    pub headers: HeaderMap,
}

/// What a request does, for a server that guards some routes.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// It changes nothing, whatever its method.
    Reading,
    /// It picks or reviews a task of a collection that takes search tokens.
    TaskWithAccess,
    /// It may change something.
    Other,
}

/// What follows a collection's path.
enum Route<'a> {
    Search,
    Stats,
    Document(Cow<'a, str>),
    Related(Cow<'a, str>),
    Pick,
    Review(Cow<'a, str>),
}

/// As `routes::respond`, for a request with its headers.
pub async fn answer(delivery: &Delivery, visit: &Visit<'_>) -> Answer {
    let routed = match tokio::time::timeout(delivery.time_left(), route(delivery, visit)).await {
        Ok(routed) => routed,
        Err(_) => Err(anyhow::anyhow!("the request ran out of time")),
    };
    let mut headers = HeaderMap::new();
    let response = routed.unwrap_or_else(|error| {
        match error.downcast_ref() {
            Some(Denial::BadToken(_)) => {
                headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
            }
            Some(Denial::TooMany(wait)) => {
                headers.insert(header::RETRY_AFTER, (wait.as_secs() + 1).into());
            }
            _ => {}
        }
        let mut response = Response::of_error(&error);
        if algolia::is_route(visit.request.path) {
            response.body["message"] = response.body["detail"].clone();
            response.body["status"] = response.status.into();
        }
        response
    });
    Answer { response, headers }
}

/// By its method and its path alone.
pub fn purpose_of(settings: &Settings, method: &str, path: &str) -> Purpose {
    if ["GET", "HEAD"].contains(&method) || algolia::is_route(path) {
        return Purpose::Reading;
    }
    let Some(collection) = collection_at(settings, path) else {
        return Purpose::Other;
    };
    let has_access = collection.access.is_some();
    match Route::of(collection, method, path) {
        Some(Route::Search) => Purpose::Reading,
        Some(Route::Pick | Route::Review(_)) if has_access => Purpose::TaskWithAccess,
        None if method == "OPTIONS" && has_access => Purpose::Reading,
        _ => Purpose::Other,
    }
}

/// Those that a request is about, each once.
pub fn collections_of<'a>(settings: &'a Settings, request: &Request<'_>) -> Vec<&'a Collection> {
    if algolia::is_route(request.path) {
        algolia::named_collections(settings, request.body)
    } else {
        Vec::from_iter(collection_at(settings, request.path))
    }
}

impl<'a> Route<'a> {
    fn of(collection: &Collection, method: &str, path: &'a str) -> Option<Self> {
        let segments = rest_under(collection, path)?.split_terminator('/');
        let segments =
            Vec::from_iter(segments.map(|segment| percent_decode_str(segment).decode_utf8_lossy()));
        let names = Vec::from_iter(segments.iter().map(AsRef::as_ref));
        Some(match (method, names.as_slice()) {
            ("GET" | "POST", []) => Self::Search,
            ("GET", ["stats"]) => Self::Stats,
            ("GET", [_]) => Self::Document(segments[0].clone()),
            ("GET", [_, "related"]) => Self::Related(segments[0].clone()),
            ("POST", ["tasks", "pick"]) => Self::Pick,
            ("POST", ["tasks", _, "review"]) => Self::Review(segments[1].clone()),
            _ => return None,
        })
    }
}

async fn route(delivery: &Delivery, visit: &Visit<'_>) -> Result<Response> {
    let Request { method, path, .. } = *visit.request;
    let unknown = || not_found!("there is no route {method} {path}");
    // Its answer is in the headers of CORS.
    let preflight = || Response::uncached(200, json!({}));
    match method {
        "GET" if path == openapi::PATH => {
            return Ok(Response::uncached(
                200,
                openapi::describe_at(&delivery.settings, visit.entrance),
            ));
        }
        "POST" if algolia::is_route(path) => {
            return Ok(Response::of_result(algolia::answer(delivery, visit).await?));
        }
        "OPTIONS" if algolia::is_route(path) => return Ok(preflight()),
        _ => {}
    }
    let collection = collection_at(&delivery.settings, path)
        .filter(|collection| visit.entrance.serves(collection));
    let collection = collection.ok_or_else(unknown)?;
    if method == "OPTIONS" && collection.access.is_some() {
        return Ok(preflight());
    }
    let route = Route::of(collection, method, path).ok_or_else(unknown)?;
    // They would let anyone reach Postgres.
    if matches!(route, Route::Pick | Route::Review(_)) && visit.entrance == Entrance::PublicUrl {
        return Err(unknown());
    }
    let token = visit.token().filter(|_| collection.access.is_some());
    let caller = Caller {
        visit,
        token: token.as_deref(),
        searches: 1,
    };
    let mut grant = access::admit(delivery, collection, &caller)?;
    grant.freshness = visit.freshness;
    let handler = Handler {
        delivery,
        collection,
        grant: &grant,
        request: visit.request,
    };
    let mut response = handler.answer(route).await?;
    let is_for_anyone =
        collection.access.is_none() || token.is_none() && visit.entrance != Entrance::Admin;
    response.may_be_kept_by_cdn &= is_for_anyone;
    Ok(response)
}

/// A request that has been admitted.
struct Handler<'a> {
    delivery: &'a Delivery,
    collection: &'a Collection,
    grant: &'a Grant,
    request: &'a Request<'a>,
}

impl Handler<'_> {
    async fn answer(&self, route: Route<'_>) -> Result<Response> {
        let Self {
            delivery,
            collection,
            grant,
            request,
        } = *self;
        let mut parameters = parameters::of_query(request.query.as_bytes());
        let filters_in = |parameters: &Parameters| Filters::from_parameters(collection, parameters);
        // No purge can name the query string of a filtered answer.
        let for_the_cdn = |body, filters: &Filters| Response {
            may_be_kept_by_cdn: filters.is_empty(),
            ..Response::uncached(200, body)
        };
        Ok(match route {
            Route::Search => {
                if request.method == "POST" {
                    parameters.extend(parameters::of_body(request.body)?);
                }
                let search = Search::from_parameters(collection, &parameters)?;
                Response::of_result(
                    searches::search_as(delivery, collection, grant, &search).await?,
                )
            }
            Route::Stats => {
                let filters = filters_in(&parameters)?;
                for_the_cdn(documents::stats_in(&self.scope(&filters)).await?, &filters)
            }
            Route::Document(identifier) => {
                let filters = filters_in(&parameters)?;
                for_the_cdn(
                    documents::show_in(&self.scope(&filters), &identifier).await?,
                    &filters,
                )
            }
            Route::Related(identifier) => {
                let filters = filters_in(&parameters)?;
                Response::of_result(
                    documents::related_as(delivery, collection, grant, &identifier, &filters)
                        .await?,
                )
            }
            Route::Pick => {
                self.refuse_tasks_of_hidden_fields()?;
                let is_topic = |(name, _): &(String, String)| {
                    name == "topic" && collection.pool.topic_field.is_some()
                };
                let (topics, others): (Parameters, _) = parameters.into_iter().partition(is_topic);
                let topic = topics.first().map(|(_, topic)| topic.as_str());
                let task =
                    pool::pick_in(delivery, &self.scope(&filters_in(&others)?), topic).await?;
                Response::uncached(200, json!(task))
            }
            Route::Review(identifier) => {
                self.refuse_tasks_of_hidden_fields()?;
                let review = serde_json::from_slice(request.body)
                    .map_err(|error| usage!("the review cannot be read: {error}"))?;
                // A review reads only Postgres, which knows nothing of a grant.
                if grant.has_conditions() || !grant.allows_sensitive {
                    documents::find(&self.scope(&Filters::default()), &identifier).await?;
                }
                let counts = pool::review(delivery, collection, &identifier, &review).await?;
                Response::uncached(200, json!(counts))
            }
        })
    }

    fn scope<'a>(&'a self, filters: &'a Filters) -> Scope<'a> {
        Scope::widest(self.delivery, self.collection, self.grant, filters)
    }

    /// A task shows its topic, suggestions that follow from its tags, and a hash of its texts.
    fn refuse_tasks_of_hidden_fields(&self) -> Result<()> {
        let Collection {
            text_fields, pool, ..
        } = self.collection;
        let mut shown = text_fields
            .iter()
            .chain(&pool.topic_field)
            .chain([&pool.tags_field]);
        // A pool with no tags has no field for them.
        if shown.any(|field| !field.is_empty() && self.grant.hidden.reveals_any(field)) {
            let detail = "a task is made from a field that is hidden; use the admin token, or `freshet pool`";
            return Err(Denial::Forbidden(detail.into()).into());
        }
        Ok(())
    }
}
