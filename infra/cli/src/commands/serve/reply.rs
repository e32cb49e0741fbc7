//! An answer with a JSON body. Pure, but that an unexpected error is logged.

use anyhow::Result;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use search_api::routes;
use serde_json::{Value, json};

#[derive(Clone)]
pub struct Reply {
    pub status: StatusCode,
    pub body: Value,
}

impl Reply {
    pub fn refusal(status: StatusCode, detail: &str) -> Self {
        Self {
            status,
            body: json!({"detail": detail}),
        }
    }

    /// An error gets the status that the search routes would give it.
    pub fn of(result: Result<Value>) -> Self {
        match result {
            Ok(body) => Self {
                status: StatusCode::OK,
                body,
            },
            Err(error) => routes::Response::of_error(&error).into(),
        }
    }

    /// The same, but an outage is told with its cause, as `doctor` would.
    pub fn for_the_operator(result: Result<Value>) -> Self {
        let cause = result.as_ref().err().map(|error| format!("{error:#}"));
        let mut reply = Self::of(result);
        if reply.status == StatusCode::SERVICE_UNAVAILABLE {
            reply.body["detail"] = cause.into();
        }
        reply
    }
}

impl From<routes::Response> for Reply {
    fn from(response: routes::Response) -> Self {
        Self {
            status: StatusCode::from_u16(response.status)
                .unwrap_or(StatusCode::INTERNAL_SERVER_ERROR),
            body: response.body,
        }
    }
}

impl IntoResponse for Reply {
    fn into_response(self) -> Response {
        let challenge = (self.status == StatusCode::UNAUTHORIZED)
            .then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        let body = serde_json::to_vec(&self.body).unwrap_or_default();
        (
            self.status,
            challenge,
            [(header::CONTENT_TYPE, "application/json")],
            body,
        )
            .into_response()
    }
}
