//! What the console shows. It changes nothing, and may touch every service.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use axum::extract::{Path, RawQuery, State};
use axum::http::HeaderMap;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use freshet_shared::usage;
use futures::future::join_all;
use search_api::internal::{TOKEN_HEADER, fields_for_token};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::reply::Reply;
use super::{Server, lag};
use crate::commands::{doctor, explain, status};

/// The overview is shown without the engine's count, sooner than not at all.
const COUNT_PATIENCE: Duration = Duration::from_secs(1);

/// What `freshet status --json` prints, with each collection's size and lag.
pub async fn overview(State(server): State<Arc<Server>>) -> Reply {
    let reading = async { Reply::of(read_overview(&server).await) };
    server.overview.get(reading).await
}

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
        Ok(json!({
            "takes_tokens": collection.access.is_some(),
            "path": collection.routes.path,
            "identifier_field": collection.identifier_field(),
            "text_fields": Vec::from_iter(searched),
            "fields": fields,
            "documents": count_documents(&delivery, collection).await,
        }))
    };
    Reply::of(describing.await)
}

/// The names of the collections. It needs no service, so that searches work without Postgres.
pub async fn names(State(server): State<Arc<Server>>) -> Reply {
    Reply::of(Ok(json!(server.app.services.settings.collection_names())))
}

pub async fn explanation(
    State(server): State<Arc<Server>>,
    Path(name): Path<String>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Reply {
    let explaining = async {
        let query = query.unwrap_or_default();
        let id = url::form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == "id");
        let (_, id) = id.ok_or_else(|| usage!("name the row, as in ?id=1"))?;
        let _place = server.postgres_requests.acquire().await?;
        let explanation = explain::explain(
            &server.delivery(),
            server.app.collection(&name)?,
            &id,
            search_token(&headers),
        )
        .await?;
        Ok(json!(explanation))
    };
    Reply::of(explaining.await)
}

fn search_token(headers: &HeaderMap) -> Option<&str> {
    Some(headers.get(TOKEN_HEADER)?.to_str().unwrap_or_default())
}

async fn read_overview(server: &Server) -> Result<Value> {
    let delivery = server.delivery();
    let mut overview = json!(status::read(&server.app).await?);
    let collections = Vec::from_iter(delivery.settings.collections.values());
    let counting = Vec::from_iter(
        collections
            .iter()
            .map(|collection| count_documents(&delivery, collection)),
    );
    for (collection, documents) in collections.iter().zip(join_all(counting).await) {
        let shown = &mut overview["collections"][&collection.name];
        shown["table"] = json!(collection.table);
        shown["documents"] = json!(documents);
        shown["lag"] =
            json!({"step_seconds": lag::STEP_SECONDS, "seconds": server.lag.of(&collection.name)});
    }
    Ok(overview)
}

async fn count_documents(delivery: &Delivery, collection: &Collection) -> Option<i64> {
    let engine = delivery.engine().ok()?;
    let counting = engine.count(&collection.alias, json!({"match_all": {}}));
    timeout(COUNT_PATIENCE, counting).await.ok()?.ok()?
}
