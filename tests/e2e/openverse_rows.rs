//! Real Openverse rows against the documents that Openverse's own indexer makes of them.
//! `OPENVERSE_ROWS` names the folder that holds both; they are not part of this project.

use serde_json::{Value, json};

use crate::deployed::Stack;
use crate::support::{Site, variable};

async fn load(site: &Site, script: &str) {
    let mut psql = tokio::process::Command::new("psql");
    psql.args([
        &site.variables["DATABASE_URL"],
        "-Xq",
        "-v",
        "ON_ERROR_STOP=1",
        "-f",
        script,
    ])
    .current_dir(variable("OPENVERSE_ROWS"));
    assert!(psql.status().await.unwrap().success());
}

async fn loaded() -> Site {
    let site = Site::empty().await;
    site.configure("range_rows = 500");
    load(&site, "load.sql").await;
    site.ok("migrate").await;
    site
}

fn is_alike(one: &Value, other: &Value) -> bool {
    match (one, other) {
        (Value::Number(one), Value::Number(other)) => {
            (one.as_f64().unwrap() - other.as_f64().unwrap()).abs() < 1e-9
        }
        (Value::Array(one), Value::Array(other)) => {
            one.len() == other.len()
                && one
                    .iter()
                    .zip(other)
                    .all(|(one, other)| is_alike(one, other))
        }
        (Value::Object(one), Value::Object(other)) => {
            one.keys().eq(other.keys())
                && one
                    .values()
                    .zip(other.values())
                    .all(|(one, other)| is_alike(one, other))
        }
        _ => one == other,
    }
}

async fn assert_expected_documents(site: &Site, flags: &str) {
    for (collection, file, count) in [("image", "images", 1359), ("audio", "audio", 95)] {
        site.ok(&format!("{flags}refresh {collection}")).await;
        let mut stored = site.documents(collection).await;
        let expected = std::fs::read_to_string(format!(
            "{}/{file}.expected.ndjson",
            variable("OPENVERSE_ROWS")
        ))
        .unwrap();
        assert_eq!([stored.len(), expected.lines().count()], [count, count]);
        for wanted in expected
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap())
        {
            let mut document = stored.remove(&wanted["id"].to_string()).unwrap();
            document.as_object_mut().unwrap().remove("freshet");
            assert!(is_alike(&document, &wanted), "{document}\n{wanted}");
        }
    }
}

#[tokio::test]
async fn embedded_it_builds_the_expected_documents() {
    let site = loaded().await;
    assert_expected_documents(&site, "").await;
    println!("{}", site.ok("pool evaluate image").await);
    assert!(site.json("pool fill image").await["tasks_added"].as_i64() > Some(0));
}

#[tokio::test]
async fn on_the_stack_it_builds_the_expected_documents() {
    let mut site = loaded().await;
    let stack = Stack::deploy(&mut site, &[]);
    assert_expected_documents(&site, &stack.flag).await;
}

#[tokio::test]
async fn awkward_rows_are_all_indexed() {
    let site = loaded().await;
    load(&site, "awkward-rows.sql").await;
    let counts = site.counts("refresh image").await;
    assert_eq!(
        [
            &counts["documents"],
            &counts["refused"],
            &counts["values_left_out"]
        ],
        [1359 + 17, 0, 8]
    );
    let documents = json!(site.documents("image").await);
    let absent = [
        "900001/url",
        "900001/extension",
        "900003/tags",
        "900004/standardized_popularity",
        "900005/standardized_popularity",
        "900006/standardized_popularity",
        "900010/description",
    ];
    for path in absent {
        assert_eq!(documents.pointer(&format!("/{path}")), None, "{path}");
    }
    for (path, value) in [
        ("900002/tags", json!([{"name": "bird"}])),
        ("900007/size", json!("large")),
        ("900008/description", json!("é".repeat(2000))),
        ("900009/mature", json!(true)),
        (
            "900009/sensitivity/provider_supplied_sensitivity",
            json!(true),
        ),
        ("900009/sensitivity/user_reported_sensitivity", json!(false)),
        ("2147483647/title", json!("Last id")),
    ] {
        assert_eq!(
            documents.pointer(&format!("/{path}")),
            Some(&value),
            "{path}"
        );
    }
    let sensitive: Vec<_> = (900_001..=900_016)
        .filter(|id| documents[id.to_string()]["sensitivity"]["any"] == true)
        .collect();
    assert_eq!(sensitive, [900_002, 900_009, 900_012]);
    assert_eq!(site.counts("popularity image").await["unreadable"], 4);
    assert_eq!(
        site.count("image WHERE id > 900000 AND standardized_popularity IS NOT NULL")
            .await,
        0
    );
}

#[tokio::test]
async fn popularity_restores_every_score() {
    let site = loaded().await;
    let scores = "SELECT identifier, standardized_popularity AS score FROM image UNION ALL SELECT identifier, standardized_popularity FROM audio";
    site.sql(&format!("CREATE TABLE before AS {scores}; UPDATE image SET standardized_popularity = NULL; UPDATE audio SET standardized_popularity = NULL")).await;
    for collection in ["image", "audio"] {
        site.ok(&format!("popularity {collection}")).await;
        assert_eq!(
            site.counts(&format!("popularity {collection}")).await["changed"],
            0
        );
    }
    assert_eq!(
        site.count(&format!(
            "before JOIN ({scores}) after USING (identifier) WHERE abs(before.score - after.score) \
             < 1e-9"
        ))
        .await,
        874
    );
    let values = "SELECT provider || ' ' || val FROM (TABLE image_popularity_metrics UNION TABLE audio_popularity_metrics) metrics
                  WHERE provider IN ('flickr', 'jamendo', 'wikimedia') ORDER BY 1";
    assert_eq!(
        site.texts(values).await,
        ["flickr 254", "jamendo 53734", "wikimedia 1"]
    );
}
