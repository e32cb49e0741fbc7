//! What the console shows. It changes nothing, and may touch every service.

use std::sync::Arc;

use anyhow::Result;
use axum::extract::{Path, RawQuery, State};
use axum::http::HeaderMap;
use freshet_shared::indices::Index;
use freshet_shared::usage;
use search_api::internal::{TOKEN_HEADER, fields_for_token};
use serde_json::json;

use super::Server;
use super::reply::Reply;
use crate::commands::explain::{self, Facts, Row};
use crate::commands::{doctor, status};

const REFUSED_ROWS_PER_PAGE: i64 = 20;

pub async fn doctor(State(server): State<Arc<Server>>) -> Reply {
    let checking = async { Reply::of(Ok(json!(doctor::check_everything(&server.app).await))) };
    server.doctor.get(checking).await
}

/// What the search page must know of a collection. With a search token, it has that token's fields.
pub async fn collection(
    State(server): State<Arc<Server>>,
    Path(name): Path<String>,
    headers: HeaderMap,
) -> Reply {
    let describing = async {
        let delivery = server.delivery();
        let collection = delivery.settings.collection(&name)?;
        let searched = collection
            .text_fields
            .iter()
            .map(|name| collection.shape.searched_field(name));
        let fields = match search_token(&headers) {
            Some(token) => fields_for_token(&delivery, collection, token).await?,
            None => search_api::filterable_fields(&delivery, collection).await?,
        };
        let documents = delivery
            .engine()?
            .count(&collection.alias, json!({"match_all": {}}))
            .await?;
        Ok(json!({
        "html_fields": collection.search.as_ref().map(|search| &search.html_fields),
        "has_vectors": collection.embedding.is_some(),
        "takes_tokens": collection.access.is_some(),
            "path": collection.routes.path,
            "identifier_field": collection.identifier_field(),
            "text_fields": Vec::from_iter(searched),
            "fields": fields,
            "documents": documents, }))
    };
    Reply::for_the_operator(describing.await)
}

/// The names of the collections. It needs no service, so that searches work without Postgres.
pub async fn names(State(server): State<Arc<Server>>) -> Reply {
    Reply::of(Ok(json!(server.app.services.settings.collection_names())))
}

/// The guard has checked the admin token, as for every `POST`.
pub async fn token() -> Reply {
    Reply::of(Ok(json!({})))
}

pub async fn refused_rows(
    State(server): State<Arc<Server>>,
    Path(name): Path<String>,
    RawQuery(query): RawQuery,
) -> Reply {
    let reading = async {
        let collection = server.app.collection(&name)?;
        let after = parameter(query.as_deref(), "after");
        if after.as_ref().is_some_and(|key| key.contains('\0')) {
            return Err(usage!(
                "after holds a zero byte, as no key does; leave it out"
            ));
        }
        let _place = server.postgres_requests.acquire().await?;
        let session = server.delivery().session().await?;
        let indices = Index::targets(&session, &collection.name).await?;
        let rows =
            status::refused_rows(&session, &indices, after.as_deref(), REFUSED_ROWS_PER_PAGE);
        Ok(json!(rows.await?))
    };
    Reply::for_the_operator(reading.await)
}

/// A value that changes whenever the row's document is written. It asks only the search engine, so a
/// page may poll it.
pub async fn revision(
    State(server): State<Arc<Server>>,
    Path(name): Path<String>,
    RawQuery(query): RawQuery,
) -> Reply {
    let reading = async {
        let collection = server.app.collection(&name)?;
        let query = match row_of(query.as_deref())? {
            Row::Key(key) => json!({"ids": {"values": [key]}}),
            Row::IdentifierOrKey(id) => json!({"term": {collection.identifier_field(): id}}),
        };
        let request = json!({"size": 1, "query": query, "version": true, "_source": false});
        let answer = server
            .delivery()
            .engine()?
            .search_current(&collection.alias, &request)
            .await?;
        let hit = &answer.unwrap_or_default()["hits"]["hits"][0];
        Ok(json!(format!("{} {}", hit["_index"], hit["_version"])))
    };
    Reply::for_the_operator(reading.await)
}

/// Without the collection's problems, which the overview has.
pub async fn explanation(
    State(server): State<Arc<Server>>,
    Path(name): Path<String>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Reply {
    let explaining = async {
        let collection = server.app.collection(&name)?;
        let row = row_of(query.as_deref())?;
        let _place = server.postgres_requests.acquire().await?;
        let delivery = server.delivery();
        let facts = Facts::gather(&delivery, collection, &row).await?;
        let explanation = explain::explain(&delivery, collection, facts, search_token(&headers));
        Ok(json!(explanation.await?))
    };
    Reply::for_the_operator(explaining.await)
}

pub fn parameter(query: Option<&str>, wanted: &str) -> Option<String> {
    let mut parameters = url::form_urlencoded::parse(query?.as_bytes());
    let (_, value) = parameters.find(|(name, _)| name == wanted)?;
    Some(value.into_owned())
}

fn row_of(query: Option<&str>) -> Result<Row> {
    let by_key = parameter(query, "key").map(Row::Key);
    let row = by_key.or_else(|| parameter(query, "id").map(Row::IdentifierOrKey));
    row.ok_or_else(|| usage!("name the row, as in ?id=1 or ?key=1"))
}

fn search_token(headers: &HeaderMap) -> Option<&str> {
    Some(headers.get(TOKEN_HEADER)?.to_str().unwrap_or_default())
}
