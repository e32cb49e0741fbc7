//! Each recipe of the manual finds what it says, and follows a change.

use crate::support::Site;
use crate::support::manual::blocks;

const PAGE: &str = "docs/recipes.md";

/// Each heading, with a change after which its first search finds another number of rows.
const RECIPES: [(&str, &str); 7] = [
    (
        "Polymorphic children",
        "UPDATE taggings SET taggable_type = 'Ticket'",
    ),
    ("Soft deletes", "UPDATE replies SET deleted_at = NULL"),
    (
        "A membership table",
        "DELETE FROM memberships WHERE user_id = 12",
    ),
    (
        "Public and internal notes",
        "DELETE FROM notes WHERE internal",
    ),
    (
        "Translations",
        "UPDATE names SET name = 'Gift' WHERE locale = 'en'",
    ),
    (
        "JSON with any keys",
        "UPDATE assets SET custom = '{\"any\": \"blue\"}'",
    ),
    ("One search over two tables", "DELETE FROM videos"),
];

async fn found(site: &Site, line: &str) -> String {
    let page: serde_json::Value = serde_json::from_str(
        &site
            .shell(&line.replacen("freshet", "freshet --json", 1), &[])
            .await,
    )
    .unwrap();
    let results = page["results"].as_array().unwrap().iter();
    let mut identifiers =
        Vec::from_iter(results.map(|result| result["freshet"]["identifier"].as_str().unwrap()));
    identifiers.sort();
    identifiers.join(", ")
}

#[tokio::test]
async fn each_finds_what_it_says() {
    assert_eq!(blocks(PAGE, "", "toml").len(), RECIPES.len());
    let site = Site::empty().await;
    site.sql(&blocks(PAGE, "", "sql").concat()).await;
    site.write(
        "freshet.toml",
        &format!(
            "prefix = '{}-'\n{}",
            site.name,
            blocks(PAGE, "", "toml").concat()
        ),
    );
    site.ok("migrate").await;
    for (heading, change) in RECIPES {
        let searches = blocks(PAGE, heading, "sh").concat();
        let collection = searches.split(' ').nth(2).unwrap();
        site.ok(&format!("triggers install {collection}")).await;
        site.ok(&format!("refresh {collection}")).await;
        for line in searches.lines() {
            assert_eq!(
                found(&site, line).await,
                line.split_once("# finds ").unwrap().1,
                "{line}"
            );
        }
        site.sql(change).await;
        site.ok("sync").await;
        site.ok(&format!("cache flush {collection}")).await;
        site.assert_in_step(collection).await;
        let first = searches.lines().next().unwrap();
        assert_ne!(
            found(&site, first).await,
            first.split_once("# finds ").unwrap().1,
            "{change}"
        );
    }
}
