//! An index is written and deleted only by the installation and the collection that own it.

use serde_json::{Value, json};
use tokio::process::Command;

use super::{KETTLES, assert_healthy, go_live, kettles, live_index, name_of, settings};
use crate::support::{Site, variable};

/// Another database with the original's content, through `pg_dump`.
async fn copy_of(original: &Site) -> Site {
    let copy = Site::empty().await;
    let programs = variable("FRESHET_TEST_POSTGRES_PROGRAMS");
    let script = format!(
        "set -o pipefail; {programs}/pg_dump \"$0\" | {programs}/psql -Xq -v ON_ERROR_STOP=1 \
         \"$1\" >/dev/null"
    );
    let urls = [
        &original.variables["DATABASE_URL"],
        &copy.variables["DATABASE_URL"],
    ];
    assert!(
        Command::new("bash")
            .arg("-c")
            .arg(script)
            .args(urls)
            .status()
            .await
            .unwrap()
            .success()
    );
    copy
}

async fn owner_of(site: &Site, index: &str) -> Value {
    site.engine("GET", &format!("{index}/_mapping"), Value::Null)
        .await[index]["mappings"]["_meta"]["freshet"]
        .take()
}

#[tokio::test]
async fn a_copy_of_the_database_under_another_prefix_never_touches_the_originals_indices() {
    let site = kettles().await;
    for command in ["refresh c", "refresh c --hold"] {
        site.ok(command).await;
    }
    let (indices, documents) = (site.indices().await, site.documents("c").await);
    let copy = copy_of(&site).await;
    copy.configure(&settings(""));
    copy.sql("DELETE FROM t WHERE id <= 20").await;
    for command in [
        "sync",
        "moderate c deindex 30",
        "reprocess c",
        "verify c --repair",
        "promote c",
        "rollback c",
        "doctor",
    ] {
        copy.fails(command, 1, "belongs to another alias").await;
    }
    for command in ["cancel c", "refresh c", "refresh c", "refresh c"] {
        copy.ok(command).await;
    }
    assert_healthy(&copy).await;
    assert_eq!(
        (site.indices().await, copy.documents("c").await.len()),
        (indices.clone(), 179)
    );
    for index in &indices {
        assert_eq!(
            site.documents(&index[site.name.len() + 1..]).await,
            documents
        );
    }
    assert_healthy(&site).await;
}

#[tokio::test]
async fn an_alias_can_be_taken_over_and_the_loser_says_so() {
    let loser = kettles().await;
    let first = live_index(&loser).await;
    let winner = Site::empty().await;
    winner.sql(KETTLES).await;
    winner.configure(&settings(&format!("alias = '{}'", loser.alias("c"))));
    go_live(&winner).await;
    winner.ok("moderate c deindex 5").await;
    assert_eq!(
        loser.documents(&first[loser.name.len() + 1..]).await.len(),
        200,
        "the winner wrote the loser's index"
    );

    loser.fails("sync", 1, "taken over").await;
    loser.sql("UPDATE t SET name = 'edited' WHERE id = 1").await;
    for command in ["sync", "moderate c deindex 6", "doctor"] {
        loser.fails(command, 1, "another installation").await;
    }
    assert!(loser.ok("status").await.contains("taken over"));
    assert_eq!(
        (name_of(&loser, 1).await, name_of(&loser, 6).await),
        (json!("kettle 1"), json!("kettle 6"))
    );

    loser.ok("refresh c").await;
    assert_healthy(&loser).await;
    winner.fails("sync", 1, "taken over").await;
}

#[tokio::test]
async fn an_index_with_no_owner_is_adopted_as_it_is_and_one_with_another_is_never_deleted() {
    let site = kettles().await;
    let index = live_index(&site).await;
    let owner = json!({
        "installation": site.text("SELECT id FROM freshet.installation").await,
        "collection": "c",
    });
    assert_eq!(owner_of(&site, &index).await, owner);
    let set_meta = async |meta: Value| {
        site.engine("PUT", &format!("{index}/_mapping"), json!({"_meta": meta}))
            .await
    };
    set_meta(json!({"note": "the user's own"})).await;
    site.ok("doctor").await;
    site.sql("UPDATE t SET name = 'edited' WHERE id = 1").await;
    site.ok("sync").await;
    assert_eq!(
        (name_of(&site, 1).await, owner_of(&site, &index).await),
        (json!("edited"), owner)
    );

    set_meta(json!({"freshet": {"installation": "another", "collection": "c"}})).await;
    site.sql("UPDATE t SET name = 'again' WHERE id = 1").await;
    site.fails("sync", 1, "another installation").await;
    for _ in 0..2 {
        site.ok("refresh c").await;
    }
    assert_eq!(
        site.documents(&index[site.name.len() + 1..]).await["1"]["name"],
        "edited"
    );
}

#[tokio::test]
async fn a_renamed_collection_is_refused_until_the_user_says_what_it_is() {
    for keeps_its_alias in [false, true] {
        let site = kettles().await;
        site.ok("moderate c deindex 1").await;
        let alias = if keeps_its_alias { "c" } else { "shop" };
        site.configure(
            &settings(&format!("alias = '{}'", site.alias(alias)))
                .replace("collections.c", "collections.shop"),
        );
        site.sql("UPDATE t SET name = 'edited' WHERE id = 2").await;
        for command in ["refresh shop", "sync", "moderate shop deindex 3"] {
            site.fails(command, 1, "freshet collections rename c shop")
                .await;
        }
        site.fails("doctor", 1, "c is not in the settings (triggers: t;")
            .await;

        site.ok("collections rename c shop").await;
        if !keeps_its_alias {
            site.ok("refresh shop").await;
        }
        site.sql("UPDATE t SET name = 'edited' WHERE id = 4").await;
        for command in ["sync", "verify shop", "doctor"] {
            site.ok(command).await;
        }
        let documents = site.documents(alias).await;
        assert_eq!(
            (
                documents.len(),
                &documents["2"]["name"],
                &documents["4"]["name"]
            ),
            (198, &json!("edited"), &json!("edited"))
        );
    }
}

#[tokio::test]
async fn an_orphan_can_be_kept_for_another_settings_file_or_removed() {
    let site = kettles().await;
    site.ok("moderate c deindex 1").await;
    site.fails("collections forget c", 2, "still have the collection c")
        .await;
    site.configure("collections.shop.table = 't'");
    assert_eq!(site.json("collections list").await[0]["name"], "c");
    for command in ["collections keep c", "refresh shop", "doctor"] {
        site.ok(command).await;
    }
    assert_eq!(site.documents("shop").await.len(), 200);

    site.sql("UPDATE t SET n = 0").await;
    site.ok("collections forget c --delete-indices").await;
    assert_eq!(
        (site.json("collections list").await, site.indices().await),
        (json!([]), site.behind("shop").await)
    );
    assert_eq!(
        (
            site.count("pg_trigger WHERE tgname LIKE 'freshet:%'").await,
            site.count("freshet.changes").await
        ),
        (0, 0)
    );
}
