use freshet_shared::message::Queue;
use serde_json::{Value, json};

use crate::support::storm::{Deed, Storm};
use crate::support::{Broker, Fate, NOWHERE, Proxy, Site, until};

#[tokio::test]
async fn the_hosts_writes_reach_the_index_once_each_and_only_visible_ones_purge() {
    let mut site = Site::live(200, "").await;
    let proxy = Proxy::before(&mut site).await;
    let [edited, deleted, marked] = [
        site.identifier(1).await,
        site.identifier(2).await,
        site.identifier(3).await,
    ];
    site.sql(&format!(
        "UPDATE image SET title = 'One' WHERE id = 1; UPDATE image SET title = 'A bird' WHERE id = 1; DELETE FROM image WHERE id = 2;
         INSERT INTO api_matureimage VALUES ('{marked}', now()); INSERT INTO image (id, license) VALUES (900, 'by');
         UPDATE image SET standardized_popularity = 0.5, updated_on = now() WHERE id = 4"
    ))
    .await;
    site.ok("sync").await;
    assert_eq!(proxy.take_writes(), ["1", "2", "3", "4", "900"]);
    site.assert_in_step("image").await;
    site.assert_purged(&[&edited, &deleted, &marked]);

    site.engine(
        "POST",
        &format!("{}/_update/1", site.alias("image")),
        json!({"doc": {"mature": true}}),
    )
    .await;
    site.sql(
        "UPDATE image SET id = 901 WHERE id = 5; UPDATE image SET title = 'Two' WHERE id = 1; \
         TRUNCATE api_matureimage",
    )
    .await;
    site.ok("sync").await;
    site.assert_in_step("image").await;

    site.ok("triggers remove image").await;
    site.sql("UPDATE image SET title = 'Unseen'").await;
    let on_the_hosts_tables = "pg_trigger WHERE tgrelid::regclass::text !~ '^freshet[.]'";
    assert_eq!(
        (
            site.count(on_the_hosts_tables).await,
            site.count("freshet.changes").await
        ),
        (0, 0)
    );
}

#[tokio::test]
async fn the_hosts_writes_need_no_privilege_and_outlive_changes_to_the_table() {
    let site = Site::live(50, "").await;
    site.sql("SET ROLE pg_write_all_data; INSERT INTO image (license) VALUES ('by'); RESET ROLE")
        .await;
    site.sql(
        "ALTER TABLE image DROP COLUMN thumbnail, ADD COLUMN extra json; \
         UPDATE image SET extra = '{}' WHERE id = 1",
    )
    .await;
    assert_eq!(site.count("freshet.changes").await, 2);
    site.sql("ALTER TABLE image RENAME id TO number; DELETE FROM image WHERE number = 1")
        .await;
    site.fails("doctor", 1, "no column \"id\"").await;
}

#[tokio::test]
async fn an_edit_purges_whenever_its_bytes_differ_though_sql_calls_them_equal() {
    let site = Site::live(5, "").await;
    site.sql("CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false)").await;
    for (kind, old, new) in [
        ("text COLLATE caseless", "'a'", "'A'"),
        ("varchar(9)", "NULL", "''"),
        ("int", "1", "NULL"),
        ("numeric", "1.0", "1.00"),
        ("float8", "'0'", "'-0'"),
        ("interval", "'1 day'", "'24 hours'"),
        ("jsonb", "'[1.0]'", "'[1.00]'"),
        ("json", "'{}'", "'{ }'"),
        ("point", "'(1,2)'", "'(1,3)'"),
    ] {
        site.sql(&format!(
            r#"ALTER TABLE image ADD "odd %s" {kind} DEFAULT {old}"#
        ))
        .await;
        for (value, purges) in [(old, "false"), (new, "true")] {
            site.sql(&format!(
                r#"TRUNCATE freshet.changes; UPDATE image SET "odd %s" = {value} WHERE id = 1"#
            ))
            .await;
            assert_eq!(
                site.texts("SELECT purge FROM freshet.changes").await,
                [purges],
                "{kind} {value}"
            );
        }
        site.sql(r#"ALTER TABLE image DROP "odd %s""#).await;
    }
}

#[tokio::test]
async fn a_long_drain_takes_up_a_collection_that_gets_changes_meanwhile() {
    let mut site = Site::with_live_shelf("").await;
    for command in [
        "init --table brand",
        "triggers install brand",
        "refresh brand",
    ] {
        site.ok(command).await;
    }
    let proxy = Proxy::before(&mut site).await;
    proxy.script([Fate::Hang], || Fate::Forward);
    site.sql("UPDATE goods SET name = 'Ladle' WHERE id = 2")
        .await;
    let broker = Broker::new(&site);
    broker
        .send(Queue::Changes, json!({"type": "drain", "urgent": false}))
        .await;

    let meanwhile = async {
        until("the drain is under way", async || {
            !proxy.record().bulks.is_empty()
        })
        .await;
        site.sql("INSERT INTO brand (id, name) VALUES (9, 'Fjordware')")
            .await;
        until("the other collection has its row", async || {
            json!(site.documents("brand").await)
                .to_string()
                .contains("Fjordware")
        })
        .await;
    };
    tokio::select! {
        _ = broker.deliver_all() => panic!("the drain has ended"),
        () = meanwhile => {}
    }
}

#[tokio::test]
async fn a_poll_starts_a_drain_only_where_there_is_work_that_none_has_in_hand() {
    let mut site = crate::support::kettles::kettles().await;
    site.set("FRESHET_DRAIN_SECONDS", "5");
    let broker = Broker::new(&site);
    broker.send(Queue::Index, json!({"type": "tick"})).await;
    let delivered = broker.deliver_all().await;
    let count = |text: &str| {
        delivered
            .iter()
            .filter(|letter| letter.body.contains(text))
            .count()
    };
    assert_eq!((count("\"poll\""), count("\"drain\"")), (11, 2));

    let drains_after_a_poll = async |expires_at: &str| {
        broker
            .send(
                Queue::Moderation,
                json!({"type": "poll", "expires_at": expires_at}),
            )
            .await;
        broker
            .deliver_all()
            .await
            .iter()
            .filter(|letter| letter.queue == Queue::Changes)
            .count()
    };
    let (later, earlier) = ("2999-01-01T00:00:00Z", "2001-01-01T00:00:00Z");
    site.sql("UPDATE t SET name = 'first' WHERE id = 1").await;
    site.sql("INSERT INTO freshet.leases SELECT 'slow', '', now() + '1 hour', array_agg(id) FROM freshet.changes").await;
    site.sql("UPDATE t SET name = 'second' WHERE id = 2").await;
    assert_eq!(drains_after_a_poll(later).await, 0);
    site.sql("DELETE FROM freshet.leases").await;
    assert_eq!(drains_after_a_poll(earlier).await, 0);
    assert_eq!(drains_after_a_poll(later).await, 1);
    site.assert_in_step("c").await;
}

#[tokio::test]
async fn a_change_that_commits_late_is_not_lost() {
    let site = Site::live(50, "").await;
    let slow = site
        .begin("UPDATE image SET title = 'Slow' WHERE id = 1")
        .await;
    site.sql("UPDATE image SET title = 'Quick' WHERE id = 2")
        .await;
    site.ok("sync").await;
    slow.commit().await.unwrap();
    let mut follower = site.spawn("sync --follow");
    until("the follower has drained", async || {
        site.count("freshet.changes").await == 0
    })
    .await;
    follower.kill().await.unwrap();
    site.assert_in_step("image").await;
}

#[tokio::test]
async fn each_decision_reaches_the_index_and_unmark_falls_back_to_the_other_flags() {
    let site = Site::live(1500, "").await;
    site.sql("UPDATE image SET title = 'A bird', removed_from_source = false WHERE id = 1")
        .await;
    let [texty, plain, gone] = [
        site.identifier(1).await,
        site.identifier(2).await,
        site.identifier(3).await,
    ];
    let flags = async |id: &str| site.documents("image").await[id]["sensitivity"].clone();
    site.ok(&format!(
        "moderate image mark {texty} {}",
        plain.to_uppercase()
    ))
    .await;
    assert_eq!(flags("2").await["any"], true);
    site.ok(&format!("moderate image unmark {texty} {plain}"))
        .await;
    assert_eq!(
        [
            &flags("1").await["any"],
            &flags("1").await["user_reported_sensitivity"],
            &flags("2").await["any"]
        ],
        [true, false, false]
    );

    site.ok("triggers remove image").await;
    site.sql("DELETE FROM image WHERE id = 3").await;
    site.fails(
        &format!("moderate image deindex nonsense {gone}"),
        2,
        "\"nonsense\" is not a UUID",
    )
    .await;
    assert!(!site.documents("image").await.contains_key("3"));

    let many = site
        .texts("SELECT identifier FROM image WHERE id > 300")
        .await
        .join("\r\n");
    for (action, left) in [("deindex", 300), ("restore", 1500)] {
        assert_eq!(
            site.run(&format!("moderate image {action} -"), many.as_bytes())
                .await
                .status,
            0
        );
        assert!((left - 15..left).contains(&site.documents("image").await.len()));
    }
    site.assert_in_step("image").await;
    assert_eq!(
        site.stand_ins.record().rate_limited,
        0,
        "it keeps inside the plan's rate"
    );
}

#[tokio::test]
async fn a_repeated_or_late_message_never_undoes_a_newer_decision() {
    let site = Site::live(50, "").await;
    let (broker, work) = (Broker::new(&site), site.identifier(1).await);
    let decide = async |action: &str, day: u8| {
        let time = format!("2020-01-{day:02}T00:00:00Z");
        broker.send(Queue::Moderation, json!({"type": "moderate", "collection": "image", "action": action, "identifiers": [work], "decided_at": time})).await;
        broker.deliver_all().await;
        site.documents("image").await["1"]["mature"] == true
    };
    assert!(decide("mark", 2).await);
    assert!(decide("unmark", 1).await && decide("unmark", 2).await);
    assert!(!decide("unmark", 3).await && !decide("mark", 2).await);
    site.sql(&format!(
        "INSERT INTO api_matureimage VALUES ('{work}', now())"
    ))
    .await;
    assert!(
        decide("unmark", 9).await,
        "the host's own decision is newer"
    );
}

#[tokio::test]
async fn moderation_passes_a_backlog_in_a_lane_of_its_own() {
    let site = Site::live(300, "").await;
    site.sql("UPDATE image SET title = 'Edited' WHERE id > 1")
        .await;
    let blocked = site.begin("SELECT FROM freshet.changes FOR UPDATE").await;
    let (broker, work) = (Broker::new(&site), site.identifier(1).await);
    let decision = json!({
        "type": "moderate",
        "collection": "image",
        "action": "deindex",
        "identifiers": [work],
        "decided_at": chrono::Utc::now(),
    });
    broker.send(Queue::Moderation, decision).await;
    let queues: Vec<_> = broker
        .deliver_all()
        .await
        .iter()
        .map(|letter| letter.queue)
        .collect();
    assert_eq!(
        queues,
        [Queue::Moderation, Queue::UrgentCache, Queue::UrgentPurge]
    );
    site.assert_purged(&[&work]);
    blocked.commit().await.unwrap();
    assert_eq!(
        site.json("status").await["collections"]["image"]["backlog"]["changes"],
        299
    );
}

#[tokio::test]
async fn with_each_service_down_in_turn_nothing_is_lost_and_the_order_holds() {
    let mut site = Site::live(50, "").await;
    let services = [
        ("ELASTICSEARCH_URL", "http"),
        ("REDIS_URL", "redis"),
        ("CLOUDFLARE_API_URL", "http"),
    ];
    for (id, (variable, scheme)) in (1..).zip(services) {
        let work = site.identifier(id).await;
        site.redis("SET @rescache:image:held anything").await;
        site.redis(&format!(
            "ZADD @rescachekeys:{} 9999999999 @rescache:image:held",
            work.replace('-', "")
        ))
        .await;
        let address = site.set(variable, &format!("{scheme}://{NOWHERE}"));
        site.fails(&format!("moderate image deindex {work}"), 1, "cannot")
            .await;
        assert_eq!(
            site.redis_keys("rescache:").await.is_empty(),
            variable == "CLOUDFLARE_API_URL"
        );
        site.assert_purged(&[]);

        site.set(variable, &address);
        site.ok("sync").await;
        site.assert_in_step("image").await;
        assert!(site.redis_keys("rescache:").await.is_empty());
        site.assert_purged(&[&work]);
    }
    site.set("SLACK_WEBHOOK_URL", &format!("http://{NOWHERE}/hush"));
    let outcome = site.run("refresh image", b"").await;
    assert!(
        outcome.status == 0 && outcome.stderr.contains("Slack") && !outcome.stderr.contains("hush"),
        "{}",
        outcome.stderr
    );
}

#[tokio::test]
async fn after_any_seeded_mix_the_index_equals_the_preview() {
    let mut site = Site::live(300, "").await;
    let proxy = Proxy::before(&mut site).await;
    for seed in 1..=3 {
        let storm = Storm::new(&site, &proxy, seed);
        let deeds = [
            Deed::Edit,
            Deed::Edit,
            Deed::Insert,
            Deed::Delete,
            Deed::Moderate,
            Deed::Moderate,
            Deed::HostModerates,
            Deed::Refresh,
        ];
        storm.rage(&deeds, 40).await;
        storm.calm().await;
        site.assert_in_step("image").await;
    }
    site.ok("rollback image").await;
    site.assert_in_step("image").await;
}

#[tokio::test]
async fn a_former_index_that_takes_no_writes_holds_up_no_purge_and_catches_up() {
    let site = Site::live(50, "").await;
    let former = site.behind("image").await.remove(0);
    site.ok("refresh image").await;
    site.stand_ins.record().purges.clear();
    let block = async |is_blocked: bool| {
        site.engine(
            "PUT",
            &format!("{former}/_settings"),
            json!({"index.blocks.write": is_blocked}),
        )
        .await
    };
    block(true).await;
    let work = site.identifier(1).await;
    site.ok(&format!("moderate image deindex {work}")).await;
    site.assert_purged(&[&work]);
    site.fails("rollback image", 1, &former).await;
    block(false).await;
    site.ok("rollback image").await;
    site.assert_in_step("image").await;
}

#[tokio::test]
async fn a_staged_table_purges_from_its_swap_on() {
    let site = Site::live(50, "").await;
    site.sql(
        "CREATE TABLE staged (LIKE image INCLUDING ALL); INSERT INTO staged SELECT * FROM image",
    )
    .await;
    site.ok("refresh image --table staged --hold").await;
    site.sql("UPDATE staged SET title = 'Early' WHERE id = 1")
        .await;
    site.ok("sync").await;
    site.assert_purged(&[]);
    site.sql("ALTER TABLE image RENAME TO old; ALTER TABLE staged RENAME TO image; ALTER TABLE old DROP title").await;
    site.sql("UPDATE image SET title = 'Late' WHERE id = 2")
        .await;
    site.ok("sync").await;
    site.assert_purged(&[&site.identifier(2).await]);
    site.ok(&format!(
        "moderate image deindex {}",
        site.identifier(3).await
    ))
    .await;
    assert!(
        !site.documents("image").await.contains_key("3"),
        "a table that no longer fits still takes moderation"
    );
}

#[tokio::test]
async fn searches_show_a_decision_before_its_caches_are_emptied() {
    let site = Site::live(
        50,
        "defaults.index.refresh_interval = '9999s'\ndefaults.index.shards = 3",
    )
    .await;
    let (broker, engine, alias) = (
        Broker::new(&site),
        site.direct.engine().unwrap(),
        site.alias("image"),
    );
    let shown = async |work: &str| {
        let query = json!({
            "bool": {"filter": {"term": {"identifier": work}}, "must_not": {"term": {"mature": true}}},
        });
        engine.count(&alias, query).await.unwrap().unwrap()
    };
    // Also whether the host deleted the row, and whether a newer write lies in the index
    // unrefreshed.
    for (id, action, is_rowless, is_overtaken) in [
        (1, "mark", false, false),
        (2, "deindex", false, false),
        (3, "deindex", true, false),
        (4, "deindex", false, true),
        (5, "deindex", true, true),
    ] {
        let work = site.identifier(id).await;
        site.sql(&format!(
            "DELETE FROM image WHERE id = {id} AND {is_rowless}"
        ))
        .await;
        if is_overtaken {
            let path = format!(
                "{alias}/_doc/{id}?version_type=external&version={}",
                i64::MAX / 2
            );
            site.engine("DELETE", &path, Value::Null).await;
        }
        assert_eq!(shown(&work).await, 1);
        let decision = json!({
            "type": "moderate",
            "collection": "image",
            "action": action,
            "identifiers": [work],
            "decided_at": chrono::Utc::now(),
        });
        broker.send(Queue::Moderation, decision).await;
        broker.deliver_until("\"invalidate\"").await;
        assert_eq!(
            (broker.waiting().len(), shown(&work).await),
            (1, 0),
            "work {id}"
        );
        broker.deliver_all().await;
    }
}

#[tokio::test]
async fn a_backlog_of_scores_refreshes_the_index_at_its_end_and_for_a_batch_with_an_edit() {
    let mut site = Site::live(50, "defaults.index.refresh_interval = '9999s'").await;
    let (proxy, engine) = (
        Proxy::before(&mut site).await,
        site.direct.engine().unwrap(),
    );
    let edit = "INSERT INTO image (id, license, standardized_popularity) VALUES (900, 'by', 0.75)";
    // The thousands of queued changes fill the last batch to the brim, or leave it nearly empty.
    for (score, thousands, besides, refreshes) in
        [(0.25, 15, "", 1), (0.5, 11, "", 1), (0.75, 14, edit, 2)]
    {
        site.sql(&format!(
            "UPDATE image SET standardized_popularity = {score}; DELETE FROM freshet.changes; {besides};
             INSERT INTO freshet.changes (collection, lane, purge, source, keys)
             SELECT 'image', 2, false, 'image', ARRAY(SELECT (n % 50 + 1)::text FROM generate_series(1, 1000) n)
             FROM generate_series(1, {thousands})"
        ))
        .await;
        site.ok("sync").await;
        assert_eq!(
            std::mem::take(&mut proxy.record().refreshes),
            refreshes,
            "for {thousands},000 changes"
        );
        let shown = engine
            .scroll(&site.alias("image"), json!({}))
            .collect()
            .await
            .unwrap();
        let scores: Vec<_> = shown
            .iter()
            .map(|hit| hit.document()["standardized_popularity"].as_f64())
            .collect();
        assert!(
            !scores.is_empty() && scores.iter().all(|shown| *shown == Some(100.0 * score)),
            "{scores:?}"
        );
    }
}
