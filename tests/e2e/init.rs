//! `init --table`, with its key and its includes.

use serde_json::json;

use crate::support::{Site, variable};

#[tokio::test]
async fn it_takes_only_a_key_that_is_one() {
    let site = Site::empty().await;
    site.sql(
        "CREATE TABLE pair (id int, b text, a int, PRIMARY KEY (b, a));
         CREATE TABLE coded (id int, slug text UNIQUE, code text NOT NULL UNIQUE);
         CREATE TABLE loose (id int, part int, gap int); CREATE UNIQUE INDEX ON loose (id) WHERE part = 1;
         INSERT INTO loose VALUES (1, 1, 1), (1, 2, NULL); CREATE VIEW seen AS TABLE loose",
    )
    .await;
    site.configure("# Mine.");
    site.ok("init --table pair").await;
    site.ok("init --table coded").await;
    site.fails("init --table coded", 2, "already").await;
    for table in ["loose", "seen"] {
        site.fails(&format!("init --table {table}"), 2, "--key")
            .await;
        site.fails(&format!("init --table {table} --key id"), 2, "several rows")
            .await;
        site.fails(&format!("init --table {table} --key gap"), 2, "NULL")
            .await;
        site.ok(&format!("init --table {table} --key id,part"))
            .await;
    }
    let written = std::fs::read_to_string(site.folder.path().join("freshet.toml")).unwrap();
    let keys: Vec<_> = written
        .lines()
        .filter_map(|line| line.strip_prefix("key = "))
        .collect();
    assert_eq!(
        keys,
        [
            r#"["b", "a"]"#,
            r#""code""#,
            r#"["id", "part"]"#,
            r#"["id", "part"]"#
        ]
    );
    assert!(written.contains("# Mine."));
}

#[tokio::test]
async fn it_follows_foreign_keys_and_lists_the_choices() {
    let site = Site::empty().await;
    site.sql(include_str!("../fixtures/shop.sql")).await;
    site.fails(
        "init --table product --include product",
        2,
        "replaces, product_by_replaces",
    )
    .await;
    site.fails("init --table product --include nothing", 2, "use one of: ")
        .await;
    site.ok("init --table product --include maker.country --include tag --include review --include shelf --include replaces").await;
    for command in [
        "migrate",
        "triggers install product",
        "refresh product",
        "verify product",
    ] {
        site.ok(command).await;
    }
    let document = &site.documents("product").await["9"];
    assert_eq!(
        document["maker"]["country"],
        json!({"code": "pt", "name": "Portugal"})
    );
    assert_eq!(
        [&document["tag"][0]["name"], &document["replaces"]["name"]],
        ["tag1", "Kettle 4"]
    );
    assert_eq!(document["review"].as_array().unwrap().len(), 4);
    assert_eq!(
        site.json("search product portugal").await["result_count"],
        10
    );
}

/// These need the Chinook database, which `.ci/run` has beside the checkout.
mod chinook {
    use super::*;

    async fn loaded() -> Site {
        let site = Site::empty().await;
        site.sql(&std::fs::read_to_string(variable("CHINOOK_SQL")).unwrap())
            .await;
        site.configure("range_rows = 1000");
        site.ok("migrate").await;
        site
    }

    #[tokio::test]
    async fn every_table_goes_from_init_to_a_verified_index() {
        let site = loaded().await;
        let tables = site
            .texts("SELECT tablename FROM pg_tables WHERE schemaname = 'public'")
            .await;
        assert_eq!(tables.len(), 11);
        for table in tables {
            for command in ["init --table", "triggers install", "refresh", "verify"] {
                site.ok(&format!("{command} {table}")).await;
            }
            assert_eq!(
                site.documents(&table).await.len() as i64,
                site.count(&table).await
            );
        }
        site.ok("doctor").await;
    }

    #[tokio::test]
    async fn tracks_show_their_artist_and_follow_a_rename() {
        let site = loaded().await;
        site.ok("init --table track --include album.artist --include genre --include playlist")
            .await;
        site.ok("triggers install track").await;
        site.ok("refresh track").await;
        site.sql("UPDATE artist SET name = 'Zyzzyva' WHERE artist_id = 1; UPDATE genre SET name = 'Stone' WHERE genre_id = 1").await;
        site.ok("sync").await;
        let tracks = site
            .count("track JOIN album USING (album_id) WHERE artist_id = 1 AND genre_id = 1")
            .await;
        assert_eq!(
            site.json("search track zyzzyva~stone --include-sensitive")
                .await["result_count"],
            tracks
        );
        site.ok("verify track").await;
    }
}

#[tokio::test]
async fn a_settings_file_is_written_back_as_it_was_saved() {
    let site = Site::empty().await;
    site.sql("CREATE TABLE t (id int PRIMARY KEY, name text)")
        .await;
    let path = site.folder.path().join("freshet.toml");
    let encodings: [fn(&str) -> Vec<u8>; 3] = [
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        |text| text.into(),
    ];
    for encode in encodings {
        let before = encode("\u{feff}# Größe\r\nworkers = 3\r\n");
        std::fs::write(&path, &before).unwrap();
        site.ok("init --table t").await;
        let after = std::fs::read(&path).unwrap();
        let added = encode("\r\n[collections.t]\r\n");
        assert!(after.starts_with(&[before, added].concat()));
    }
}

#[tokio::test]
async fn a_table_name_that_cannot_be_one_names_its_setting() {
    let site = Site::empty().await;
    for (keys, setting) in [
        ("table = 'book.'", "table"),
        ("table = 't', mature_table = '.b'", "mature_table"),
        ("table = 't', include.x.table = '\"open'", "include.x"),
    ] {
        site.configure(&format!("collections.c = {{ {keys} }}"));
        let printed = site.fails("migrate", 2, "no table's name").await;
        assert!(printed.contains(setting), "{printed}");
    }
}
