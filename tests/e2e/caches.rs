use cloudflare_purger::CloudflarePurger;
use freshet_shared::cache::{self, cmd};
use freshet_shared::message::{Message, Queue};
use freshet_shared::runtime::Function;
use serde_json::json;

use crate::support::{Broker, Site, variable};

async fn on_a_cluster() -> Site {
    Site::on(|name| {
        variable(if name == "REDIS_URL" {
            "FRESHET_TEST_REDIS_CLUSTER_URL"
        } else {
            name
        })
    })
    .await
}

#[tokio::test]
async fn clean_resumes_from_its_cursor_and_removes_only_expired_members() {
    for site in [Site::empty().await, on_a_cluster().await] {
        let add = |number| {
            cmd("ZADD")
                .arg(site.alias(&format!("rescachekeys:{number}")))
                .arg(1)
                .arg("expired")
                .clone()
        };
        site.direct
            .cache()
            .unwrap()
            .unwrap()
            .try_all(&(0..5000).map(add).collect::<Vec<_>>())
            .await
            .unwrap();
        for command in [
            "ZADD @rescachekeys:1 9999999999 live",
            "SET @rescachekeys:odd text",
            "ZADD @other 1 expired",
        ] {
            site.redis(command).await;
        }
        let (broker, mut invocations) = (Broker::new(&site), 0);
        broker.send(Queue::Cache, json!({"type": "clean"})).await;
        while let Some(letter) = broker.take(|_| 0) {
            broker
                .deliver_with(broker.hurried_call(), &letter)
                .await
                .unwrap();
            invocations += 1;
        }
        assert!(invocations > 1);
        assert_eq!(
            site.redis_keys("").await,
            ["other", "rescachekeys:1", "rescachekeys:odd"]
        );
        assert_eq!(
            cache::read::<Vec<String>>(site.redis("ZRANGE @rescachekeys:1 0 -1").await).unwrap(),
            ["live"]
        );
        assert_eq!(
            site.json("cache clean").await,
            json!({"sets": 1, "wrong_type": 1, "members_removed": 0})
        );
    }
}

#[tokio::test]
async fn a_promotion_flushes_the_collection_and_a_work_leaves_a_cluster_too() {
    let site = on_a_cluster().await;
    let prefix = site.alias("");
    site.fill(
        200,
        &format!("defaults.flush_keys = ['{prefix}sources']\ndefaults.flush_prefixes = ['{prefix}embed[1]:']"),
    )
    .await;
    for key in [
        "rescache:image:a",
        "rescache:audio:a",
        "sources",
        "embed[1]:a",
        "embed1:a",
    ] {
        site.redis(&format!("SET @{key} value")).await;
    }
    site.ok("refresh image").await;
    assert_eq!(
        site.redis_keys("").await,
        [
            "embed1:a",
            "rescache:audio:a",
            "rescachemark:collection:image"
        ]
    );
    assert_eq!(
        site.stand_ins.purged(),
        ["https://api.example/v1/images/stats/"]
    );

    let work = crate::search::ids(&site.json("search image river").await).remove(0);
    assert!(site.is_in_a_cached_response(&work).await);
    site.ok(&format!("moderate image mark {work}")).await;
    assert!(!site.is_in_a_cached_response(&work).await);
}

#[tokio::test]
async fn the_purger_merges_a_batch_waits_out_429_and_fails_only_what_failed() {
    let site = Site::empty().await;
    let broker = Broker::new(&site);
    let purge = async |works: Vec<Vec<String>>| {
        let message = |identifiers| {
            (
                broker.call(),
                Message::Purge {
                    collection: "audio".into(),
                    identifiers,
                    urgent: true,
                },
            )
        };
        CloudflarePurger
            .handle_batch(works.into_iter().map(message).collect())
            .await
            .iter()
            .map(Result::is_ok)
            .collect::<Vec<_>>()
    };
    let works =
        |range: std::ops::Range<u8>| range.map(|number| format!("w{number}")).collect::<Vec<_>>();
    site.stand_ins.record().scripted_failures.push(429);
    assert_eq!(purge(vec![works(0..20), works(10..30)]).await, [true, true]);
    assert_eq!(
        site.stand_ins
            .record()
            .purges
            .iter()
            .map(Vec::len)
            .collect::<Vec<_>>(),
        [100, 20]
    );
    assert!(
        site.stand_ins
            .purged()
            .contains(&"https://api.example/v1/audio/w0/waveform/".to_owned())
    );

    site.stand_ins.record().scripted_failures.push(200);
    assert_eq!(purge(vec![works(0..1)]).await, [false]);
    site.stand_ins.record().poison = Some("/w2/".into());
    assert_eq!(
        purge(vec![works(1..2), works(2..3), works(3..4)]).await,
        [true, false, true]
    );
}

#[tokio::test]
async fn a_bad_token_is_a_dead_letter_that_can_be_sent_again() {
    let mut site = Site::with_works(20, "cloudflare.purge_by = 'prefix'").await;
    let (work, token) = (
        site.identifier(1).await,
        site.set("CLOUDFLARE_API_TOKEN", "hush"),
    );
    assert!(
        !site
            .fails(
                &format!("cache invalidate image {work}"),
                1,
                "CLOUDFLARE_API_TOKEN"
            )
            .await
            .contains("hush")
    );
    assert_eq!(site.json("dlq list").await[0]["queue"], "urgent-purge");
    site.set("CLOUDFLARE_API_TOKEN", &token);
    site.ok("dlq redrive").await;
    assert_eq!(
        site.stand_ins.purged(),
        [format!("api.example/v1/images/{work}/")]
    );
    assert_eq!(site.json("dlq list").await, json!([]));
}
