//! A model that hangs, fails, or refuses some texts.

use serde_json::json;

use super::{FURNITURE, assert_vectors, live_with, settings, site_with, vector_status};
use crate::console::{assert_problem_comes_and_goes, check_screen};
use crate::support::browser::Browser;
use crate::support::model::KEY;
use crate::support::until;

#[tokio::test]
async fn nothing_waits_for_a_hung_model_and_all_is_caught_up_unaided() {
    let (mut site, model) = live_with(
        FURNITURE,
        "[collections.d]\ntable = 't'\ntext_fields = ['name']",
    )
    .await;
    site.ok("triggers install d").await;
    site.ok("refresh d").await;
    let served = site.serve().await;
    model.record().answers_until_hung = Some(0);
    site.sql("UPDATE t SET name = 'oak chair' WHERE id = 2")
        .await;
    until("the model has the text", async || {
        model.record().hung_texts > 0
    })
    .await;
    site.sql("UPDATE t SET name = 'tin tray' WHERE id = 1; DELETE FROM t WHERE id = 3")
        .await;
    site.ok("moderate c deindex 4").await;
    for collection in ["c", "d"] {
        until("its words find it", async || {
            served.found(collection, "tray").await == Some(1)
        })
        .await;
    }
    let documents = site.documents("c").await;
    assert_eq!(Vec::from_iter(documents.keys()), ["1", "2", "5"]);
    assert!(
        documents
            .values()
            .all(|document| document["freshet"]["vector"].is_null())
    );
    for _ in 0..2 {
        let answer = served
            .request("GET", "/v1/c/?q=chair")
            .send()
            .await
            .unwrap();
        assert_eq!(answer.headers()["x-cache"], "bypass");
        assert_eq!(
            answer.json::<serde_json::Value>().await.unwrap()["mode"],
            "words"
        );
    }

    until("both are owed", async || {
        vector_status(&site).await["owed"] == 2
    })
    .await;
    assert!(
        site.ok("status")
            .await
            .contains("2 vectors are owed, the oldest since 20")
    );
    let owed = "freshet_vectors_owed{collection=\"c\"}";
    until("the metric has them", async || {
        served.metric(owed).await == Some(2.0)
    })
    .await;
    let explained = site.ok("explain c 2").await;
    assert!(
        explained.contains("waited for its vector since") && explained.contains("2 vectors"),
        "{explained}"
    );
    let browser = Browser::start().await;
    browser.open(&served.url).await;
    browser
        .until_it_shows(".figures div", "Vectors owed2")
        .await;
    check_screen(&browser, "vectors-owed").await;

    model.record().status = Some(503);
    model.record().answers_until_hung = None;
    until("it is a problem", async || {
        site.ok("status")
            .await
            .contains("PROBLEM: vectors stay owed")
    })
    .await;
    let mend = async { model.record().status = None };
    assert_problem_comes_and_goes(&browser, "Vectors stay owed", mend).await;
    browser.until_it_shows("#health", "Healthy").await;
    until("all have come", async || {
        let status = site.json("status").await["collections"]["c"].take();
        status["vectors"]["owed"] == 0
            && status["backlog"]["changes"] == 0
            && status["problems"] == json!([])
    })
    .await;
    site.sql("DELETE FROM t WHERE id = 4").await;
    assert_vectors(&site, "m").await;
    assert_eq!(served.get("/v1/c/?q=chair").await.json["mode"], "both");
}

#[tokio::test]
async fn a_refused_text_or_an_unsound_vector_costs_only_its_own_row() {
    let odd = [
        "unwanted secretword",
        "crashing secretword",
        "zeros",
        "undefined",
        "short",
    ];
    let rows = format!(
        "SELECT g, coalesce((ARRAY['{}'])[g - 10], 'thing ' || g) FROM generate_series(1, 40) g",
        odd.join("', '")
    );
    let (site, model) = site_with(&rows, "").await;
    site.ok("triggers install c").await;
    let outcome = site.run("refresh c", b"").await;
    assert_eq!(outcome.status, 0, "{}", outcome.stderr);
    let status = vector_status(&site).await;
    assert_eq!([&status["owed"], &status["refused"]], [0, 5]);
    let printed = [outcome.stderr, status.to_string(), site.ok("status").await].concat();
    assert!(
        !printed.contains("secretword") && !printed.contains(KEY),
        "{printed}"
    );
    for cause in [
        "answered 400",
        "answered 502",
        "of zeros",
        "not finite",
        "of 3 numbers",
    ] {
        assert!(printed.contains(cause), "{cause}: {printed}");
    }
    assert_eq!(
        site.count("freshet.vectors WHERE vector IS NOT NULL").await,
        35
    );
    assert!(
        site.ok("explain c 13")
            .await
            .contains("found only by its words")
    );
    assert_eq!(site.api().ids(json!({"q": "secretword"})).await, [11, 12]);

    model.record().requests.clear();
    site.ok("refresh c").await;
    site.ok("verify c").await;
    assert_eq!(model.record().requests.len(), 0);
    model.take_texts();
    model.record().takes_any_text = true;
    site.ok("reprocess c --force").await;
    assert_eq!(model.take_texts().len(), 5);
    assert_vectors(&site, "m").await;
}

#[tokio::test]
async fn a_fault_of_the_server_is_loud_and_blames_no_text() {
    let (mut site, model) = site_with(FURNITURE, "").await;
    site.set_collection(&settings("unknown", ""));
    let message = site.fails("refresh c", 1, "takes no text at all").await;
    assert!(!message.contains(KEY), "{message}");
    site.set_collection(&settings("m", ""));
    site.ok("triggers install c").await;
    site.ok("refresh c").await;

    site.sql("UPDATE t SET name = 'oak chair' WHERE id = 1")
        .await;
    let url = site.variables.remove("EMBEDDING_URL").unwrap();
    site.fails("sync", 1, "EMBEDDING_URL is not set").await;
    site.set("EMBEDDING_URL", &url);
    site.set("EMBEDDING_API_KEY", "another");
    site.fails("sync", 1, "set EMBEDDING_API_KEY").await;
    site.set("EMBEDDING_API_KEY", KEY);
    model.record().length = Some(100);
    site.fails("sync", 1, "100 numbers, where the index has 256")
        .await;
    assert_eq!(vector_status(&site).await["owed"], 1);
    assert_eq!(site.count("freshet.vectors").await, 3);
    site.ok("verify c").await;
    // Being owed excuses no other difference.
    let unseen = |cost: &str| {
        format!(
            "ALTER TABLE t DISABLE TRIGGER USER; UPDATE t SET cost = '{cost}' WHERE id = 1; ALTER TABLE t ENABLE TRIGGER USER"
        )
    };
    site.sql(&unseen("low")).await;
    site.fails("verify c", 1, "1 documents differ").await;
    site.sql(&unseen("dear")).await;

    model.record().length = None;
    model.record().scripted = vec![502, 500, 500, 429];
    model.record().requests.clear();
    site.ok("sync").await;
    let requests = model.record().requests.clone();
    assert!(
        (requests[1] - requests[0]).as_secs() >= 1,
        "it keeps to Retry-After"
    );
    assert_vectors(&site, "m").await;

    model.record().scripted = vec![429];
    model.record().pause_seconds = Some(3600);
    site.sql("UPDATE t SET name = 'tin tray' WHERE id = 1")
        .await;
    for _ in 0..2 {
        site.fails("sync", 1, "answers 429").await;
    }
}
