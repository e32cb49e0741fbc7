//! All that leads up to `sam local`, which itself needs Docker: each release build runs with exactly
//! the variables that the SAM CLI's library resolves, against a local Lambda runtime API.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Mutex};

use axum::extract::Path as Segments;
use axum::routing::{get, post};
use serde_json::{Value, json};
use tokio::process::Command;

use crate::deployed::sample_event;
use crate::support::{Site, in_checkout, in_time, serve, variable};

async fn output_of(command: &mut Command) -> String {
    let output = command.output().await.unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

async fn resolve(site: &Site) -> Value {
    let mut script = Command::new(in_checkout("infra/local/sam-local"));
    script
        .arg("variables")
        .envs(&site.variables)
        .current_dir(site.folder.path());
    // A name, as in a container, where the SDK would put a bucket before it.
    script.env("FRESHET_LOOPBACK_NAME", "localhost");
    site.write("variables.json", &output_of(&mut script).await);

    let mut library = Command::new(variable("FRESHET_TEST_SAM_PYTHON"));
    library.args(["tests/sam/resolve.py", "infra/local/template.yaml"].map(in_checkout));
    library
        .arg(site.folder.path().join("variables.json"))
        .arg("/v1/images/?q=river&page_size=2");
    serde_json::from_str(&output_of(&mut library).await).unwrap()
}

/// Returns the function's response to one event.
async fn invoke(container: &Value, event: Value) -> Value {
    let unsent = Arc::new(Mutex::new(Some(event)));
    let next = move || async move {
        let Some(event) = unsent.lock().unwrap().take() else {
            return Err(axum::http::StatusCode::GONE);
        };
        let deadline = chrono::Utc::now().timestamp_millis() + 120_000;
        let headers = [
            (
                "lambda-runtime-aws-request-id",
                uuid::Uuid::new_v4().to_string(),
            ),
            ("lambda-runtime-deadline-ms", deadline.to_string()),
        ];
        Ok((headers, event.to_string()))
    };
    let (outcomes, mut outcome) = tokio::sync::mpsc::unbounded_channel();
    let finish = move |Segments([_, kind]): Segments<[String; 2]>, body: String| async move {
        outcomes.send((kind, body)).unwrap();
    };
    let api = axum::Router::new()
        .route("/2018-06-01/runtime/invocation/next", get(next))
        .route("/2018-06-01/runtime/invocation/{id}/{kind}", post(finish));
    let url = serve(api).await;

    let variables: BTreeMap<String, String> =
        serde_json::from_value(container["variables"].clone()).unwrap();
    let mut bootstrap =
        Command::new(Path::new(container["code"].as_str().unwrap()).join("bootstrap"));
    bootstrap.env_clear().envs(variables).kill_on_drop(true);
    let _running = bootstrap
        .env("AWS_LAMBDA_RUNTIME_API", url.trim_start_matches("http://"))
        .spawn()
        .unwrap();
    let (kind, body) = in_time("the function answers", outcome.recv())
        .await
        .unwrap();
    assert_eq!(kind, "response", "{body}");
    serde_json::from_str(&body).unwrap()
}

#[tokio::test]
async fn each_function_handles_its_sample_event_with_the_variables_that_sam_resolves() {
    let site = Site::live(200, "").await;
    site.stand_ins.record().notices.clear();
    let resolved = resolve(&site).await;
    let functions = resolved["functions"].as_object().unwrap();
    assert_eq!(
        functions.len(),
        std::fs::read_dir(in_checkout("functions")).unwrap().count()
    );

    for (name, container) in functions {
        let folder = Path::new(container["code"].as_str().unwrap())
            .file_name()
            .unwrap();
        let reply = invoke(container, sample_event(folder.to_str().unwrap())).await;
        assert!(
            reply == json!({"batchItemFailures": []}) || reply["statusCode"] == 200,
            "{name}: {reply}"
        );
    }
    assert_eq!(
        site.stand_ins.record().notices,
        ["A sample notice from freshet"]
    );
    site.assert_purged(&["5d0c7c1e-3f0b-4a52-9a57-0c6f2b1d8e44"]);
    assert_eq!(site.count("freshet.runs WHERE kind = 'verify'").await, 1);

    assert_eq!(
        resolved["routes"],
        json!([{"function": "SearchApi", "path": "$default", "type": "HttpApi"}])
    );
    let reply = invoke(&functions["SearchApi"], resolved["event"].clone()).await;
    let page: Value = serde_json::from_str(reply["body"].as_str().unwrap()).unwrap();
    assert_eq!(page["results"].as_array().map(Vec::len), Some(2), "{page}");
}
