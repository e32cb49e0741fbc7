//! What each release's own command stored opens in this build, and needs no rebuild.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

use regex::{Captures, Regex};
use serde_json::{Value, json};

use crate::support::kettles::{KETTLES, assert_healthy, settings};
use crate::support::{Fate, Proxy, Site, in_time, until, variable};

#[derive(Clone, Copy)]
struct Release {
    commit: &'static str,
    last_migration: &'static str,
}

const FIRST: Release = Release {
    commit: "39a4e02",
    last_migration: "8",
};
const SECOND: Release = Release {
    commit: "ab04ca7",
    last_migration: "12",
};

impl Release {
    fn command(self) -> PathBuf {
        variable(&format!("FRESHET_TEST_COMMAND_{}", self.commit)).into()
    }
}

const PRODUCTS: &str = "
    CREATE TYPE stock AS ENUM ('few', 'many');
    CREATE TABLE products (
        id bigint PRIMARY KEY, name text, price numeric, weight real, labels text[], extra jsonb,
        stock stock, is_new boolean, code uuid, released date, updated timestamptz, place point
    );
    INSERT INTO products
    SELECT id, 'kettle ' || id || CASE WHEN id % 7 = 0 THEN ' for water' ELSE '' END, id / 4.0,
        id * 1.5, ARRAY['kitchen', 'l' || id], jsonb_build_object('size', id), 'few', id % 2 = 0,
        md5(id::text)::uuid, date '2020-01-01' + id, timestamptz '2021-03-04 05:06:07.8Z', point(id, 1)
    FROM generate_series(1, 250) id";

const SETTINGS: &str = "
collections.image.text_features = ['title']
collections.image.pool = { min_per_topic = 2, min_hours_since_edit = 0 }
collections.audio = {}
collections.products.table = 'products'
collections.products.text_fields = ['name']
collections.products.columns = ['id', 'name', 'price', 'weight', 'labels', 'extra', 'stock', 'is_new', \
'code', 'released', 'updated', 'place::text']";

const COLLECTIONS: [&str; 3] = ["image", "audio", "products"];

/// An installation that the released command made and used. Further commands are this build's.
async fn made_by(release: Release) -> Site {
    let mut site = Site::empty().await;
    let this_build = std::mem::replace(&mut site.command, release.command());
    site.fill(500, SETTINGS).await;
    site.sql(PRODUCTS).await;
    assert_eq!(
        site.text("SELECT max(version) FROM freshet.migrations")
            .await,
        release.last_migration
    );

    site.ok("fingerprints add image starts-with-c --field title --kind prefix --value C")
        .await;
    site.ok("popularity image").await;
    site.ok("moderate products deindex 5").await;
    site.ok("moderate products mark 6").await;
    for collection in COLLECTIONS {
        site.ok(&format!("triggers install {collection}")).await;
        site.ok(&format!("refresh {collection}")).await;
        site.ok(&format!("refresh {collection}")).await;
    }
    site.ok("pool fill image").await;
    site.ok("sync").await;
    site.ok("reprocess image").await;
    site.ok("search products kettle --page-size 500").await;
    site.command = this_build;
    site
}

/// Each document of the collection's index, with the version that it was written under.
async fn versioned_documents(site: &Site, collection: &str) -> Value {
    let alias = site.alias(collection);
    site.engine("POST", &format!("{alias}/_refresh"), Value::Null)
        .await;
    let everything = json!({"size": 10_000, "version": true, "sort": "freshet.digest"});
    let search = format!("{alias}/_search");
    site.engine("POST", &search, everything).await["hits"]["hits"].take()
}

#[tokio::test]
async fn nothing_that_the_first_release_stored_needs_a_rebuild() {
    assert_needs_no_rebuild(FIRST).await;
}

#[tokio::test]
async fn nothing_that_the_second_release_stored_needs_a_rebuild() {
    assert_needs_no_rebuild(SECOND).await;
}

async fn assert_needs_no_rebuild(release: Release) {
    let site = made_by(release).await;
    let indices = site.indices().await;
    let triggers = "SELECT tgname FROM pg_trigger WHERE NOT tgisinternal AND tgenabled <> 'R' ORDER BY tgrelid, tgname";
    let runs = site.count("freshet.runs").await;
    let trigger_names = site.texts(triggers).await;
    let tasks = site.count("freshet.tasks").await;
    assert!(tasks > 0);

    site.ok("migrate").await;
    site.ok("doctor").await;
    site.ok("sync").await;
    assert_eq!(site.count("freshet.runs").await, runs);
    for collection in COLLECTIONS {
        let before = versioned_documents(&site, collection).await;
        let counts = site.counts(&format!("reprocess {collection}")).await;
        let counted = counts
            .as_object()
            .unwrap()
            .iter()
            .filter(|(_, count)| **count != 0);
        let outcomes: Vec<_> = counted.map(|(name, _)| name).collect();
        assert_eq!(outcomes, ["ranges_current"], "{collection}: {counts}");
        site.ok(&format!("verify {collection}")).await;
        site.assert_in_step(collection).await;
        assert!(
            versioned_documents(&site, collection).await == before,
            "{collection} was written"
        );
        site.ok(&format!("triggers install {collection}")).await;
    }
    site.ok("pool pick image").await;
    assert_eq!(site.count("freshet.tasks").await, tasks);
    assert_eq!(site.indices().await, indices);
    assert_eq!(site.texts(triggers).await, trigger_names);
}

#[tokio::test]
async fn its_triggers_are_renewed_under_writes_and_a_later_migration_is_followed() {
    let site = made_by(FIRST).await;
    site.ok("migrate").await;
    let general =
        "pg_trigger WHERE tgfoid = 'freshet.queue_rows'::regproc AND tgname !~ ':truncate$'";
    assert_eq!(site.count(general).await, 9);
    let runs = site.count("freshet.runs").await;
    let writing = async {
        for id in 1000.. {
            site.sql(&format!(
                "INSERT INTO products (id, name) VALUES ({id}, 'meanwhile')"
            ))
            .await;
            if site.count(general).await == 0 {
                break;
            }
        }
    };
    // A round gives up soon on a busy table, and leaves it to the next.
    let syncing = async {
        while site.count(general).await > 0 {
            site.ok("sync").await;
        }
    };
    let both = async { tokio::join!(writing, syncing) };
    in_time("the triggers are renewed", both).await;
    site.ok("sync").await;
    site.assert_in_step("products").await;
    assert_eq!(site.count("freshet.runs").await, runs);

    site.sql("ALTER TABLE products ALTER price TYPE numeric USING price * 2")
        .await;
    site.ok("sync").await;
    site.assert_in_step("products").await;
}

#[tokio::test]
async fn the_first_releases_queue_cache_decisions_and_former_index_go_on_working() {
    assert_goes_on_working(FIRST).await;
}

#[tokio::test]
async fn the_second_releases_queue_cache_decisions_and_former_index_go_on_working() {
    assert_goes_on_working(SECOND).await;
}

async fn assert_goes_on_working(release: Release) {
    let site = made_by(release).await;
    site.sql("UPDATE products SET name = 'queued by the release' WHERE id = 1")
        .await;
    let cached = site.redis_keys("rescache:").await;
    assert_eq!(cached.len(), 1);

    site.ok("migrate").await;
    site.ok("search products kettle --page-size 500").await;
    assert_eq!(
        site.redis_keys("rescache:").await,
        cached,
        "the stored response was not used"
    );
    site.sql("UPDATE products SET name = 'queued after the upgrade' WHERE id = 2")
        .await;
    site.ok("sync").await;
    assert_eq!(site.redis_keys("rescache:").await, Vec::<String>::new());

    for _ in ["live", "former"] {
        let documents = site.documents("products").await;
        assert_eq!(documents["1"]["name"], "queued by the release");
        assert_eq!(documents["2"]["name"], "queued after the upgrade");
        assert!(!documents.contains_key("5"));
        assert_eq!(
            documents["6"]["sensitivity"]["user_reported_sensitivity"],
            true
        );
        site.ok("verify products").await;
        site.ok("rollback products").await;
    }
}

#[tokio::test]
async fn related_tables_a_queued_change_and_a_run_in_progress_carry_over() {
    let mut site = Site::empty().await;
    let this_build = std::mem::replace(&mut site.command, SECOND.command());
    site.sql(&format!(
        "{KETTLES}; CREATE TABLE brand (id int PRIMARY KEY, label text);
         CREATE TABLE tag (id int PRIMARY KEY, word text);
         CREATE TABLE tagged (t_id int REFERENCES t, tag_id int REFERENCES tag);
         INSERT INTO brand VALUES (1, 'first'); INSERT INTO tag VALUES (1, 'tin'); INSERT INTO tagged VALUES (2, 1)"
    ))
    .await;
    site.configure(&settings(
        "fields.twice = 't.n * 2', include.brand.on.n = 'id', include.tag.through = 'tagged'",
    ));
    for released_command in ["migrate", "triggers install c", "refresh c"] {
        site.ok(released_command).await;
    }

    let proxy = Proxy::before(&mut site).await;
    proxy.script([Fate::Forward], || Fate::Hang);
    let mut refresh = site.spawn("refresh c");
    until("a range hangs", async || proxy.record().bulks.len() > 1).await;
    refresh.kill().await.unwrap();
    proxy.heal();
    site.sql("UPDATE brand SET label = 'queued'; UPDATE tag SET word = 'queued'; DELETE FROM t WHERE id = 3")
        .await;
    let run = site
        .text("SELECT id FROM freshet.runs WHERE state = 'running'")
        .await;

    site.command = this_build;
    site.ok("migrate").await;
    assert_eq!(site.json("refresh c").await["id"].to_string(), run);
    assert_healthy(&site).await;
    assert_eq!(site.count("freshet.runs WHERE kind <> 'verify'").await, 2);
    assert_eq!(site.documents("c").await["1"]["brand"]["label"], "queued");

    // A process of the release that is still running goes on too.
    site.command = SECOND.command();
    site.sql("UPDATE tag SET word = 'later'").await;
    site.ok("sync").await;
    assert_eq!(site.documents("c").await["2"]["tag"][0]["word"], "later");
}

/// Each command and flag under `words`, as in `cache forget` and `refresh --hold`.
fn offered_by(command: &Path, words: &[&str]) -> BTreeSet<String> {
    let output = Command::new(command).args(words).arg("--help").output();
    let help = String::from_utf8(output.unwrap().stdout).unwrap();
    let flags = Regex::new(r"(?m)^\s+(?:-\w, )?(--[\w-]+)").unwrap();
    let with_words = |flag: Captures| format!("{} {}", words.join(" "), &flag[1]);
    let mut offered = BTreeSet::from_iter(flags.captures_iter(&help).map(with_words));
    for name in crate::manual::subcommands(&help) {
        offered.extend(offered_by(command, &[words, &[&name]].concat()));
    }
    offered
}

#[test]
fn every_released_command_and_flag_is_still_there() {
    let today = offered_by(Path::new(env!("CARGO_BIN_EXE_freshet")), &[]);
    for release in [FIRST, SECOND] {
        let released = offered_by(&release.command(), &[]);
        assert!(released.contains("refresh --hold"));
        assert_eq!(Vec::from_iter(released.difference(&today)), [""; 0]);
    }
}
