//! A new user's way through the console, on rows that hold markup.

use serde_json::Value;

use super::{CONFIRM, Console, check_screen};
use crate::support::browser::{Browser, ENTER};
use crate::support::served::TOKEN;
use crate::support::shelf::MARKUP;
use crate::support::{Site, until};

async fn assert_no_markup_ran(browser: &Browser) {
    assert_eq!(
        browser.texts("main img, main b").await,
        Vec::<String>::new()
    );
    assert_ne!(browser.evaluate("document.title").await, "run");
    assert_eq!(browser.errors().await, Vec::<Value>::new());
}

#[tokio::test]
async fn a_document_is_searched_opened_and_moderated_and_its_markup_stays_text() {
    let mut site = Site::with_live_shelf("").await;
    let (served, browser) = tokio::join!(site.serve(), Browser::start());
    browser.open(&served.url).await;
    browser.until_it_shows("main .badge", "Healthy").await;

    browser.press("/").await;
    browser.until_it_shows("#summary", "5 results").await;
    assert!(
        browser
            .texts(".results a")
            .await
            .contains(&MARKUP.to_owned())
    );
    browser.press("ket").await;
    browser.until_it_shows("#summary", "3 results").await;
    let mut marked = browser.texts(".results mark").await;
    marked.sort();
    assert_eq!(marked, ["kettle", "kettle", "kettles"]);
    assert!(
        browser
            .texts(".results a")
            .await
            .contains(&MARKUP.to_owned())
    );
    assert_no_markup_ran(&browser).await;

    browser
        .click("[aria-label='Field to filter on'] [value=price]")
        .await;
    browser.click("[aria-label=Value]").await;
    browser.press(&format!("..2{ENTER}")).await;
    browser.until_it_shows("#summary", "1 result").await;
    check_screen(&browser, "search").await;
    browser.click(".results a").await;
    browser.until_it_shows("#verdict", "up to date").await;
    browser.until_it_shows("td", "<b>Bold</b>").await;

    browser.click("[data-action=deindex]").await;
    browser.click(CONFIRM).await;
    browser.until_it_shows("dialog h2", "admin token").await;
    browser.press(&format!("not-it{ENTER}")).await;
    browser
        .until_it_shows("dialog", "That token is wrong")
        .await;
    check_screen(&browser, "token").await;
    assert_eq!(served.found("goods", "bold").await, Some(1));
    browser.press(&format!("{TOKEN}{ENTER}")).await;
    browser
        .until_it_shows("#verdict", "A moderator has deindexed it")
        .await;
    browser
        .until_it_shows("#verdict .badge", "Not in the index")
        .await;
    browser.evaluate("history.back()").await;
    browser.until_it_shows("#summary", "0 results").await;

    browser.evaluate("history.forward()").await;
    browser.click("[data-action=restore]").await;
    browser.click(CONFIRM).await;
    browser
        .until_it_shows("#verdict .badge", "Searchable")
        .await;
    check_screen(&browser, "document").await;
    assert_no_markup_ran(&browser).await;
}

#[tokio::test]
async fn a_corrected_search_says_so_and_can_be_made_as_typed() {
    let mut site = Site::with_live_shelf("").await;
    let (served, browser) = tokio::join!(site.serve(), Browser::start());
    browser
        .open(&format!("{}/#/search/goods?q=coppre", served.url))
        .await;
    browser
        .until_it_shows("#correction", "Showing results for copper")
        .await;
    assert_eq!(browser.texts(".results mark").await, ["Copper"]);
    browser.save_screenshot("console-corrected").await;
    browser.click("#correction button").await;
    browser.until_it_shows("#summary", "0 results").await;
    browser.click("#query").await;
    browser.press(" jug").await;
    browser
        .until_it_shows("#correction", "No row has every word")
        .await;
    assert_no_markup_ran(&browser).await;
}

#[tokio::test]
async fn the_overview_follows_writes_and_problems_and_a_hidden_tab_asks_nothing() {
    let mut site = Site::with_live_shelf("").await;
    let browser = Console::open(&mut site, "/").await;
    browser.until_it_shows("main .badge", "Healthy").await;
    site.sql("INSERT INTO goods (id, name) VALUES (6, 'Ladle')")
        .await;
    browser.until_it_shows(".figures div", "Documents6").await;
    until("the chart has the write", async || {
        browser.texts(".figures dd").await[3].ends_with(" s")
    })
    .await;
    assert!(!browser.texts(".chart path.line").await.is_empty());

    check_screen(&browser, "overview").await;

    browser.minimise().await;
    browser.evaluate("(window.asked = 0, window.real = fetch, window.fetch = (...all) => (asked++, real(...all)), null)").await;
    site.sql("ALTER TABLE goods RENAME price TO \"<b>cost</b>\"")
        .await;
    // Longer than two of its pauses.
    tokio::time::sleep(std::time::Duration::from_secs(5)).await;
    assert_eq!(browser.evaluate("asked").await, 0);
    browser.restore().await;
    browser.until_it_shows("main .badge", "Has a problem").await;
    browser.until_it_shows("main .message", "price").await;
    check_screen(&browser, "overview-problem").await;
    assert_no_markup_ran(&browser).await;
}
