use std::time::Duration;

use freshet_shared::message::Queue;
use serde_json::json;

use crate::support::site::with_option;
use crate::support::{Broker, Site, until};

const WRONG: &str = "image WHERE provider = 'flickr' AND standardized_popularity IS DISTINCT FROM standardized_image_popularity(provider, meta_data)";

async fn unscored(rows: u32, settings: &str) -> Site {
    let site = Site::with_works(rows, settings).await;
    site.sql("UPDATE image SET standardized_popularity = NULL, provider = 'flickr', meta_data = jsonb_build_object('views', id)").await;
    site.ok("popularity image --setup").await;
    site
}

#[tokio::test]
async fn the_merged_histograms_give_percentile_disc_for_any_values() {
    let site = Site::with_works(1, "").await;
    let mut random = fastrand::Rng::with_seed(5);
    for provider in 0..60 {
        let (percentile, spread) = (
            f64::from(random.u8(1..=100)) / 100.0,
            [1, 3, 1000][provider % 3],
        );
        let values: Vec<_> = (0..random.usize(1..70))
            .map(|_| f64::from(random.u32(..=spread)) / [1.0, 8.0][provider % 2])
            .collect();
        site.sql(&format!(
            "INSERT INTO image_popularity_metrics VALUES ('p''{provider}', 'n', {percentile});
             INSERT INTO image (id, license, provider, meta_data)
             SELECT place * 100 + {provider}, 'by', 'p''{provider}', jsonb_build_object('n', CASE WHEN place % 2 = 0 THEN to_jsonb(value) ELSE to_jsonb(value::text) END)
             FROM unnest(ARRAY{values:?}) WITH ORDINALITY v (value, place)"
        ))
        .await;
    }
    let broker = Broker::new(&site);
    broker
        .send(
            Queue::Popularity,
            json!({"type": "popularity", "collection": "image"}),
        )
        .await;
    while let Some(letter) = broker.take(|waiting| random.usize(..waiting)) {
        tokio::try_join!(broker.deliver(&letter), broker.deliver(&letter)).unwrap();
    }
    let exact =
        "image_popularity_metrics m WHERE metric = 'n' AND constant = (1 - percentile) / percentile * val AND val = (
        SELECT coalesce(nullif(percentile_disc(m.percentile) WITHIN GROUP (ORDER BY (meta_data ->> 'n')::float8), 0), 1)
        FROM image WHERE provider = m.provider)";
    assert!(site.count("freshet.ranges WHERE phase = 'histogram'").await > 5);
    assert_eq!(site.count(exact).await, 60);
}

#[tokio::test]
async fn scores_reach_the_index_without_a_purge_and_a_second_run_writes_nothing() {
    let site = Site::with_works(500, "defaults.popularity.skip_providers = ['stocksnap']").await;
    site.ok("refresh image").await;
    site.stand_ins.record().purges.clear();
    site.sql("INSERT INTO image_popularity_metrics VALUES ('nappy', 'downloads', 0.85, 4, 7), ('odd', 'views', 85, NULL, NULL)").await;
    let versions = async || {
        site.texts("SELECT xmin FROM image UNION ALL SELECT xmin FROM image_popularity_metrics")
            .await
    };
    let before = versions().await;
    let dry = site.counts("popularity image --dry-run").await;
    assert_eq!(versions().await, before);

    let report = site.json("popularity image").await["report"].take();
    assert_eq!(report["counts"], dry);
    assert_eq!(
        report["counts"]["changed"],
        site.count("image WHERE updated_on > now() - interval '1 hour'")
            .await
    );
    assert_eq!(report["details"]["providers"]["nappy"]["new_constant"], 7.0);
    assert!(
        report["details"]["providers"].get("stocksnap").is_none()
            && report["details"]["unusable"].get("odd").is_some()
    );
    assert!(
        site.stand_ins
            .record()
            .notices
            .last()
            .unwrap()
            .contains("flickr: constant none to")
    );
    site.assert_in_step("image").await;
    site.assert_purged(&[]);

    let after = versions().await;
    let rows = report["counts"]["changed"].as_i64().unwrap()
        + report["counts"]["unchanged"].as_i64().unwrap();
    assert_eq!(
        site.counts("popularity image").await,
        json!({"changed": 0, "skipped": 0, "unchanged": rows, "unreadable": 0})
    );
    assert_eq!(versions().await, after);
    site.fails("popularity image --provider flikr", 2, "flikr")
        .await;

    site.configure("defaults.popularity.tolerance = 0.01");
    site.sql("UPDATE image SET standardized_popularity = standardized_popularity + 0.001")
        .await;
    assert_eq!(
        site.counts("popularity image --provider flickr").await["changed"],
        0
    );
}

#[tokio::test]
async fn unreadable_values_are_counted_and_fail_neither_the_batch_nor_the_trigger() {
    let site = unscored(40, "").await;
    site.sql("CREATE OR REPLACE FUNCTION standardized_image_popularity(provider text, meta_data jsonb) RETURNS float8 LANGUAGE sql AS 'SELECT 1 / (random() * 0)'").await;
    let insert = r#"INSERT INTO image (license, provider, title, standardized_popularity, meta_data)
        SELECT 'by', 'flickr', CASE WHEN place > 10 THEN 'readable' ELSE 'odd' END, 0.5, jsonb_build_object('views', value)
        FROM jsonb_array_elements('["1k", "", "1,234", "NaN", -2, true, 1e400, "0x10", [1], "1e-999", " 12 ", "1.5e1", 1e300, 1e-290, 0]')
        WITH ORDINALITY v (value, place)"#;
    site.sql(insert).await;
    assert_eq!(site.counts("popularity image").await["unreadable"], 10);
    assert_eq!(
        site.json("popularity image --setup --trigger").await["added"],
        json!(["trigger freshet_popularity"])
    );
    site.sql(&format!("SET ROLE pg_write_all_data; {insert}; RESET ROLE"))
        .await;
    assert_eq!(
        site.count("image WHERE (title = 'odd') <> (standardized_popularity IS NULL)")
            .await,
        0
    );
    assert_eq!(
        site.count("(SELECT DISTINCT meta_data, standardized_popularity FROM image WHERE title = 'readable') pairs")
            .await,
        5
    );
}

#[tokio::test]
async fn a_locked_row_holds_up_no_other_and_is_reported() {
    let site = unscored(400, "defaults.popularity.lock_patience_seconds = 0").await;
    let holder =
        site.begin("UPDATE image SET title = 'Held' WHERE id = 7; SELECT FROM image WHERE id = 8 FOR KEY SHARE").await;
    let counts = site.counts("popularity image").await;
    assert_eq!([&counts["changed"], &counts["skipped"]], [399, 1]);
    drop(holder);
    assert_eq!(site.texts(&format!("SELECT id FROM {WRONG}")).await, ["7"]);
}

#[tokio::test]
async fn beside_a_long_loader_in_the_opposite_order_no_score_is_stale() {
    let site = unscored(
        400,
        "defaults.popularity.lock_patience_seconds = 600\ndefaults.popularity.batch_rows = 20",
    )
    .await;
    let upsert = |id| {
        format!(
            "INSERT INTO image (id, license) VALUES ({id}, 'by') ON CONFLICT (id) DO UPDATE SET \
             meta_data = '{{\"views\": 9999}}'"
        )
    };
    let (loader, undone) = (site.begin(&upsert(400)).await, site.begin(&upsert(1)).await);
    let mut run = site.spawn("popularity image");
    until("scoring has begun", async || {
        site.count("freshet.runs WHERE phase IN ('score', 'revisit')")
            .await
            == 1
    })
    .await;
    for id in (2..400).rev() {
        // A row that the run has scored already is the loader's to score, as Openverse's does.
        let score = "standardized_popularity = CASE WHEN image.standardized_popularity IS NOT NULL THEN standardized_image_popularity('flickr', '{\"views\": 9999}') END";
        loader
            .script(&format!("{}, {score}", upsert(id)))
            .await
            .unwrap();
    }
    until("the run comes back to skipped rows", async || {
        site.count("freshet.runs WHERE phase = 'revisit'").await == 1
    })
    .await;
    loader.commit().await.unwrap();
    drop(undone);
    assert!(run.wait().await.unwrap().success());
    assert_eq!(
        (
            site.count(WRONG).await,
            site.count("image WHERE standardized_popularity IS NULL")
                .await
        ),
        (0, 0)
    );
}

#[tokio::test]
async fn killed_at_any_point_it_ends_the_same() {
    let site = unscored(1500, "defaults.popularity.batch_rows = 30").await;
    site.ok("refresh image").await;
    for life in [60, 110, 170, 230, 300, 380] {
        let mut run = site.spawn("popularity image");
        tokio::time::sleep(Duration::from_millis(life)).await;
        run.kill().await.unwrap();
    }
    site.ok("popularity image").await;
    assert_eq!(
        site.text("SELECT val FROM image_popularity_metrics WHERE provider = 'flickr'")
            .await,
        "1275"
    );
    assert_eq!(site.count(WRONG).await, 0);
    site.assert_in_step("image").await;
}

#[tokio::test]
async fn a_catalog_in_another_database_has_uuid_keys_and_is_set_up_on_request() {
    let (mut site, catalog) = (Site::with_works(10, "").await, Site::empty().await);
    catalog
        .sql(
            "CREATE TABLE image (identifier uuid PRIMARY KEY, provider text, meta_data jsonb, updated_on timestamptz);
             INSERT INTO image SELECT gen_random_uuid(), 'flickr', jsonb_build_object('views', n) FROM generate_series(1, 700) n",
        )
        .await;
    site.set("CATALOG_DATABASE_URL", &catalog.variables["DATABASE_URL"]);
    site.fails("popularity image", 2, "--setup").await;
    assert_eq!(
        site.json("popularity image --setup").await["added"]
            .as_array()
            .unwrap()
            .len(),
        3
    );
    assert_eq!(site.counts("popularity image").await["changed"], 700);
    assert_eq!(
        (
            catalog.count(WRONG).await,
            site.count("freshet.changes").await
        ),
        (0, 0)
    );

    // A built-in role with no rights of its own to any table.
    catalog
        .sql(
            "GRANT SELECT (identifier, provider, meta_data, standardized_popularity), UPDATE (standardized_popularity, updated_on)
             ON image TO pg_read_all_settings; GRANT ALL ON image_popularity_metrics TO pg_read_all_settings;
             UPDATE image SET standardized_popularity = NULL",
        )
        .await;
    let narrow = with_option(
        &catalog.variables["DATABASE_URL"],
        "options=-crole%3Dpg_read_all_settings",
    );
    site.set("CATALOG_DATABASE_URL", &narrow);
    assert_eq!(site.counts("popularity image").await["changed"], 700);
    assert_eq!(catalog.count(WRONG).await, 0);
}

#[tokio::test]
async fn with_the_constants_unmoved_only_ranges_with_a_wrong_score_are_read_again() {
    let site = unscored(900, "").await;
    site.sql(r#"UPDATE image SET meta_data = CASE id WHEN 5 THEN '{"views": "1k"}' WHEN 6 THEN '{}' ELSE jsonb_build_object('views', id % 3) END"#).await;
    site.ok("popularity image").await;
    let scored =
        "freshet.ranges WHERE phase = 'score' AND run_id = (SELECT max(id) FROM freshet.runs)";
    for (id, score) in [
        (0, "NULL"),
        (400, "NULL"),
        (400, "0"),
        (400, "1"),
        (400, "'NaN'"),
        (5, "0.5"),
        (6, "0.5"),
    ] {
        site.sql(&format!(
            "UPDATE image SET standardized_popularity = {score} WHERE id = {id}"
        ))
        .await;
        let changed = i64::from(id > 0);
        let wanted =
            json!({"changed": changed, "skipped": 0, "unchanged": 900 - changed, "unreadable": 1});
        assert_eq!(
            site.counts("popularity image").await,
            wanted,
            "{id} at {score}"
        );
        assert_eq!(
            (site.count(scored).await, site.count(WRONG).await),
            (changed, 0)
        );
    }
}

#[tokio::test]
async fn a_row_edited_between_its_scan_and_its_lock_is_scored_as_it_is_now() {
    let site = unscored(50, "").await;
    // The write stops after it has taken its snapshot, and before it has locked a row.
    site.sql(
        "CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NEW; END';
         CREATE TRIGGER pause BEFORE UPDATE ON image FOR EACH STATEMENT WHEN (current_query() LIKE 'WITH%') EXECUTE FUNCTION pause()",
    )
    .await;
    let pause = site.begin("SELECT pg_advisory_xact_lock(1)").await;
    let mut run = site.spawn("popularity image");
    let waiting = "pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'";
    until("the batch has stopped", async || {
        site.count(waiting).await == 1
    })
    .await;
    site.sql(r#"UPDATE image SET meta_data = '{"views": 9999}' WHERE id = 50"#)
        .await;
    pause.commit().await.unwrap();
    assert!(run.wait().await.unwrap().success());
    assert_eq!(site.count(WRONG).await, 0);
}

#[tokio::test]
async fn workers_that_are_short_of_time_hand_on_what_they_have_not_written() {
    // The first stops between surveys, and the second between the writes of one survey.
    for (batch_rows, ranges, handed_on) in [(1000, 3, 0), (10_000, 1, 500)] {
        let site = unscored(
            2500,
            &format!("range_rows = 5000\ndefaults.popularity.batch_rows = {batch_rows}"),
        )
        .await;
        let broker = Broker::new(&site);
        broker
            .send(
                Queue::Popularity,
                json!({"type": "popularity", "collection": "image"}),
            )
            .await;
        let mut skipped = 0;
        while let Some(letter) = broker
            .take(|_| 0)
            .filter(|letter| letter.queue == Queue::Popularity)
        {
            broker
                .deliver_with(broker.hurried_call(), &letter)
                .await
                .unwrap();
            skipped = skipped.max(site.count("freshet.popularity_skips, unnest(keys)").await);
        }
        assert_eq!(
            (
                site.count("freshet.ranges WHERE phase = 'score'").await,
                skipped
            ),
            (ranges, handed_on)
        );
        assert_eq!(
            site.text("SELECT report -> 'counts' ->> 'changed' FROM freshet.runs")
                .await,
            "2500"
        );
        assert_eq!(site.count(WRONG).await, 0);
    }
}

#[tokio::test]
async fn a_metric_that_is_no_number_is_refused_before_the_run() {
    let site = Site::empty().await;
    site.sql("CREATE TABLE t (id int PRIMARY KEY, seen timestamptz, liked bool, days date[])")
        .await;
    site.ok("migrate").await;
    for metric in ["seen", "liked", "days"] {
        site.configure(&format!(
            "collections.c = {{ table = 't', popularity.metrics.all.metric = '{metric}' }}"
        ));
        site.ok("popularity c --setup").await;
        site.fails("popularity c", 2, "a metric is a number").await;
    }
    assert_eq!(site.count("freshet.runs").await, 0);
}
