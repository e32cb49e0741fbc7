use std::time::{Duration, SystemTime};

use freshet_shared::document::version::Version;
use freshet_shared::indices::take_version;
use freshet_shared::message::Queue;
use freshet_shared::search::{Batch, WriteMode};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::support::{Broker, Fate, Proxy, Site, until};

#[tokio::test]
async fn it_promotes_keeps_the_former_index_and_deletes_only_its_own() {
    let site = Site::with_works(600, "defaults.index.shards = 2").await;
    let stranger = site.alias(&format!("image-{}", "0".repeat(32)));
    site.engine("PUT", &stranger, Value::Null).await;
    let mut built = Vec::new();
    for _ in 0..3 {
        site.ok("refresh image").await;
        assert_eq!(
            site.behind("image").await,
            site.behind("image-filtered").await
        );
        built.extend(site.behind("image").await);
    }
    site.assert_in_step("image").await;
    let mut kept = vec![stranger, built[1].clone(), built[2].clone()];
    kept.sort();
    assert_eq!(site.indices().await, kept);

    let settings = &site
        .engine("GET", &format!("{}/_settings", built[2]), Value::Null)
        .await[&built[2]]["settings"]["index"];
    assert_eq!(
        ["number_of_shards", "number_of_replicas", "refresh_interval"].map(|name| &settings[name]),
        ["2", "1", "1s"]
    );
    let mut plain = site.documents("image").await;
    let all = plain.len();
    plain.retain(|_, document| document["sensitivity"]["sensitive_text"] == false);
    assert!(plain.len() < all && site.documents("image-filtered").await == plain);
    assert!(site.stand_ins.record().notices[2].contains(&format!("documents {all}")));

    site.ok("rollback image").await;
    assert_eq!(
        [
            site.behind("image").await,
            site.behind("image-filtered").await
        ]
        .concat(),
        [built[1].clone(), built[1].clone()]
    );
}

#[tokio::test]
async fn it_takes_over_from_two_foreign_indices_and_gives_them_back_moderated() {
    let site = Site::with_works(100, "").await;
    let (marked, removed) = (site.identifier(1).await, site.identifier(2).await);
    for (index, alias) in [("old", "image"), ("old-filtered", "image-filtered")] {
        let definition = json!({
            "aliases": {site.alias(alias): {}},
            "mappings": {"properties": {"identifier": {"type": "keyword"}}},
        });
        site.engine("PUT", &site.alias(index), definition).await;
        for (id, identifier) in [(71, &marked), (72, &removed)] {
            site.engine(
                "PUT",
                &format!("{}/_doc/{id}", site.alias(index)),
                json!({"identifier": identifier, "mature": false}),
            )
            .await;
        }
    }
    // Openverse moves its two aliases one at a time, and a decision may come in between.
    let link = |action: &str| {
        json!({
            "actions": [{action: {"index": site.alias("old-filtered"), "alias": site.alias("image-filtered")}}],
        })
    };
    site.engine("POST", "_aliases", link("remove")).await;
    site.ok(&format!("moderate image unmark {marked}")).await;
    site.engine("POST", "_aliases", link("add")).await;
    site.ok(&format!("moderate image mark {marked}")).await;
    site.ok("refresh image").await;
    site.ok(&format!("moderate image deindex {removed}")).await;
    site.ok("rollback image").await;
    for (index, alias) in [("old", "image"), ("old-filtered", "image-filtered")] {
        assert_eq!(site.behind(alias).await, [site.alias(index)]);
        assert_eq!(
            json!(site.documents(alias).await),
            json!({"71": {"identifier": marked, "mature": true}})
        );
    }
    site.ok(&format!("moderate image restore {removed}")).await;
    assert_eq!(site.documents("image").await.len(), 2);

    site.ok("refresh image").await;
    site.ok("refresh image").await;
    assert_eq!(
        site.behind("old*").await.len(),
        2,
        "an index that freshet did not make is never deleted"
    );
}

#[tokio::test]
async fn a_killed_run_resumes_with_its_own_terms_and_redoes_no_finished_range() {
    let mut site = Site::with_works(1000, "reprocess_on_change = false").await;
    site.ok("refresh image").await;
    let (old, clean) = (site.behind("image").await, site.documents("image").await);
    let proxy = Proxy::before(&mut site).await;
    proxy.script([Fate::Forward, Fate::Forward, Fate::Forward], || Fate::Hang);
    let mut child = site.spawn("refresh image");
    let finished = "freshet.ranges WHERE run_id = 2 AND finished_at IS NOT NULL";
    until("three ranges are done", async || {
        site.count(finished).await == 3
    })
    .await;
    child.kill().await.unwrap();
    assert_eq!(site.behind("image").await, old);
    let mut watcher = site.spawn("status --watch");
    let (mut lines, mut shown) = (BufReader::new(watcher.stdout.take().unwrap()).lines(), 0);
    let progress =
        regex::Regex::new(r"load, 3 of \d+ ranges, \d+ rows, \d+ a second, \d+ \w+ left").unwrap();
    while shown < 2 {
        let line = lines.next_line().await.unwrap().unwrap();
        if line.contains(": load") {
            assert!(progress.is_match(&line), "{line}");
            shown += 1;
        }
    }

    let rows_done: usize = site
        .text(&format!("SELECT sum(row_count) FROM {finished}"))
        .await
        .parse()
        .unwrap();
    site.set_terms("river castle garden");
    proxy.heal();
    proxy.take_writes();
    site.ok("refresh image").await;
    assert_eq!(proxy.take_writes().len(), clean.len() - rows_done);
    assert_ne!(site.behind("image").await, old);
    assert_eq!(site.documents("image").await, clean);
}

#[tokio::test]
async fn repeated_and_late_messages_in_any_order_build_one_index() {
    let mut site = Site::with_works(600, "").await;
    let proxy = Proxy::before(&mut site).await;
    let (broker, mut random, mut seen) =
        (Broker::new(&site), fastrand::Rng::with_seed(1), Vec::new());
    broker
        .send(
            Queue::Terms,
            json!({"type": "refresh", "collection": "image"}),
        )
        .await;
    while let Some(letter) = broker.take(|waiting| random.usize(..waiting)) {
        tokio::try_join!(broker.deliver(&letter), broker.deliver(&letter)).unwrap();
        seen.push(letter);
    }
    assert_eq!(
        proxy.take_writes().len(),
        site.documents("image").await.len()
    );
    seen.into_iter().for_each(|letter| broker.put_back(letter));
    broker.deliver_all().await;
    assert_eq!(
        (
            proxy.take_writes().len(),
            site.indices().await.len(),
            site.count("freshet.runs").await
        ),
        (0, 1, 1)
    );
    site.assert_in_step("image").await;
}

#[tokio::test]
async fn a_busy_engine_gets_only_the_rejected_items_again_and_a_large_request_in_halves() {
    let mut site = Site::with_works(200, "range_rows = 1000").await;
    let proxy = Proxy::before(&mut site).await;
    proxy.script(
        [
            Fate::Answer(429),
            Fate::Answer(503),
            Fate::CutReply,
            Fate::RejectHalf,
            Fate::Answer(413),
        ],
        || Fate::Forward,
    );
    site.ok("refresh image").await;
    site.assert_in_step("image").await;
    let sizes: Vec<_> = proxy
        .record()
        .bulks
        .iter()
        .map(|body| body.lines().count() / 2)
        .collect();
    let (all, half) = (sizes[0], sizes[0] / 2);
    assert_eq!(sizes, [all, all, all, all, half, half / 2, half - half / 2]);
}

#[tokio::test]
async fn a_range_that_lost_its_writes_is_done_again() {
    let mut site = Site::with_works(500, "").await;
    let proxy = Proxy::before(&mut site).await;
    proxy.script([Fate::Forward, Fate::Lose], || Fate::Forward);
    assert_eq!(site.counts("refresh image").await["ranges_done_again"], 1);
    site.assert_in_step("image").await;

    let live = site.behind("image").await;
    proxy.script([], || Fate::Lose);
    site.fails("refresh image", 1, "still differ from Postgres")
        .await;
    assert_eq!(site.behind("image").await, live);
}

#[tokio::test]
async fn refusals_are_recorded_and_too_many_or_too_few_documents_stop_promotion() {
    let site = Site::with_works(300, "").await;
    let spoil =
        "UPDATE image SET removed_from_source = false, url = 'a.' || repeat('x', 40000) WHERE id";
    site.sql(&format!("{spoil} = 7")).await;
    assert_eq!(site.counts("refresh image").await["refused"], 1);
    assert!(site.ok("status").await.contains("refused 7: "));
    let live = site.behind("image").await;

    site.sql(&format!("{spoil} < 20")).await;
    site.fails("refresh image", 1, "refused 19 documents").await;
    site.sql("DELETE FROM image WHERE id < 200").await;
    site.fails("refresh image", 1, "much smaller").await;
    assert_eq!(site.behind("image").await, live);
    site.ok("promote image --allow-smaller-index").await;
    site.assert_in_step("image").await;

    site.ok("refresh audio").await;
    site.sql("DELETE FROM audio").await;
    site.fails("refresh audio", 1, "it is empty").await;
}

#[tokio::test]
async fn nothing_is_written_or_created_after_a_cancel() {
    let site = Site::with_works(400, "").await;
    let broker = Broker::new(&site);
    broker
        .send(
            Queue::Terms,
            json!({"type": "refresh", "collection": "image"}),
        )
        .await;
    broker.deliver_until("\"range\"").await;
    let alias = format!("{}-write", site.indices().await[0]);
    site.ok("cancel image").await;
    broker.deliver_all().await;

    let engine = site.direct.engine().unwrap();
    let write = async |version, fill: fn(&mut Batch)| {
        let mut batch = Batch::new(version);
        fill(&mut batch);
        engine
            .write(&alias, batch, WriteMode::Change, Duration::from_secs(5))
            .await
    };
    let version = take_version(&site.session().await).await.unwrap();
    assert!(
        write(version, |batch| batch.delete("1"))
            .await
            .unwrap()
            .index_is_gone
    );
    assert!(
        write(version, |batch| batch.index("1", b"{}"))
            .await
            .unwrap()
            .index_is_gone
    );
    assert!(
        write(Version::new(1, SystemTime::UNIX_EPOCH), |batch| batch
            .delete("1"))
        .await
        .is_err(),
        "an old read is never sent"
    );
    assert_eq!(site.indices().await, Vec::<String>::new());
    site.fails("cancel image", 1, "no such run").await;
}

#[tokio::test]
async fn a_worker_short_of_time_splits_its_range_and_sparse_keys_cost_nothing() {
    let site = Site::with_works(300, "range_rows = 1000\nbulk.request_bytes = 60000").await;
    site.sql(
        "UPDATE image SET id = CASE id WHEN 1 THEN -2147483648 ELSE 2147483647 END WHERE id < 3",
    )
    .await;
    let broker = Broker::new(&site);
    broker
        .send(
            Queue::Terms,
            json!({"type": "refresh", "collection": "image"}),
        )
        .await;
    while let Some(letter) = broker.take(|_| 0) {
        broker
            .deliver_with(broker.hurried_call(), &letter)
            .await
            .unwrap();
    }
    assert!((3..10).contains(&site.count("freshet.ranges WHERE phase = 'load'").await));
    site.assert_in_step("image").await;
    assert_eq!(
        site.counts("reprocess image").await["rows_fetched"],
        0,
        "the pieces carry stamps of their own"
    );
}

#[tokio::test]
async fn a_deployed_chain_stops_at_its_hop_budget_and_the_sweep_takes_it_up() {
    let mut site = Site::with_works(300, "").await;
    site.set("FRESHET_STACK_NAME", "test");
    let broker = Broker::new(&site);
    broker
        .send(
            Queue::Terms,
            json!({"type": "refresh", "collection": "image", "hop": 11}),
        )
        .await;
    assert_eq!(broker.deliver_all().await.len(), 2);
    broker.send(Queue::Index, json!({"type": "tick"})).await;
    broker.deliver_all().await;
    site.assert_in_step("image").await;
}

#[tokio::test]
async fn decisions_survive_a_staged_table_with_other_ids_its_swap_and_a_rollback() {
    let site = Site::live(300, "").await;
    let [marked, removed, late] = [
        site.identifier(1).await,
        site.identifier(2).await,
        site.identifier(3).await,
    ];
    site.sql("CREATE TABLE staged (LIKE image INCLUDING ALL); INSERT INTO staged SELECT * FROM image; UPDATE staged SET id = 5000 - id").await;
    let (live, broker) = (site.behind("image").await, Broker::new(&site));
    broker
        .send(
            Queue::Terms,
            json!({
                "type": "refresh",
                "collection": "image",
                "options": {"table": "staged", "hold": true},
            }),
        )
        .await;
    broker.deliver_until("\"range\"").await;
    broker
        .deliver(&broker.take(|waiting| waiting - 1).unwrap())
        .await
        .unwrap();
    site.sql(&format!(
        "INSERT INTO api_matureimage VALUES ('{marked}', now()); \
         UPDATE staged SET title = 'Staged' WHERE id = 4990"
    ))
    .await;
    site.ok(&format!("moderate image deindex {removed}")).await;
    broker.deliver_all().await;
    assert_eq!(site.behind("image").await, live);

    site.sql("DROP TABLE image; ALTER TABLE staged RENAME TO image")
        .await;
    site.ok(&format!("moderate image deindex {late}")).await;
    site.ok("promote image").await;
    site.assert_in_step("image").await;
    assert_eq!(site.documents("image").await["4990"]["title"], "Staged");

    site.ok("rollback image").await;
    let former = site.documents("image").await;
    assert_eq!(
        (&former["1"]["sensitivity"]["any"], &former["1"]["mature"]),
        (&json!(true), &json!(true))
    );
    assert!(!former.contains_key("2") && !former.contains_key("3") && former.contains_key("4"));
}

#[tokio::test]
async fn wrong_usage_is_named_and_exits_with_2() {
    let mut site = Site::empty().await;
    site.fails("refresh image", 2, "freshet migrate").await;
    site.fill(20, "").await;
    site.fails("refresh video", 2, "audio, image").await;
    site.fails("refresh image --table nowhere", 2, "nowhere")
        .await;
    site.fails("sample --rows 5", 1, "has rows already").await;
    site.fails("init", 2, "freshet.toml").await;
    site.ok("--config other.toml init").await;
    assert!(
        site.ok("--config other.toml status")
            .await
            .contains("audio: 0 changes")
    );
    site.engine("PUT", &site.alias("audio"), Value::Null).await;
    site.fails("refresh audio", 1, "cannot be an alias").await;
    site.set("ELASTICSEARCH_URL", "");
    site.fails("refresh image", 2, "ELASTICSEARCH_URL is not set")
        .await;
}

#[tokio::test]
async fn a_promotion_that_is_delivered_again_does_not_undo_a_rollback() {
    let site = Site::live(50, "").await;
    let first = site.behind("image").await;
    site.ok("refresh image").await;
    // As if the worker had died between moving the aliases and ending the run.
    site.sql("UPDATE freshet.runs SET state = 'running' WHERE id = 2")
        .await;
    site.ok("rollback image").await;
    site.ok("refresh image").await;
    assert_eq!(site.behind("image").await, first);
}

#[tokio::test]
async fn the_sweep_tells_once_of_a_last_delivery_that_crashed() {
    let mut site = Site::with_works(50, "").await;
    let proxy = Proxy::before(&mut site).await;
    proxy.script([], || Fate::Hang);
    let broker = Broker::new(&site);
    broker
        .send(
            Queue::Terms,
            json!({"type": "refresh", "collection": "image"}),
        )
        .await;
    broker.deliver_until("\"range\"").await;
    let (mut call, range) = (broker.call(), broker.take(|_| 0).unwrap());
    call.is_last_attempt = true;
    tokio::select! {
        ended = broker.deliver_with(call, &range) => panic!("{ended:?}"),
        () = until("the worker is stuck", async || !proxy.record().bulks.is_empty()) => {}
    }
    // As if its deadline had passed.
    site.sql("UPDATE freshet.ranges SET failed_at = now()")
        .await;
    for _ in 0..2 {
        broker.send(Queue::Index, json!({"type": "tick"})).await;
        broker.deliver_all().await;
    }
    let notices = site.stand_ins.record().notices.clone();
    assert!(
        matches!(&notices[..], [only] if only.contains("timed out or crashed")),
        "{notices:?}"
    );
}
