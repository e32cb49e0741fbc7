//! The console, in headless Chromium. Each test leaves screenshots in `target/tmp`.

use serde_json::Value;

use crate::support::browser::{Browser, ENTER, TAB};
use crate::support::served::TOKEN;
use crate::support::shelf::MARKUP;
use crate::support::{Site, until};

const CONFIRM: &str = "dialog button.primary";

/// In both schemes, and at a phone's width, where nothing may scroll sideways.
async fn check_layouts(browser: &Browser, page: &str) {
    for (width, scheme) in [
        (360, "dark"),
        (360, "light"),
        (1200, "dark"),
        (1200, "light"),
    ] {
        browser.set_screen(width, scheme).await;
        browser
            .save_screenshot(&format!("console-{page}-{width}-{scheme}"))
            .await;
        let overflow =
            "document.documentElement.scrollWidth - document.documentElement.clientWidth";
        assert_eq!(browser.evaluate(overflow).await, 0, "{page} at {width}");
    }
}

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
    browser.until_it_shows("#summary", "1 result ").await;
    check_layouts(&browser, "search").await;
    browser.click(".results a").await;
    browser.until_it_shows("#verdict", "up to date").await;
    browser.until_it_shows("td", "<b>Bold</b>").await;

    browser.click("[data-action=deindex]").await;
    browser.press(&format!("{TAB}{ENTER}")).await;
    browser.until_it_shows("dialog h2", "admin token").await;
    browser.press(&format!("not-it{ENTER}")).await;
    browser.until_it_shows("dialog h2", "wrong").await;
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
    check_layouts(&browser, "document").await;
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
async fn the_overview_follows_runs_and_lag_and_its_actions_move_the_index() {
    let mut site = Site::with_live_shelf("").await;
    let first = site.behind("goods").await;
    let (served, browser) = tokio::join!(site.serve(), Browser::start());
    browser.open(&served.url).await;
    browser.until_it_shows("#doctor", "No check failed").await;
    browser.click("#token").await;
    browser.press(&format!("{TOKEN}{ENTER}")).await;
    site.sql("INSERT INTO goods (id, name) VALUES (6, 'Ladle')")
        .await;
    browser.until_it_shows(".figures div", "Documents6").await;
    until("the chart has the write", async || {
        browser.texts(".figures dd").await[3].ends_with(" s")
    })
    .await;
    assert!(!browser.texts(".chart path.line").await.is_empty());

    browser.click("[data-action=Refresh]").await;
    browser.click("dialog input").await;
    browser.click(CONFIRM).await;
    browser.until_it_shows(".runs .badge", "held").await;
    assert_eq!(site.behind("goods").await, first);
    browser.click("[data-action=Promote]:enabled").await;
    browser.click(CONFIRM).await;
    until("it is promoted", async || {
        site.behind("goods").await != first
    })
    .await;
    browser.click("[data-action='Roll back']:enabled").await;
    browser.click(CONFIRM).await;
    browser.until_it_shows("#notices", "former index").await;
    assert_eq!(site.behind("goods").await, first);

    site.engine(
        "DELETE",
        &format!("{}/_doc/1?refresh=true", first[0]),
        Value::Null,
    )
    .await;
    browser.click("[data-action=Verify]").await;
    browser.click(CONFIRM).await;
    browser.until_it_shows(".runs", "missing 1").await;
    browser.click("[data-action=Repair]").await;
    browser.click(CONFIRM).await;
    until("it is repaired", async || {
        served.found("goods", "copper").await == Some(1)
    })
    .await;

    site.sql("ALTER TABLE goods RENAME price TO \"<b>cost</b>\"")
        .await;
    browser.until_it_shows("main .badge", "Has a problem").await;
    browser.until_it_shows("main .message", "price").await;
    check_layouts(&browser, "overview").await;
    assert_no_markup_ran(&browser).await;
}
