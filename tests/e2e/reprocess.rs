use freshet_shared::message::Queue;
use serde_json::json;

use crate::support::{Broker, Proxy, Site};

const FEATURES: &str = "defaults.text_features = ['title', 'description']";

async fn assert_as_a_fresh_refresh(site: &Site) {
    let reprocessed = site.documents("image").await;
    let fresh = site.json("refresh image --hold").await["report"]["details"]["index"].take();
    assert!(
        site.documents(&fresh.as_str().unwrap()[site.name.len() + 1..])
            .await
            == reprocessed
    );
    site.ok("cancel image").await;
}

#[tokio::test]
async fn a_new_term_writes_only_its_works_and_no_change_fetches_nothing() {
    let mut site = Site::with_works(600, "").await;
    site.sql("UPDATE image SET title = 'A zorble', removed_from_source = false WHERE id IN (10, 300, 590)").await;
    site.ok("refresh image").await;
    site.stand_ins.record().purges.clear();
    let proxy = Proxy::before(&mut site).await;
    let works = site
        .texts("SELECT identifier FROM image WHERE title = 'A zorble'")
        .await;
    for terms in ["water running bird zorble", "water running bird"] {
        let idle = site.counts("reprocess image").await;
        assert_eq!([&idle["rows_fetched"], &idle["documents_written"]], [0, 0]);
        site.set_terms(terms);
        let dry = site.counts("reprocess image --dry-run").await;
        assert_eq!(
            (&dry["documents_written"], &dry["ranges_outdated_by_terms"]),
            (&json!(3), &idle["ranges_current"])
        );
        assert!(proxy.take_writes().is_empty());

        site.ok("reprocess image").await;
        assert_eq!(proxy.take_writes(), ["10", "300", "590"]);
        site.assert_purged(&works.iter().map(String::as_str).collect::<Vec<_>>());
        site.assert_in_step("image").await;
    }
    site.sql("UPDATE image SET title = CASE id WHEN 10 THEN (SELECT title FROM image WHERE id = 11) ELSE 'A zorble' END WHERE id IN (10, 11)").await;
    let swapped = site.counts("reprocess image").await;
    assert_eq!(
        [
            &swapped["ranges_outdated_by_rows"],
            &swapped["documents_written"]
        ],
        [1, 2]
    );
}

#[tokio::test]
async fn a_regexp_rule_goes_live_by_a_reprocess_and_a_bad_one_is_refused() {
    let site = crate::support::kettles::kettles().await;
    let add = "fingerprints add c --field name --kind regexp";
    site.fails(&format!("{add} open --value (a"), 2, "unclosed group")
        .await;
    site.fails(
        &format!("{add} huge --value (a{{999}}){{999}}"),
        2,
        "over 1 MiB",
    )
    .await;
    site.ok(&format!(r"{add} round --value (?i)^KETTLE~\d00$"))
        .await;
    site.ok(&format!("{add} first --value ~100?$")).await;

    assert_eq!(site.counts("reprocess c").await["documents_written"], 3);
    let documents = site.documents("c").await;
    let names = ["10", "100", "200"].map(|id| documents[id]["fingerprints"].to_string());
    assert_eq!(
        names,
        [r#"["first"]"#, r#"["first","round"]"#, r#"["round"]"#]
    );
    site.assert_in_step("c").await;
}

#[tokio::test]
async fn an_edit_is_found_in_the_head_of_a_long_range_and_after_it() {
    let site = Site::with_works(900, "range_rows = 5000").await;
    site.sql("UPDATE image SET removed_from_source = false; TRUNCATE api_deletedimage")
        .await;
    site.ok("refresh image").await;
    for (edited, written) in [
        ("false", 0),
        ("id = 3", 1),
        ("false", 0),
        ("id = 880", 1),
        ("false", 0),
    ] {
        let stamped = site.texts("SELECT checksum FROM freshet.stamps").await;
        assert!(
            stamped[0].starts_with("900:") && stamped[0].contains(" 500:"),
            "{stamped:?}"
        );
        site.sql(&format!("UPDATE image SET title = 'Edited' WHERE {edited}"))
            .await;
        let counts = site.counts("reprocess image").await;
        assert_eq!(
            [&counts["documents_written"], &counts["rows_fetched"]],
            [written, 900 * written]
        );
    }
    site.assert_in_step("image").await;

    // As an earlier release stamped it.
    site.sql("UPDATE freshet.stamps SET checksum = split_part(checksum, ' ', 1)")
        .await;
    assert_eq!(site.counts("reprocess image").await["rows_fetched"], 0);
}

#[tokio::test]
async fn after_any_seeded_mix_it_gives_the_documents_of_a_fresh_refresh() {
    let site = Site::with_works(400, FEATURES).await;
    site.sql("UPDATE image SET title = 'This picture is not available, number ' || id % 3 WHERE id % 10 = 0").await;
    site.ok("refresh image").await;
    let centre = site
        .json(&format!(
            "fingerprints similar image {}",
            site.identifier(10).await
        ))
        .await[0]
        .take();
    assert!(centre["similar"].as_array().unwrap().len() >= 12);
    let rules = [
        "--field title --kind substring --value not~available".to_owned(),
        "--field url --kind prefix --value https://met --provider met".to_owned(),
        "--field title --kind exact --value This~picture~is~not~available,~number~2".to_owned(),
        format!(
            "--field title --kind sha256 --value {}",
            centre["sha256"].as_str().unwrap()
        ),
        format!(
            "--field title --kind simhash --distance 8 --provider flickr --value {}",
            centre["simhash"].as_str().unwrap()
        ),
    ];
    let (mut random, mut is_added) = (fastrand::Rng::with_seed(3), [false; 5]);
    let mut toggle = async |rule: usize| {
        is_added[rule] ^= true;
        let command = if is_added[rule] {
            format!("add image r{rule} {}", rules[rule])
        } else {
            format!("remove image r{rule}")
        };
        site.ok(&format!("fingerprints {command}")).await;
    };
    for rule in [2, 3, 4, 3] {
        toggle(rule).await;
        let counts = site.counts("reprocess image").await;
        assert!(
            counts["documents_written"].as_i64() > Some(0)
                && counts["rows_fetched"] == counts["documents_written"],
            "{counts}"
        );
        assert_eq!(
            counts["ranges_by_fast_path"],
            counts["ranges_outdated_by_rules"]
        );
    }
    assert_as_a_fresh_refresh(&site).await;
    for _ in 0..5 {
        for _ in 0..3 {
            let (id, word) = (
                random.u32(1..400),
                ["river", "castle", "snow"][random.usize(..3)],
            );
            match random.u8(..5) {
                0 => site.sql(&format!("UPDATE image SET title = 'This picture is not available, number 2' WHERE id % 50 = {id} % 50")).await,
                1 => site.sql(&format!("DELETE FROM image WHERE id BETWEEN {id} AND {id} + 5")).await,
                2 => site.sql(&format!("INSERT INTO api_matureimage SELECT identifier, now() FROM image WHERE id = {id} ON CONFLICT DO NOTHING")).await,
                3 => site.set_terms(&format!("water bird {word}")),
                _ => toggle(random.usize(..5)).await,
            }
        }
        site.ok("reprocess image").await;
        assert_as_a_fresh_refresh(&site).await;
    }
    site.fails(
        "fingerprints add image bad --field titel --kind exact --value x",
        2,
        "titel",
    )
    .await;
    site.fails(
        "fingerprints add image bad --field title --kind sha256 --value abc",
        2,
        "64 hexadecimal",
    )
    .await;
}

#[tokio::test]
async fn only_outdated_features_are_redone_and_simhashes_are_reused() {
    let site = Site::with_works(300, FEATURES).await;
    site.ok("refresh image").await;
    let rows = async || {
        site.texts("SELECT DISTINCT xmin::text FROM freshet.text_features ORDER BY 1")
            .await
    };
    let before = rows().await;
    site.set_terms("water running bird castle");
    site.ok("reprocess image").await;
    assert_eq!(rows().await, before);
    assert_eq!(
        site.counts("reprocess image --force").await["simhashes_computed"],
        0
    );
    site.sql("UPDATE freshet.text_features SET simhash_version = 0; UPDATE freshet.stamps SET code_version = 0").await;
    let counts = site.counts("reprocess image").await;
    assert!(
        counts["simhashes_computed"].as_i64() > Some(300)
            && counts.get("ranges_outdated_by_code").is_some()
    );

    site.sql("UPDATE freshet.stamps SET code_version = 99")
        .await;
    site.fails("reprocess image", 1, "code version 99").await;
}

#[tokio::test]
async fn another_write_voids_a_stamp_even_one_being_made() {
    use freshet_shared::indices::stamps::{self, PendingStamp};

    let site = Site::live(300, "").await;
    let title = site.text("SELECT title FROM image WHERE id = 1").await;
    site.sql("UPDATE image SET title = 'For a while' WHERE id = 1")
        .await;
    site.ok("sync").await;
    site.ok("triggers remove image").await;
    site.sql(&format!("UPDATE image SET title = '{title}' WHERE id = 1"))
        .await;
    let counts = site.counts("reprocess image").await;
    assert_eq!(
        [
            &counts["ranges_outdated_by_other_writes"],
            &counts["documents_written"]
        ],
        [1, 1]
    );

    let session = site.session().await;
    let stamp = stamps::find(&session, 1, &Default::default())
        .await
        .unwrap()
        .unwrap();
    let draft = PendingStamp::begin(&session, 1, &stamp.range, &stamp.recipe)
        .await
        .unwrap();
    site.ok(&format!("moderate image mark {}", site.identifier(2).await))
        .await;
    draft
        .finish_with(&session, &stamp.range, &stamp.recipe, Default::default())
        .await
        .unwrap();
    assert!(
        stamps::find(&session, 1, &stamp.range)
            .await
            .unwrap()
            .unwrap()
            .void
    );
}

#[tokio::test]
async fn narrowed_runs_do_their_part_and_the_daily_check_does_the_rest() {
    let site = Site::live(600, "").await;
    let flagged = async |wanted: fn(i64, &str) -> bool| {
        for document in site
            .documents("image")
            .await
            .values()
            .filter(|document| document["title"].as_str().unwrap().starts_with("River"))
        {
            let is_wanted = wanted(
                document["id"].as_i64().unwrap(),
                document["provider"].as_str().unwrap(),
            );
            assert_eq!(
                document["sensitivity"]["sensitive_text"], is_wanted,
                "{document}"
            );
        }
    };
    site.set_terms("zorble frimple quaxle");
    site.ok("reprocess image").await;
    site.set_terms("zorble frimple river");
    site.ok("reprocess image --provider met").await;
    assert_eq!(
        site.count("(SELECT DISTINCT recipe FROM freshet.stamps) recipes")
            .await,
        1
    );
    site.ok("reprocess image --after 50 --through 350").await;
    flagged(|id, provider| provider == "met" || (51..=350).contains(&id)).await;
    site.sql("UPDATE image SET title = 'River' WHERE id = 599")
        .await;
    site.ok("sync").await;
    assert_eq!(
        site.documents("image").await["599"]["sensitivity"]["any"],
        true,
        "a sync uses the new pin"
    );

    let broker = Broker::new(&site);
    for runs in [5, 5] {
        broker
            .send(
                Queue::Terms,
                json!({"type": "reprocess", "options": {"only_if_outdated": true}}),
            )
            .await;
        broker.deliver_all().await;
        assert_eq!(site.count("freshet.runs").await, runs);
    }
    flagged(|_, _| true).await;

    site.set_terms("zorble frimple river absent");
    assert_eq!(
        site.counts("reprocess image --stamp-ahead").await["rows_fetched"],
        0
    );
    assert_eq!(site.counts("reprocess image").await["rows_fetched"], 0);
    site.set_terms("zorble frimple quaxle");
    site.ok("refresh image").await;
    site.ok("rollback image").await;
    flagged(|_, _| false).await;
}
