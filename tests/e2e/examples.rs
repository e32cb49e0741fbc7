//! The manual's examples run as they stand.

use crate::support::manual::blocks;
use crate::support::served::Served;
use crate::support::{Site, files_under};

/// Each page with a script, and what runs it.
const PAGES: [(&str, &str); 17] = [
    ("browser.md", "access/guide.rs"),
    ("conditions.md", "this file"),
    ("database.md", "database/"),
    (
        "deploying.md",
        "deployed.rs and sam_local.rs, on an emulator",
    ),
    ("log-capture.md", "log/changing_over.rs"),
    ("meaning.md", "meaning/searching.rs"),
    ("moderation.md", "this file"),
    ("openverse.md", "this file, with no stack"),
    ("pgsync.md", "pgsync.rs"),
    ("popularity.md", "this file"),
    ("recipes.md", "asking/recipes.rs"),
    ("related-tables.md", "this file"),
    ("reprocessing.md", "this file"),
    ("search.md", "this file"),
    ("serve.md", "this file"),
    ("walkthrough.md", "this file"),
    ("your-own-table.md", "this file"),
];

#[test]
fn each_page_with_a_script_has_a_test() {
    let mut pages = Vec::new();
    for path in files_under("docs", "md") {
        let name = path.file_name().unwrap().to_str().unwrap().to_owned();
        if !blocks(&format!("docs/{name}"), "", "sh").is_empty() {
            pages.push(name);
        }
    }
    pages.sort();
    assert_eq!(pages, PAGES.map(|(page, _)| page));
}

/// Runs each line of the pages' scripts. Only the ports differ, and `ID` becomes `identifier`.
async fn run_pages(site: &Site, pages: &[&str], identifier: &str) {
    let mut served: Option<Served> = None;
    let scripts = pages
        .iter()
        .flat_map(|page| blocks(&format!("docs/{page}"), "", "sh"));
    for line in scripts.collect::<String>().lines() {
        let line = line.replace(" ID", &format!(" {identifier}"));
        let line = line.replace(" --stack freshet", "");
        if let Some((_, rest)) = line.split_once("freshet serve") {
            let flags = rest
                .split('#')
                .next()
                .unwrap()
                .trim_end()
                .replace("7421", "0");
            served = Some(site.serve_with(&format!("serve --listen 0{flags}")).await);
        } else if let Some(rest) = line.strip_prefix("curl ") {
            let url = &served.as_ref().unwrap().url;
            let rest = rest.replace("http://127.0.0.1:7420", url);
            let page = site
                .shell(&format!("curl --fail-with-body {rest}"), &[])
                .await;
            assert!(page.contains("Copper kettle"), "{line}: {page}");
        } else {
            site.shell(&line, &[]).await;
        }
    }
}

#[tokio::test]
async fn those_on_products() {
    let site = Site::empty().await;
    site.sql(&blocks("docs/your-own-table.md", "", "sql")[0])
        .await;
    run_pages(&site, &["your-own-table.md", "walkthrough.md"], "1").await;

    site.sql("CREATE TABLE brand AS SELECT 1 AS id, 'Northlight' AS name")
        .await;
    let section = "[collections.products]\n";
    site.edit_settings(section, &format!("{section}include.brand.on.id = 'id'\n"));
    site.ok("refresh products").await;
    run_pages(
        &site,
        &["serve.md", "search.md", "conditions.md", "moderation.md"],
        "1",
    )
    .await;
}

#[tokio::test]
async fn those_on_tracks() {
    let site = Site::empty().await;
    site.sql(
        "CREATE TABLE artist (id int PRIMARY KEY, name text); CREATE TABLE genre (LIKE artist INCLUDING ALL);
         CREATE TABLE album (id int PRIMARY KEY, artist_id int REFERENCES artist);
         CREATE TABLE track (id int PRIMARY KEY, album_id int REFERENCES album, genre_id int REFERENCES genre);
         INSERT INTO artist VALUES (1, 'The Pilots'); INSERT INTO album VALUES (1, 1); INSERT INTO track VALUES (1, 1)",
    )
    .await;
    run_pages(&site, &["related-tables.md"], "1").await;
    assert_eq!(site.json("search track pilots").await["result_count"], 1);
}

#[tokio::test]
async fn those_on_images() {
    let site = Site::live(40, "collections.image.text_features = ['title']").await;
    site.ok("reprocess image").await;
    let identifier = site.identifier(1).await;
    run_pages(&site, &["popularity.md", "reprocessing.md"], &identifier).await;
    site.ok("sync").await;
    site.assert_in_step("image").await;

    site.sql("CREATE TABLE temp_import_image (LIKE image INCLUDING ALL); INSERT INTO temp_import_image TABLE image")
        .await;
    let before = site.behind("image").await;
    run_pages(&site, &["openverse.md"], &identifier).await;
    assert_ne!(site.behind("image").await, before);
}
