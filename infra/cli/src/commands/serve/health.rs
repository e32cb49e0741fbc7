//! `/healthz`. It asks Postgres, the search engine and Redis one cheap question each.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use axum::extract::State;
use axum::http::StatusCode;
use freshet_shared::cache::cmd;
use freshet_shared::postgres::migrate;
use freshet_shared::runtime::Delivery;
use freshet_shared::search::Method;
use serde_json::json;
use tokio::time::timeout;

use super::Server;
use super::reply::Reply;

const PATIENCE: Duration = Duration::from_secs(2);

/// Redis does not count, since searches are answered without it.
pub async fn answer(State(server): State<Arc<Server>>) -> Reply {
    server.health.get(check(&server.delivery())).await
}

async fn check(delivery: &Delivery) -> Reply {
    let (postgres, engine, redis) = tokio::join!(
        state_of(async { migrate::check_usable(&delivery.session().await?).await }),
        state_of(ask_engine(delivery)),
        state_of(ask_redis(delivery)),
    );
    let redis = delivery.variables.get("REDIS_URL").map(|_| redis);
    let is_healthy = [postgres, engine] == ["ok"; 2];
    Reply {
        status: if is_healthy {
            StatusCode::OK
        } else {
            StatusCode::SERVICE_UNAVAILABLE
        },
        body: json!({
            "status": if is_healthy { "ok" } else { "down" },
            "postgres": postgres,
            "engine": engine,
            "redis": redis,
        }),
    }
}

/// No cause is given, because anyone may ask. `doctor` has it.
async fn state_of(check: impl Future<Output = Result<()>>) -> &'static str {
    match timeout(PATIENCE, check).await {
        Ok(Ok(())) => "ok",
        _ => "down",
    }
}

pub async fn ask_engine(delivery: &Delivery) -> Result<()> {
    let reply = delivery.engine()?.request(Method::HEAD, "", None).await?;
    // A role that may only use its indices gets 403 here, and a minimal build of Elasticsearch gives 405.
    ensure!(
        [200, 403, 405].contains(&reply.status),
        "its status is {}",
        reply.status
    );
    Ok(())
}

pub async fn ask_redis(delivery: &Delivery) -> Result<()> {
    if let Some(cache) = delivery.cache()? {
        cache.all::<String>(&[cmd("PING")]).await?;
    }
    Ok(())
}
