//! The emulator enforces no IAM. This stands between a deployed function and the emulator, and
//! does.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use super::variable;

pub struct Gate {
    policy: Value,
    /// Each action that the function asked for, with its resource.
    calls: Mutex<BTreeSet<(String, String)>>,
}

impl Gate {
    /// Sends the function's calls through a gate that holds its role's policy as deployed.
    pub async fn before(function: &str) -> Arc<Gate> {
        let (client, emulator) = (reqwest::Client::new(), variable("AWS_ENDPOINT_URL"));
        let url = format!("{emulator}/2015-03-31/functions/{function}/configuration");
        let mut configuration: Value = client.get(&url).send().await.unwrap().json().await.unwrap();
        let role = configuration["Role"]
            .as_str()
            .unwrap()
            .rsplit('/')
            .next()
            .unwrap();
        let form = [
            ("Action", "GetRolePolicy"),
            ("Version", "2010-05-08"),
            ("RoleName", role),
            ("PolicyName", "own"),
        ];
        let reply = client
            .post(&emulator)
            .form(&form)
            .send()
            .await
            .unwrap()
            .text()
            .await
            .unwrap();
        let encoded = reply
            .split("PolicyDocument>")
            .nth(1)
            .unwrap_or_else(|| panic!("{reply}"))
            .trim_end_matches("</");
        let policy = serde_json::from_str(&decoded(encoded)).unwrap();

        let gate = Arc::new(Gate {
            policy,
            calls: Mutex::default(),
        });
        let address =
            super::serve(axum::Router::new().fallback(relay).with_state(gate.clone())).await;
        for service in ["SQS", "S3", "SECRETS_MANAGER"] {
            configuration["Environment"]["Variables"][format!("AWS_ENDPOINT_URL_{service}")] =
                json!(address);
        }
        let update = client
            .put(&url)
            .json(&json!({"Environment": configuration["Environment"]}));
        update.send().await.unwrap().error_for_status().unwrap();
        gate
    }

    pub fn calls(&self) -> BTreeSet<(String, String)> {
        self.calls.lock().unwrap().clone()
    }

    pub fn allows(&self, action: &str, resource: &str) -> bool {
        let names = |patterns: &Value, name: &str| {
            let patterns = patterns
                .as_array()
                .map_or(std::slice::from_ref(patterns), Vec::as_slice);
            let mut patterns = patterns.iter().filter_map(Value::as_str);
            patterns.any(|pattern| {
                pattern
                    .strip_suffix('*')
                    .map_or(pattern == name, |start| name.starts_with(start))
            })
        };
        self.policy["Statement"]
            .as_array()
            .unwrap()
            .iter()
            .any(|statement| {
                statement["Effect"] == "Allow"
                    && names(&statement["Action"], action)
                    && names(&statement["Resource"], resource)
            })
    }
}

fn decoded(text: &str) -> String {
    percent_encoding::percent_decode_str(text)
        .decode_utf8()
        .unwrap()
        .into()
}

fn permission_for(
    method: &Method,
    uri: &Uri,
    headers: &HeaderMap,
    body: &[u8],
) -> (String, String) {
    let Some(target) = headers.get("x-amz-target") else {
        let operation = uri
            .query()
            .and_then(|query| query.strip_prefix("x-id="))
            .unwrap_or(method.as_str());
        return (
            format!("s3:{operation}"),
            format!("arn:aws:s3:::{}", decoded(&uri.path()[1..])),
        );
    };
    let request: Value = serde_json::from_slice(body).unwrap();
    match target.to_str().unwrap().split_once('.').unwrap() {
        ("AmazonSQS", operation) => {
            let path: Vec<_> = request["QueueUrl"]
                .as_str()
                .unwrap()
                .rsplitn(3, '/')
                .collect();
            let queue = format!(
                "arn:aws:sqs:{}:{}:{}",
                variable("AWS_REGION"),
                path[1],
                path[0]
            );
            (
                format!("sqs:{}", operation.trim_end_matches("Batch")),
                queue,
            )
        }
        (service, operation) => (
            format!("{service}:{operation}"),
            request["SecretId"].as_str().unwrap().into(),
        ),
    }
}

async fn relay(
    State(gate): State<Arc<Gate>>,
    method: Method,
    uri: Uri,
    mut headers: HeaderMap,
    body: Bytes,
) -> Response {
    let (action, resource) = permission_for(&method, &uri, &headers, &body);
    gate.calls
        .lock()
        .unwrap()
        .insert((action.clone(), resource.clone()));
    if !gate.allows(&action, &resource) {
        eprintln!("denied: {action} on {resource}");
        return StatusCode::FORBIDDEN.into_response();
    }
    headers.remove("host");
    let request =
        reqwest::Client::new().request(method, format!("{}{uri}", variable("AWS_ENDPOINT_URL")));
    let reply = request.headers(headers).body(body).send().await.unwrap();
    (
        reply.status(),
        reply.headers().clone(),
        reply.bytes().await.unwrap(),
    )
        .into_response()
}
