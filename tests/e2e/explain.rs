//! `freshet explain`.

use serde_json::{Value, json};

use crate::support::Site;

async fn assert_explained(site: &Site, id: &str, is_searchable: bool, codes: &[&str]) -> Value {
    let explanation = site.json(&format!("explain goods {id}")).await;
    let reasons = explanation["reasons"].as_array().unwrap();
    let found = Vec::from_iter(reasons.iter().map(|reason| &reason["code"]));
    assert_eq!(
        json!([explanation["is_searchable"], found]),
        json!([is_searchable, codes]),
        "{explanation}"
    );
    explanation
}

#[tokio::test]
async fn it_names_each_reason_why_a_row_is_missing_hidden_or_old() {
    let mut site = Site::with_shelf().await;
    site.set(
        "SENSITIVE_TERMS_URL",
        &format!("{}/terms.txt", site.folder.path().display()),
    );
    site.write(
        "index.json",
        r#"{"mappings": {"properties": {"code": {"type": "long"}}}}"#,
    );
    site.sql("UPDATE goods SET code = NULL").await;
    site.configure(
        "collections.goods = { table = 'goods', text_fields = ['name'], filter = 'price IS NOT NULL', \
         columns = ['name', 'price', 'code'], index.definition = 'index.json' }",
    );
    site.ok("migrate").await;
    assert_explained(&site, "1", false, &["no_index"]).await;
    site.ok("refresh goods").await;
    site.sql("UPDATE goods SET price = 2 WHERE id = 1").await;
    assert_explained(&site, "1", true, &["no_triggers"]).await;
    for command in [
        "triggers install goods",
        "sync",
        "verify goods --repair",
        "sync",
    ] {
        site.ok(command).await;
    }

    let in_step = assert_explained(&site, "01", true, &["cache"]).await;
    assert!(in_step["postgres"] == in_step["index"] && in_step["index"]["price"] == 2);
    let hidden = assert_explained(&site, "2", false, &["sensitive_text"]).await;
    assert_eq!(
        hidden["reasons"][0]["text"],
        "A term of the sensitive list occurs in name."
    );
    assert_explained(&site, "4", false, &["filtered"]).await;
    for id in ["99", "-1", "';--"] {
        assert_explained(&site, id, false, &["no_row"]).await;
    }

    site.sql("UPDATE goods SET code = 'no number' WHERE id = 1; DELETE FROM goods WHERE id = 5")
        .await;
    for id in ["1", "5"] {
        let codes: &[&str] = if id == "5" {
            &["waiting", "no_row"]
        } else {
            &["waiting"]
        };
        let waiting = assert_explained(&site, id, true, codes).await;
        assert!(
            waiting["queued"][0]
                .as_str()
                .unwrap()
                .starts_with("a write, since")
        );
    }
    let printed = site.ok("explain goods 1").await;
    assert!(
        printed.contains("! code\n    Postgres: \"no number\"\n    index:    (none)"),
        "{printed}"
    );
    site.run("sync", b"").await;
    let refused = assert_explained(&site, "1", false, &["refused"]).await;
    assert!(
        refused["reasons"][0]["text"]
            .as_str()
            .unwrap()
            .contains("\"code\"")
    );

    site.ok("moderate goods mark 3").await;
    assert_explained(&site, "3", false, &["marked"]).await;
    site.ok("moderate goods deindex 2").await;
    assert_eq!(
        assert_explained(&site, "2", false, &["deindexed"]).await["postgres"],
        Value::Null
    );
    site.engine(
        "DELETE",
        &format!("{}/_doc/3?refresh=true", site.alias("goods")),
        Value::Null,
    )
    .await;
    assert_explained(&site, "3", false, &["differs", "marked"]).await;
    site.sql("ALTER TABLE goods DROP price").await;
    assert_eq!(
        site.json("explain goods 3").await["reasons"][0]["code"],
        "unreadable"
    );
}
