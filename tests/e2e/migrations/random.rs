//! Random migrations between random writes, with `sync --follow` running.

use std::time::Duration;

use fastrand::Rng;

use crate::support::Site;
use crate::support::kettles::{assert_healthy, go_live, settings};

const TABLES: &str = "
    CREATE TYPE stock AS ENUM ('label0');
    CREATE TABLE brand (id int PRIMARY KEY, label text);
    INSERT INTO brand SELECT g, 'brand ' || g FROM generate_series(1, 9) g;
    CREATE TABLE t (id int PRIMARY KEY, name text, n int, brand_id int, stock stock DEFAULT 'label0') PARTITION BY RANGE (id);
    CREATE TABLE first PARTITION OF t FOR VALUES FROM (0) TO (1000);
    INSERT INTO t SELECT g, 'kettle ' || g, g, g % 10 FROM generate_series(1, 150) g";

/// `#` stands for the step's number.
const WRITES: [&str; 7] = [
    "UPDATE t SET name = 'edit #' WHERE id = #",
    "UPDATE t SET brand_id = # % 10 WHERE id % 11 = # % 11",
    "INSERT INTO t (id, name) VALUES (500 + #, 'new #')",
    "INSERT INTO t (id, name) VALUES (#, 'upsert #') ON CONFLICT (id) DO UPDATE SET name = excluded.name",
    "DELETE FROM t WHERE id = #",
    "UPDATE t SET id = id + 700 WHERE id = # + 1 AND id < 290",
    "UPDATE brand SET label = 'label #' WHERE id = # % 10",
];

/// Each works after any other.
const MIGRATIONS: [&str; 12] = [
    "ALTER TABLE t ADD extra# int DEFAULT #",
    "ALTER TABLE t DROP n; ALTER TABLE t ADD n int DEFAULT #",
    "ALTER TABLE t ALTER n TYPE text USING 'many #'",
    "ALTER TABLE t ALTER n TYPE int USING #",
    "ALTER TABLE t RENAME n TO was#; ALTER TABLE t ADD n int",
    "ALTER TABLE t ALTER name TYPE text USING name || '#'",
    "DO $$ BEGIN EXECUTE format('ALTER TYPE stock RENAME VALUE %L TO ''label#''', enum_first(NULL::stock)); END $$",
    "CREATE TABLE part# PARTITION OF t FOR VALUES FROM (#000) TO (#999); INSERT INTO part# (id, name) VALUES (#001, 'in #')",
    "DO $$ DECLARE part regclass := (SELECT max(inhrelid) FROM pg_inherits WHERE inhparent = 't'::regclass AND inhrelid <> 'first'::regclass);
     BEGIN IF part IS NOT NULL THEN EXECUTE format('ALTER TABLE t DETACH PARTITION %s', part); END IF; END $$",
    "CREATE TABLE copy (id int, label text, CONSTRAINT key# PRIMARY KEY (id)); INSERT INTO copy SELECT id, label || '#' FROM brand;
     ALTER TABLE brand RENAME TO brand#; ALTER TABLE copy RENAME TO brand",
    "ALTER TABLE t DISABLE TRIGGER USER; UPDATE t SET name = 'unseen #' WHERE id % 7 = # % 7; ALTER TABLE t ENABLE TRIGGER USER",
    "VACUUM FULL t",
];

#[tokio::test]
async fn no_statement_fails_and_the_index_ends_right() {
    for seed in [1, 2] {
        assert_random_migrations_are_followed(&Site::empty().await, seed).await;
    }
}

pub async fn assert_random_migrations_are_followed(site: &Site, seed: u64) {
    let mut random = Rng::with_seed(seed);
    site.sql(TABLES).await;
    site.configure(&format!(
        "schema_settle_seconds = 0\n{}",
        settings("include.brand.on.brand_id = 'id'")
    ));
    go_live(site).await;

    let mut follower = site.spawn("sync --follow");
    // Nobody reads its log, which would otherwise fill the pipe.
    let mut log = follower.stderr.take().unwrap();
    tokio::spawn(async move { tokio::io::copy(&mut log, &mut tokio::io::sink()).await });
    let application = site.session().await;
    application.script("SET lock_timeout = '2s'").await.unwrap();
    for step in 1..=120 {
        let choices: &[&str] = if random.u8(..4) == 0 {
            &MIGRATIONS
        } else {
            &WRITES
        };
        let sql = choices[random.usize(..choices.len())].replace('#', &step.to_string());
        let done = application.script(&sql).await;
        done.unwrap_or_else(|error| panic!("seed {seed}: {sql}: {error:#}"));
        tokio::time::sleep(Duration::from_millis(random.u64(..200))).await;
    }
    follower.kill().await.unwrap();
    assert_healthy(site).await;
}
