//! Serves the routes behind a Lambda function URL. It touches only Lambda's runtime API.

use anyhow::Result;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use freshet_shared::lambda::{self, Event, LambdaState};
use serde_json::{Value, json};

use crate::routes::{self, Request};

/// Answers requests until Lambda ends the process.
pub fn serve() -> Result<()> {
    lambda::run(&|state, event| Box::pin(invoke(state, event)))
}

async fn invoke(state: &LambdaState, event: Event) -> Result<Value> {
    let text = |pointer| {
        event
            .payload
            .pointer(pointer)
            .and_then(Value::as_str)
            .unwrap_or_default()
    };
    let is_encoded = event.payload["isBase64Encoded"] == true;
    let body = if is_encoded {
        BASE64_STANDARD.decode(text("/body"))?
    } else {
        text("/body").into()
    };
    let request = Request {
        method: text("/requestContext/http/method"),
        path: text("/rawPath"),
        query: text("/rawQueryString"),
        body: &body,
    };

    let mut response = routes::respond(
        &state.delivery(crate::ACCESS, &event.context).await?,
        &request,
    )
    .await;
    if response.status >= 500 && state.secret_was_rotated().await {
        response = routes::respond(
            &state.delivery(crate::ACCESS, &event.context).await?,
            &request,
        )
        .await;
    }
    let mut headers = json!({"content-type": "application/json", "x-cache": response.cache});
    if !response.may_be_kept_by_cdn {
        headers["cache-control"] = "no-store".into();
    }
    Ok(json!({
        "statusCode": response.status,
        "headers": headers,
        "body": response.body.to_string(),
    }))
}
