//! The console on the Chinook database. It leaves the README's picture as `target/tmp/console.png`.

use super::{Console, check_screen};
use crate::support::{Site, variable};

#[tokio::test]
async fn tracks_are_searched_through_a_typo_and_narrowed() {
    let mut site = Site::empty().await;
    site.sql(&std::fs::read_to_string(variable("CHINOOK_SQL")).unwrap())
        .await;
    site.variables.remove("SENSITIVE_TERMS_URL");
    for command in [
        "init --table track --include album.artist --include genre",
        "migrate",
        "capture start track",
        "refresh track",
    ] {
        site.ok(command).await;
    }
    let console = Console::open(&mut site, "/search/track").await;
    console.until_it_shows("#summary", "3,503 results").await;
    console.press("midnigt").await;
    console
        .until_it_shows("#correction", "Showing results for midnight")
        .await;
    console.until_it_shows("#health", "Healthy").await;
    console.save_screenshot("console").await;
    console.click("[data-focus='genre.name=Rock']").await;
    console.until_it_shows(".chips", "genre.name = Rock").await;
    check_screen(&console, "chinook").await;
}
