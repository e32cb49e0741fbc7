//! The release builds of the functions, on template.yaml, deployed to the local emulator.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

use serde_json::{Value, json};

use crate::meaning;
use crate::search::ids;
use crate::support::iam::Gate;
use crate::support::kettles::{self, KETTLES, name_of};
use crate::support::model::Model;
use crate::support::site::with_option;
use crate::support::{Fate, Proxy, Site, in_checkout, until, variable};

pub struct Stack {
    name: String,
    /// Put it before a command's arguments.
    pub flag: String,
    variables: BTreeMap<String, String>,
}

impl Stack {
    pub fn deploy(site: &mut Site, parameters: &[&str]) -> Stack {
        let endpoint = variable("AWS_ENDPOINT_URL");
        assert!(
            endpoint.starts_with("http://127.0.0.1:"),
            "these tests run only on the local emulator"
        );
        for (name, value) in [
            ("AWS_ENDPOINT_URL", &*endpoint),
            ("AWS_REGION", "us-east-1"),
            ("AWS_ACCESS_KEY_ID", "test"),
            ("AWS_SECRET_ACCESS_KEY", "test"),
        ] {
            site.set(name, value);
        }
        let name = site.name.replace('_', "-");
        let stack = Stack {
            flag: format!("--stack {name} "),
            name,
            variables: site.variables.clone(),
        };
        stack.script(
            &[
                &[
                    site.folder.path().join("freshet.toml").to_str().unwrap(),
                    "UseMockTerms=true",
                ],
                parameters,
            ]
            .concat(),
        );
        stack
    }

    fn script(&self, arguments: &[&str]) {
        let status = Command::new(in_checkout("infra/local/deploy"))
            .arg(&self.name)
            .args(arguments)
            .envs(&self.variables)
            .status();
        assert!(status.unwrap().success() || std::thread::panicking());
    }

    async fn post(&self, path: &str, target: &str, body: Value) -> Value {
        let request =
            reqwest::Client::new().post(format!("{}/{path}", self.variables["AWS_ENDPOINT_URL"]));
        let request = if target.is_empty() {
            request
        } else {
            request.header("x-amz-target", target)
        };
        request
            .header("content-type", "application/x-amz-json-1.0")
            .body(body.to_string())
            .send()
            .await
            .unwrap()
            .json()
            .await
            .unwrap()
    }

    async fn invoke(&self, function: &str, event: Value) -> Value {
        self.post(
            &format!("2015-03-31/functions/{}-{function}/invocations", self.name),
            "",
            event,
        )
        .await
    }

    /// Null if the stack has no such function.
    async fn variables_of(&self, function: &str) -> Value {
        let endpoint = &self.variables["AWS_ENDPOINT_URL"];
        let url = format!(
            "{endpoint}/2015-03-31/functions/{}-{function}/configuration",
            self.name
        );
        let configuration: Value = reqwest::get(url).await.unwrap().json().await.unwrap();
        configuration["Environment"]["Variables"].clone()
    }

    async fn search(&self) -> (Value, Value) {
        let reply = self.invoke("search-api", sample_event("search-api")).await;
        (
            serde_json::from_str(reply["body"].as_str().unwrap_or_else(|| panic!("{reply}")))
                .unwrap(),
            reply["headers"]["x-cache"].clone(),
        )
    }

    async fn send(&self, queue: &str, body: String) {
        let url = self
            .post(
                "",
                "AmazonSQS.GetQueueUrl",
                json!({"QueueName": format!("{}-{queue}", self.name)}),
            )
            .await["QueueUrl"]
            .take();
        self.post(
            "",
            "AmazonSQS.SendMessage",
            json!({"QueueUrl": url, "MessageBody": body}),
        )
        .await;
    }

    async fn set_connections(&self, changed: &[(&str, &str)]) {
        let mut values: Value = ["DATABASE_URL", "ELASTICSEARCH_URL", "REDIS_URL"]
            .into_iter()
            .map(|name| (name, &*self.variables[name]))
            .collect();
        changed
            .iter()
            .for_each(|(name, value)| values[name] = json!(value));
        let body = json!({
            "SecretId": format!("{}-connections", self.name),
            "SecretString": values.to_string(),
        });
        self.post("", "secretsmanager.PutSecretValue", body).await;
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        self.script(&["--delete"]);
    }
}

pub fn sample_event(function: &str) -> Value {
    serde_json::from_slice(
        &std::fs::read(in_checkout(&format!("tests/events/{function}.json"))).unwrap(),
    )
    .unwrap()
}

#[tokio::test]
async fn a_decision_clears_index_cache_and_cdn_while_a_refresh_is_stuck_and_each_function_keeps_to_its_policy()
 {
    let mut site = Site::with_works(600, "").await;
    let proxy = Proxy::before(&mut site).await;
    let stack = Stack::deploy(&mut site, &[]);
    let mut gates = BTreeMap::new();
    for entry in std::fs::read_dir(in_checkout("functions")).unwrap() {
        let function = entry.unwrap().file_name().into_string().unwrap();
        gates.insert(
            function.clone(),
            Gate::before(&format!("{}-{function}", stack.name)).await,
        );
    }
    site.ok(&format!("{}refresh image", stack.flag)).await;
    until("the promotion is purged", async || {
        !std::mem::take(&mut site.stand_ins.record().purges).is_empty()
    })
    .await;
    let ((page, first), (_, second)) = (stack.search().await, stack.search().await);
    assert_eq!([first, second], ["miss", "hit"]);
    let work = ids(&page).remove(0);

    proxy.decide(|body| {
        if body.lines().count() > 10 {
            Fate::Answer(429)
        } else {
            Fate::Forward
        }
    });
    let mut refresh = site.spawn(&format!("{}refresh image", stack.flag));
    until("the refresh is loading", async || {
        site.count("freshet.runs WHERE phase = 'load'").await == 1
    })
    .await;
    stack.send("moderation", "not JSON".into()).await;
    let decision = json!({
        "version": 1,
        "type": "moderate",
        "collection": "image",
        "action": "deindex",
        "identifiers": [work],
        "decided_at": chrono::Utc::now(),
    });
    stack.send("moderation", decision.to_string()).await;
    until("the work is purged", async || {
        !site.stand_ins.purged().is_empty()
    })
    .await;
    site.assert_purged(&[&work]);
    assert!(
        !site.is_in_a_cached_response(&work).await && !ids(&stack.search().await.0).contains(&work)
    );

    proxy.heal();
    assert!(refresh.wait().await.unwrap().success());
    site.assert_in_step("image").await;
    let list = format!("{}dlq list", stack.flag);
    until("the bad message alone is dead", async || {
        site.json(&list).await
            == json!([{"queue": "moderation", "body": "not JSON", "failure": null}])
    })
    .await;

    for function in gates.keys() {
        let reply = stack.invoke(function, sample_event(function)).await;
        assert!(
            reply == json!({"batchItemFailures": []}) || reply["statusCode"] == 200,
            "{function}: {reply}"
        );
    }
    let ended = "freshet.runs WHERE state = 'done'";
    until("the sample events' runs have ended", async || {
        site.count(ended).await == 5
    })
    .await;

    let mut actions = BTreeSet::new();
    for (function, gate) in &gates {
        assert!(!gate.calls().is_empty(), "{function} went past its gate");
        for (action, resource) in gate.calls() {
            assert!(
                gate.allows(&action, &resource),
                "{function} may not {action} on {resource}"
            );
            assert!(
                function == "slack-notifier" || !gates["slack-notifier"].allows(&action, &resource)
            );
            actions.insert(action);
        }
    }
    assert_eq!(
        Vec::from_iter(actions),
        [
            "s3:GetObject",
            "s3:PutObject",
            "secretsmanager:GetSecretValue",
            "sqs:ChangeMessageVisibility",
            "sqs:SendMessage"
        ]
    );
}

#[tokio::test]
async fn a_stack_from_the_release_updates_in_place_and_the_command_takes_any_profile() {
    let mut site = Site::live(200, "").await;
    let released = Command::new(in_checkout("infra/local/released"))
        .arg("template")
        .output()
        .unwrap();
    site.write(
        "released.yaml",
        &String::from_utf8(released.stdout).unwrap(),
    );
    let folder = site.folder.path().display().to_string();
    site.set("TEMPLATE", &format!("{folder}/released.yaml"));
    let stack = Stack::deploy(&mut site, &["MaxReceives=3", "EnablePool=false"]);
    let work = site.identifier(1).await;
    let decision = json!({
        "version": 1, "type": "moderate", "collection": "image", "action": "deindex",
        "identifiers": [work], "decided_at": chrono::Utc::now(),
    });
    // No function reads this queue, so the message is still there during the update.
    stack.send("moderation-dead", decision.to_string()).await;

    stack.script(&["--update"]);
    let variables = stack.variables_of("batch-indexer").await;
    assert_eq!(
        [
            &variables["FRESHET_MAX_RECEIVES"],
            &variables["FRESHET_DRAIN_SECONDS"]
        ],
        ["3", "5"]
    );
    assert_eq!(stack.variables_of("pool-refresher").await, Value::Null);

    site.write(
        "login",
        r#"{"Version": 1, "AccessKeyId": "test", "SecretAccessKey": "test"}"#,
    );
    let profiles = format!(
        "[profile program]\ncredential_process = /bin/cat {folder}/login\n\
         [profile sso]\nsso_start_url = https://login.example/start\nsso_region = us-east-1\n\
         sso_account_id = 000000000000\nsso_role_name = operator"
    );
    site.write("profiles", &profiles);
    site.variables
        .retain(|name, _| !name.contains("ACCESS_KEY"));
    site.set("AWS_CONFIG_FILE", &format!("{folder}/profiles"));
    site.set("HOME", &folder);
    site.set("AWS_PROFILE", "program");
    site.ok(&format!("{}dlq redrive", stack.flag)).await;
    until("the decision is carried out", async || {
        !site.stand_ins.purged().is_empty()
    })
    .await;
    site.assert_purged(&[&work]);
    // With no stored login it stops before it asks AWS for anything.
    site.set("AWS_PROFILE", "sso");
    site.fails(&format!("{}status", stack.flag), 1, ".aws/sso/cache")
        .await;
}

#[tokio::test]
async fn a_stack_builds_and_searches_a_collection_with_a_search_table() {
    let mut site = Site::with_shelf().await;
    site.ok("init --table goods --include brand").await;
    site.ok("migrate").await;
    let stack = Stack::deploy(&mut site, &["EnablePool=false"]);
    site.ok(&format!("{}refresh goods", stack.flag)).await;
    let variables = stack.variables_of("batch-indexer").await;
    assert_eq!(variables["FRESHET_HAS_TERMS_URL"], "false");
    let mut event = sample_event("search-api");
    event["rawPath"] = "/v1/goods/".into();
    event["rawQueryString"] = "q=coper+northlights".into();
    let reply = stack.invoke("search-api", event).await;
    let page: Value = serde_json::from_str(reply["body"].as_str().unwrap()).unwrap();
    assert_eq!(page["corrected_query"], "copper northlights");
    assert_eq!(page["results"][0]["name"], "Copper kettle");
    assert_eq!(stack.variables_of("public-search").await, Value::Null);
}

#[tokio::test]
async fn a_stack_reads_the_log_by_its_polls_and_makes_a_lost_slot_again() {
    let mut site = Site::empty().await;
    site.uses_log = true;
    site.sql(KETTLES).await;
    site.configure(&format!(
        "schema_settle_seconds = 0\n{}",
        kettles::settings("")
    ));
    site.ok("migrate").await;
    let stack = Stack::deploy(&mut site, &["EnablePool=false"]);
    site.ok(&format!("{}capture start c", stack.flag)).await;
    site.ok(&format!("{}refresh c", stack.flag)).await;
    let expires_at = chrono::Utc::now() + chrono::TimeDelta::hours(1);
    let poll = json!({"version": 1, "type": "poll", "expires_at": expires_at});

    site.sql("UPDATE t SET name = 'polled' WHERE id = 1").await;
    stack.send("moderation", poll.to_string()).await;
    until("it shows", async || name_of(&site, 1).await == "polled").await;

    site.sql("UPDATE t SET name = 'repaired' WHERE id = 2")
        .await;
    let drop_slot = "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots
        WHERE database = current_database()";
    until("the slot is free to drop", async || {
        site.session().await.script(drop_slot).await.is_ok()
    })
    .await;
    stack.send("moderation", poll.to_string()).await;
    until("it is made again", async || {
        site.count("freshet.captures WHERE gaps > 0").await == 1
    })
    .await;
    site.ok(&format!("{}sync", stack.flag)).await;
    assert_eq!(name_of(&site, 2).await, "repaired");
    site.ok(&format!("{}capture stop c", stack.flag)).await;
}

#[tokio::test]
async fn a_stack_fetches_vectors_through_its_queues_with_a_key_from_its_secret() {
    let mut site = Site::on(|name| match name {
        "ELASTICSEARCH_URL" => variable("FRESHET_TEST_NEWEST_ENGINE_URL"),
        other => variable(other),
    })
    .await;
    let model = Model::start(&mut site).await;
    site.sql("CREATE TABLE t (id int PRIMARY KEY, name text); INSERT INTO t SELECT g, 'thing ' || g % 90 FROM generate_series(1, 300) g").await;
    site.set_collection(&meaning::settings(
        "m",
        "embedding.requests_per_minute = 600",
    ));
    site.ok("migrate").await;
    site.ok("triggers install c").await;
    let stack = Stack::deploy(&mut site, &["EnablePool=false"]);
    site.variables
        .retain(|name, _| !name.starts_with("EMBEDDING_"));
    site.ok(&format!("{}refresh c", stack.flag)).await;
    assert_eq!(model.take_texts().len(), 90);

    site.sql("UPDATE t SET name = 'desk lamp' WHERE id = 7")
        .await;
    stack
        .invoke("batch-indexer", json!({"version": 1, "type": "tick"}))
        .await;
    until("the tick has the vector fetched", async || {
        !model.record().texts.is_empty()
    })
    .await;
    site.ok(&format!("{}sync", stack.flag)).await;
    assert_eq!(model.take_texts(), ["m:desk lamp"]);
    meaning::assert_vectors(&site, "m").await;
    let search = json!({"rawPath": "/v1/c/", "rawQueryString": "q=lantern", "requestContext": {"http": {"method": "GET"}}});
    let reply = stack.invoke("search-api", search).await;
    let page: Value = serde_json::from_str(reply["body"].as_str().unwrap()).unwrap();
    assert_eq!(
        (&page["mode"], &page["results"][0]["id"]),
        (&json!("both"), &json!(7))
    );
}

#[tokio::test]
async fn a_public_url_serves_only_collections_with_an_access_table_and_keeps_to_tokens() {
    let mut site = Site::with_shelf().await;
    site.set("FRESHET_SEARCH_SECRET", crate::access::SECRET);
    site.configure(
        "collections.open.table = 'goods'\ncollections.goods = { table = 'goods', text_fields = ['name'], \
         access = { origins = ['https://shop.example'], hidden_fields = ['password_hash'] } }",
    );
    site.ok("migrate").await;
    let stack = Stack::deploy(&mut site, &["EnablePool=false", "EnablePublicSearch=true"]);
    // Now only Secrets Manager has it.
    site.variables.remove("FRESHET_SEARCH_SECRET");
    site.ok(&format!("{}refresh goods", stack.flag)).await;
    let token = site
        .ok(&format!("{}token goods --filter brand_id=2", stack.flag))
        .await;
    let ask = async |function: &str, method: &str, path: &str, mut headers: Value, body: Value| {
        headers["origin"] = "https://shop.example".into();
        let context = json!({"http": {"method": method, "sourceIp": "192.0.2.1"}});
        let event = json!({"rawPath": path, "headers": headers, "body": body.to_string(), "requestContext": context});
        stack.invoke(function, event).await
    };
    let bearer = json!({"authorization": format!("Bearer {}", token.trim())});
    let signed = json!({"authorization": "AWS4-HMAC-SHA256 x", "x-freshet-token": token.trim()});
    let search = json!({"where": "price IS NULL OR price < 50", "stats": "id", "cursor": ""});
    for (function, headers) in [("public-search", &bearer), ("search-api", &signed)] {
        let reply = ask(
            function,
            "POST",
            "/v1/goods/",
            headers.clone(),
            search.clone(),
        )
        .await;
        let page: Value = serde_json::from_str(reply["body"].as_str().unwrap()).unwrap();
        assert_eq!(page["stats"]["id"], json!({"min": 4, "max": 4}), "{reply}");
        assert_eq!(
            ask(function, "GET", "/v1/goods/", json!({}), Value::Null).await["statusCode"],
            401
        );
    }
    let algolia = |name: &str| json!({"requests": [{"indexName": name}]});
    for (method, path, body, status, is_readable) in [
        ("OPTIONS", "/v1/goods/", Value::Null, 200, true),
        ("GET", "/v1/goods/1/", Value::Null, 404, true),
        ("POST", "/v1/goods/tasks/pick", Value::Null, 404, true),
        ("POST", "/1/indexes/*/queries", algolia("goods"), 200, true),
        ("POST", "/1/indexes/*/queries", algolia("open"), 404, false),
        ("GET", "/v1/open/", Value::Null, 404, false),
    ] {
        let reply = ask("public-search", method, path, bearer.clone(), body).await;
        let allowed = &reply["headers"]["access-control-allow-origin"];
        assert_eq!(
            (&reply["statusCode"], allowed.is_string()),
            (&json!(status), is_readable),
            "{path}: {reply}"
        );
        assert!(
            !reply.to_string().contains("hidden") && !reply.to_string().contains("no index behind")
        );
    }
}

#[tokio::test]
async fn a_dead_lettered_run_shows_its_cause_and_resumes_and_a_rotated_secret_is_read_again() {
    let mut site = Site::with_works(300, "").await;
    let proxy = Proxy::before(&mut site).await;
    let url = site.variables["DATABASE_URL"].clone();
    let login =
        |username| json!({"username": username, "password": "a p@ss/word?", "port": 1}).to_string();
    site.set("DATABASE_SECRET", &login("rotated_away"));
    let stack = Stack::deploy(&mut site, &["MaxReceives=2", "EnablePool=false"]);
    stack
        .set_connections(&[("DATABASE_URL", &with_option(&url, "user=not_used"))])
        .await;

    // While Postgres refuses, what comes again by itself counts as handled.
    let advance = json!({"version": 1, "type": "advance", "run": 0});
    let failed = stack.invoke("batch-indexer", advance.clone()).await;
    assert!(
        failed["errorMessage"]
            .as_str()
            .unwrap()
            .contains("rotated_away")
    );
    assert_eq!(
        stack
            .invoke("batch-indexer", json!({"version": 1, "type": "tick"}))
            .await,
        Value::Null
    );
    let drain = json!({"Records": [{"messageId": "1", "body": r#"{"version": 1, "type": "drain", "urgent": true}"#}]});
    assert_eq!(
        stack.invoke("batch-indexer", drain).await,
        json!({"batchItemFailures": []})
    );

    let rotated =
        json!({"SecretId": format!("{}-database", stack.name), "SecretString": login("postgres")});
    stack
        .post("", "secretsmanager.PutSecretValue", rotated)
        .await;
    assert_eq!(stack.invoke("batch-indexer", advance).await, Value::Null);
    site.variables.remove("DATABASE_URL");
    site.ok(&format!("{}status", stack.flag)).await;
    site.set("DATABASE_URL", &url);

    proxy.script([], || Fate::Answer(403));
    site.fails(&format!("{}refresh image", stack.flag), 1, "403")
        .await;
    assert!(
        site.ok("status")
            .await
            .contains("failed, and can be resumed: the search engine answered 403")
    );
    let list = format!("{}dlq list", stack.flag);
    until("a range is dead", async || {
        site.ok(&list).await.contains("index: ")
    })
    .await;
    proxy.heal();
    site.ok(&format!("{}dlq redrive", stack.flag)).await;
    until("the run is done", async || {
        site.count("freshet.runs WHERE state = 'done'").await == 1
    })
    .await;
    site.assert_in_step("image").await;
}
