//! Each function can make only the calls that its `Access` declares; here each role is held to
//! exactly those.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use freshet_shared::message::{Envelope, Queue};
use freshet_shared::runtime::Access;
use freshet_shared::settings::Settings;
use search_api::routes::{Request, respond};
use serde_json::json;
use yaml_rust2::{Yaml, YamlLoader};

use crate::support::{Broker, Proxy, Site, consumer_of, in_checkout};

/// The reader drops tags, so `!GetAtt A.Arn` is the text `A.Arn` and `!If` is a list.
fn resources() -> Yaml {
    YamlLoader::load_from_str(&std::fs::read_to_string(in_checkout("template.yaml")).unwrap())
        .unwrap()[0]["Resources"]
        .clone()
}

fn name_of(queue: Queue) -> String {
    format!("{queue:?}Queue")
}

fn texts(value: &Yaml) -> Vec<&str> {
    value.as_vec().map_or_else(
        || vec![value.as_str().unwrap()],
        |list| list.iter().flat_map(texts).collect(),
    )
}

fn events(function: &Yaml) -> Vec<&Yaml> {
    function["Properties"]["Events"]
        .as_hash()
        .into_iter()
        .flat_map(|events| events.values())
        .map(|event| &event["Properties"])
        .collect()
}

#[test]
fn every_queue_has_a_dead_letter_queue_a_capped_consumer_and_time_enough() {
    let resources = resources();
    for queue in Queue::ALL {
        let (own, function) = (
            &resources[name_of(queue).as_str()]["Properties"],
            &resources[consumer_of(queue).name],
        );
        let dead = &resources[own["RedrivePolicy"]["deadLetterTargetArn"]
            .as_str()
            .unwrap()
            .trim_end_matches(".Arn")]["Properties"];
        assert_eq!(
            dead["QueueName"].as_str().unwrap(),
            format!("${{AWS::StackName}}-{}-dead", queue.name())
        );
        assert!(
            [own, dead]
                .iter()
                .all(|queue| queue["SqsManagedSseEnabled"].as_bool() == Some(true))
        );
        assert!(
            own["VisibilityTimeout"].as_i64().unwrap()
                >= 6 * function["Properties"]["Timeout"].as_i64().unwrap()
        );
        let arn = format!("{}.Arn", name_of(queue));
        let event = events(function)
            .into_iter()
            .find(|event| event["Queue"].as_str() == Some(&arn))
            .unwrap();
        assert_eq!(
            texts(&event["FunctionResponseTypes"]),
            ["ReportBatchItemFailures"]
        );
        assert!(!event["ScalingConfig"]["MaximumConcurrency"].is_badvalue());
        for input in events(function)
            .iter()
            .filter_map(|event| event["Input"].as_str())
        {
            Envelope::decode(input).unwrap();
        }
    }
}

#[test]
fn serve_has_the_schedules_of_the_stack() {
    let text = std::fs::read_to_string(in_checkout("template.yaml")).unwrap();
    let parameters = &YamlLoader::load_from_str(&text).unwrap()[0]["Parameters"];
    let mut lines = Vec::new();
    for (name, parameter) in parameters.as_hash().unwrap() {
        if let Some(job) = name.as_str().unwrap().strip_suffix("Schedule") {
            let job = job
                .replace("sCheck", "s_check")
                .replace("eClean", "e_clean")
                .to_lowercase();
            lines.push(format!(
                "schedules.{job} = {:?}",
                parameter["Default"].as_str().unwrap()
            ));
        }
    }
    assert_eq!(lines.len(), 6);
    let of_the_stack = Settings::parse(lines.join("\n").as_bytes())
        .unwrap()
        .schedules;
    assert_eq!(of_the_stack, Settings::default().schedules);
}

#[test]
fn each_role_allows_what_its_function_declares_and_no_more() {
    let resources = resources();
    let functions = Queue::ALL
        .map(consumer_of)
        .map(|consumer| (consumer.name, consumer.function.access()));
    for (name, access) in functions.into_iter().chain([
        ("SearchApi", search_api::ACCESS),
        ("PublicSearchApi", Access::NONE),
    ]) {
        let function = &resources[name]["Properties"];
        let mut wanted = BTreeSet::new();
        let mut want = |actions: &str, resource: &str| {
            wanted.extend(
                actions
                    .split(' ')
                    .map(|action| format!("{action} {resource}")),
            )
        };
        want(
            "logs:CreateLogStream logs:PutLogEvents",
            &format!("{name}Logs.Arn"),
        );
        for queue in Queue::ALL {
            let arn = format!("{}.Arn", name_of(queue));
            if consumer_of(queue).name == name {
                want(
                    "sqs:ReceiveMessage sqs:DeleteMessage sqs:GetQueueAttributes \
                     sqs:ChangeMessageVisibility",
                    &arn,
                );
            }
            if access.sends.contains(&queue) {
                want("sqs:SendMessage", &arn);
            }
        }
        if events(&resources[name])
            .iter()
            .any(|event| !event["Schedule"].is_badvalue())
        {
            want(
                "sqs:SendMessage",
                function["EventInvokeConfig"]["DestinationConfig"]["OnFailure"]["Destination"]
                    .as_str()
                    .unwrap(),
            );
        }
        if access.reads_terms {
            want("s3:GetObject", "${Bucket.Arn}/terms/*");
            want("s3:ListBucket", "Bucket.Arn");
        }
        if access.writes_terms {
            want("s3:PutObject", "${Bucket.Arn}/terms/*");
            want("s3:GetObject", "SensitiveTermsObjectArn");
        }
        let variables = &function["Environment"]["Variables"];
        if let Some(secret) = variables["FRESHET_SECRET"].as_str() {
            want("secretsmanager:GetSecretValue", secret);
        }
        if let Some(secret) = variables["FRESHET_DATABASE_SECRET"].as_str() {
            want("secretsmanager:GetSecretValue", secret);
        }
        if variables["FRESHET_SETTINGS"].is_badvalue() {
            want(
                "s3:GetObject",
                "arn:${AWS::Partition}:s3:::${SettingsBucket}/${SettingsFolder}/*",
            );
        }

        let statements =
            resources[format!("{name}Role").as_str()]["Properties"]["Policies"][0]["PolicyDocument"]["Statement"]
                .as_vec()
                .unwrap();
        let mut allowed = BTreeSet::new();
        for statement in statements.iter().map(|statement| {
            statement
                .as_vec()
                .map_or(statement, |condition| &condition[1])
        }) {
            for action in texts(&statement["Action"]) {
                allowed.extend(
                    texts(&statement["Resource"])
                        .iter()
                        .map(|resource| format!("{action} {resource}")),
                );
            }
        }
        let signs = allowed.iter().any(|grant| grant.starts_with("es:"));
        assert_eq!(
            signs,
            [
                "BatchIndexer",
                "Reprocessor",
                "PoolRefresher",
                "SearchApi",
                "PublicSearchApi"
            ]
            .contains(&name)
        );
        allowed.retain(|grant| !grant.starts_with("es:"));
        assert_eq!(allowed, wanted, "{name}");
    }
}

/// The emulator enforces no role of a search domain's, so this holds each function's real requests
/// against the template.
#[tokio::test]
async fn each_role_allows_the_requests_that_its_function_sends_to_the_search_engine() {
    let pool = "collections.image.pool = { min_per_topic = 2, min_hours_since_edit = 0 }";
    let mut site = Site::live(200, pool).await;
    let proxy = Proxy::before(&mut site).await;
    let methods = Arc::new(Mutex::new(BTreeSet::new()));
    let seen = methods.clone();
    proxy.record().before_each = Some(Arc::new(move |request| {
        let method = request.split(' ').next().unwrap().to_owned();
        seen.lock().unwrap().insert(method);
        Box::pin(async {})
    }));
    let resources = resources();
    let mut senders = BTreeSet::new();
    let mut check = |function: &'static str| {
        let role = format!("{:?}", resources[format!("{function}Role").as_str()]).to_uppercase();
        for method in std::mem::take(&mut *methods.lock().unwrap()) {
            assert!(
                role.contains(&format!("ES:ESHTTP{method}")),
                "{function} sends {method}"
            );
            senders.insert(function);
        }
    };

    let broker = Broker::new(&site);
    for (queue, mut message) in [
        (Queue::Terms, json!({"type": "refresh"})),
        (Queue::Terms, json!({"type": "refresh"})),
        (
            Queue::Terms,
            json!({"type": "reprocess", "options": {"force": true}}),
        ),
        (
            Queue::Reprocess,
            json!({"type": "verify", "options": {"repair": true}}),
        ),
        (Queue::Pool, json!({"type": "fill_pool"})),
    ] {
        // An earlier release's index names no owner, and the first writer marks it.
        let mapping = format!("{}/_mapping", site.alias("image"));
        site.engine("PUT", &mapping, json!({"_meta": {}})).await;
        site.sql("UPDATE image SET title = title || ' again' WHERE id = 1")
            .await;
        message["collection"] = "image".into();
        broker.send(queue, message).await;
        while let Some(letter) = broker.take(|_| 0) {
            broker.deliver(&letter).await.unwrap();
            check(consumer_of(letter.queue).name);
        }
    }
    let work = site.identifier(2).await;
    for (method, rest, query) in [
        (
            "GET",
            String::new(),
            "filter=source!=x&sort=id&facet=source",
        ),
        ("GET", "stats".into(), ""),
        ("GET", format!("{work}/related"), ""),
        ("POST", "tasks/pick".into(), ""),
    ] {
        let path = &format!("/v1/images/{rest}");
        let request = Request {
            method,
            path,
            query,
            body: b"",
        };
        let response = respond(&broker.call(), &request).await;
        assert!(response.status < 500, "{path}: {}", response.body);
        check("SearchApi");
    }
    let expected = ["BatchIndexer", "PoolRefresher", "Reprocessor", "SearchApi"];
    assert_eq!(senders, expected.into());
}
