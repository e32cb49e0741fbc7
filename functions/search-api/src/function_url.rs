//! Serves the routes behind a Lambda function URL. It touches only Lambda's runtime API.

use anyhow::Result;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use freshet_shared::lambda::{self, Event, LambdaState};
use freshet_shared::variables::Variables;
use http::{HeaderMap, HeaderName, HeaderValue};
use serde_json::{Value, json};

use crate::access::{Secrets, cors_headers};
use crate::dispatch;
use crate::routes::{Request, Response};
use crate::visit::{Entrance, Freshness, Visit};

/// The template sets it for the function whose URL needs no signature.
const IS_PUBLIC_VARIABLE: &str = "FRESHET_IS_PUBLIC";

/// Past this, Lambda would answer with an error of its own that says nothing of the cause.
const MAX_REPLY_BYTES: usize = 6 << 20;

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
    let request = &Request {
        method: text("/requestContext/http/method"),
        path: text("/rawPath"),
        query: text("/rawQueryString"),
        body: &body,
    };
    let delivery = state.delivery(crate::ACCESS, &event.context).await?;
    // Only now is the secret known. A short one fails every request, and so cannot go unnoticed.
    Secrets::read(&delivery.variables)?;
    let visit = Visit {
        request,
        headers: &headers_of(&event.payload),
        address: text("/requestContext/http/sourceIp").parse().ok(),
        entrance: entrance(&delivery.variables)?,
        freshness: Freshness::MayBeCached,
    };

    let mut answer = dispatch::answer(&delivery, &visit).await;
    if answer.response.status >= 500 && state.secret_was_rotated().await {
        let delivery = state.delivery(crate::ACCESS, &event.context).await?;
        answer = dispatch::answer(&delivery, &visit).await;
    }
    let mut reply = reply(&answer.response);
    answer
        .headers
        .extend(cors_headers(&delivery.settings, request, visit.headers).await);
    for name in answer.headers.keys() {
        let values = answer
            .headers
            .get_all(name)
            .iter()
            .filter_map(|value| value.to_str().ok());
        reply["headers"][name.as_str()] = Vec::from_iter(values).join(", ").into();
    }
    Ok(reply)
}

fn entrance(variables: &Variables) -> Result<Entrance> {
    let is_public = variables.flag(IS_PUBLIC_VARIABLE, false)?;
    Ok(if is_public {
        Entrance::PublicUrl
    } else {
        Entrance::Ordinary
    })
}

fn headers_of(event: &Value) -> HeaderMap {
    let header = |(name, value): (&String, &Value)| {
        let name = HeaderName::try_from(name).ok()?;
        Some((name, HeaderValue::try_from(value.as_str()?).ok()?))
    };
    event["headers"]
        .as_object()
        .into_iter()
        .flatten()
        .filter_map(header)
        .collect()
}

fn reply(response: &Response) -> Value {
    let mut headers = json!({"content-type": "application/json", "x-cache": response.cache});
    if !response.may_be_kept_by_cdn {
        headers["cache-control"] = "no-store".into();
    }
    let reply = json!({"statusCode": response.status, "headers": headers, "body": response.body.to_string()});
    if reply.to_string().len() <= MAX_REPLY_BYTES {
        return reply;
    }
    let detail = "the answer is over Lambda's limit of 6 MB; lower page_size";
    json!({
        "statusCode": 400,
        "headers": {"content-type": "application/json", "cache-control": "no-store"},
        "body": json!({"detail": detail}).to_string(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::CacheStatus;

    #[test]
    fn an_answer_that_its_escapes_take_past_the_limit_becomes_advice() {
        let status_with = |quotes| {
            let body = "\"".repeat(quotes).into();
            let response = Response {
                status: 200,
                body,
                cache: CacheStatus::Miss,
                may_be_kept_by_cdn: true,
            };
            reply(&response)["statusCode"].take()
        };
        assert_eq!([status_with(1 << 20), status_with(2 << 20)], [200, 400]);
    }
}
