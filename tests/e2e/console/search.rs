//! The search page.

use std::time::Duration;

use serde_json::json;

use super::{Console, check_screen, stop_engine};
use crate::support::browser::{ARROW_DOWN, ENTER};
use crate::support::{Fate, Proxy, Site};

const TABLES: &str = "
    CREATE TABLE track (id int PRIMARY KEY, name text, genre text, format text, seconds int, added date);
    INSERT INTO track SELECT n, 'Song ' || n, 'Genre ' || chr(65 + n % 30 % 23), 'Format ' || n % 2, n * 10, '2030-01-01'::date + n
    FROM generate_series(1, 90) n;
    CREATE TABLE memo (id int PRIMARY KEY, name text);
    INSERT INTO memo VALUES (1, 'Zebra'), (2, 'roger'), (3, 'Último'), (4, 'Água'), (5, 'Bell'),
        (6, repeat('A long beginning, ', 20) || 'and a lantern')";

pub async fn music() -> Site {
    let site = Site::empty().await;
    site.sql(TABLES).await;
    site.configure(
        "defaults.text_fields = ['name']\ndefaults.search = {}\n\
         collections.track.table = 'track'\ncollections.memo.table = 'memo'",
    );
    site.ok("migrate").await;
    for command in ["capture start", "refresh"] {
        for collection in ["track", "memo"] {
            site.ok(&format!("{command} {collection}")).await;
        }
    }
    site
}

async fn add_filter(console: &Console, field: &str, value: &str) {
    console
        .click(&format!(
            "[aria-label='Field to filter on'] [value={field}]"
        ))
        .await;
    console.click("[aria-label=Value]").await;
    console.press(&format!("{value}{ENTER}")).await;
}

#[tokio::test]
async fn an_open_search_follows_changes_in_place_and_enter_searches_again() {
    let mut site = music().await;
    let proxy = Proxy::before(&mut site).await;
    let console = Console::open(&mut site, "/search/track?q=song&sort=id").await;
    console.until_it_shows("#summary", "90 results").await;
    console.tab_to(".results li:nth-child(15) a").await;
    let place = "[scrollY, document.activeElement.href]";
    let before = console.evaluate(place).await;
    assert_ne!(before[0], 0);
    site.sql("UPDATE track SET name = 'Song renamed' WHERE id = 15; INSERT INTO track VALUES (91, 'Song new')").await;
    console.until_it_shows(".results", "Song renamed").await;
    console.until_it_shows("#summary", "91 results").await;
    assert_eq!(console.evaluate(place).await, before);

    stop_engine(&proxy);
    console
        .until_it_shows("#answer [role=alert]", "unavailable")
        .await;
    console.click("#query").await;
    // Only a search that the user asks for shows that it is loading.
    proxy.intercept(|path, _| {
        path.contains("_search")
            .then_some(Fate::Stall(Duration::from_secs(1)))
    });
    console.press(ENTER).await;
    assert_eq!(console.texts("#answer .loading-sign").await, ["Loading…"]);
    console.until_it_shows("#summary", "91 results").await;
}

#[tokio::test]
async fn next_leads_to_the_top_and_back_forward_and_reload_keep_the_search_and_the_place() {
    let mut site = music().await;
    let console = Console::open(&mut site, "/search/track?sort=id").await;
    console.click("[data-focus='format=Format 1']").await;
    console.until_it_shows(".pager", "Page 1 of 3").await;
    console.click("[data-focus=Next]").await;
    console.until_it_shows(".pager", "Page 2 of 3").await;
    assert_eq!(console.evaluate("scrollY").await, 0);

    console.tab_to(".results li:nth-child(18) a").await;
    let place = "[scrollY, document.activeElement.getAttribute('href')]";
    let before = console.evaluate(place).await;
    console.press(ENTER).await;
    console.until_it_shows("#verdict", "track 75").await;
    for step in ["history.back()", "location.reload()"] {
        console.evaluate(step).await;
        console
            .until_true(&format!("String({place}) === String({before})"))
            .await;
        console.until_it_shows(".pager", "Page 2 of 3").await;
    }
    console.evaluate("history.back()").await;
    console.until_it_shows(".pager", "Page 1 of 3").await;
    assert_eq!(console.texts(".chip").await, ["format = Format 1 ×"]);
    console.evaluate("history.back()").await;
    console.until_it_shows("#summary", "90 results").await;
    assert_eq!(console.texts("input:checked").await.len(), 0);
    console.evaluate("history.forward()").await;
    console.until_it_shows("#summary", "45 results").await;
}

#[tokio::test]
async fn former_results_are_dimmed_while_the_engine_is_slow_and_go_on_an_error() {
    let mut site = music().await;
    let proxy = Proxy::before(&mut site).await;
    let console = Console::open(&mut site, "/search/track?filter=format%3DFormat+1").await;
    console.until_it_shows("#summary", "45 results").await;
    proxy.intercept(|path, _| path.contains("_search").then_some(Fate::Hang));
    console.click("[aria-label=Collection] [value=memo]").await;
    let are_dimmed = "['#answer .content', '.facets'].every(part => getComputedStyle(document.querySelector(part)).opacity < 0.5)";
    console.until_true(are_dimmed).await;
    assert_eq!(console.texts("#answer .loading-sign").await, ["Loading…"]);
    assert_eq!(console.texts(".chip").await.len(), 0);
    console.save_screenshot("console-search-loading").await;

    stop_engine(&proxy);
    console.click("#query").await;
    console.press("bell").await;
    console
        .until_true("document.querySelector('#answer [role=alert]') !== null")
        .await;
    assert_eq!(console.texts("#summary, .results, .facet").await.len(), 0);
    check_screen(&console, "search-failed").await;
    proxy.heal();
    console.until_it_shows("#summary", "1 result").await;
}

#[tokio::test]
async fn a_tick_that_is_taken_back_before_its_answer_goes() {
    let mut site = music().await;
    let proxy = Proxy::before(&mut site).await;
    let console = Console::open(&mut site, "/search/track").await;
    console
        .until_it_shows("[data-field=genre] li", "Genre B")
        .await;
    proxy.intercept(|path, _| path.contains("_search").then_some(Fate::Hang));
    console.click("[data-focus='genre=Genre B']").await;
    proxy.heal();
    console.evaluate("history.back()").await;
    console
        .until_true("document.querySelector('.facet :checked') === null")
        .await;
}

#[tokio::test]
async fn several_values_of_a_facet_are_ticked_found_and_listed_further_and_the_lists_stay_put() {
    let mut site = music().await;
    let console = Console::open(&mut site, "/search/track").await;
    let genres = "[data-field=genre] li";
    console.until_it_shows(genres, "Genre B").await;
    let before = [
        console.texts(".facet legend").await,
        console.texts(genres).await,
    ];
    console.click("[data-focus='genre=Genre B']").await;
    console.until_it_shows("#summary", "6 results").await;
    console.click("[data-focus='genre=Genre C']").await;
    console.until_it_shows("#summary", "12 results").await;
    assert_eq!(
        [
            console.texts(".facet legend").await,
            console.texts(genres).await
        ],
        before
    );
    assert_eq!(
        console.texts(".chips").await,
        ["genre = Genre B ×orgenre = Genre C ×"]
    );

    console.click("[data-focus='more genre']").await;
    console
        .until_true(&format!(
            "document.querySelectorAll({}).length === 23",
            json!(genres)
        ))
        .await;
    console.click("[data-field=genre] [type=search]").await;
    console.press("re w").await;
    assert_eq!(console.texts(genres).await, ["Genre W3"]);
    check_screen(&console, "search-facets").await;
}

#[tokio::test]
async fn a_second_range_narrows_a_repeated_filter_changes_nothing_and_results_show_the_values() {
    let mut site = music().await;
    let console = Console::open(&mut site, "/search/track?sort=-added").await;
    console
        .until_it_shows(".results li:first-child", "added 2030-04-01")
        .await;
    add_filter(&console, "seconds", "100..300").await;
    console.until_it_shows("#summary", "21 results").await;
    add_filter(&console, "seconds", "250..800").await;
    console.until_it_shows("#summary", "6 results").await;
    assert!(console.texts(".results li").await[0].contains("seconds 300"));
    let address = console.evaluate("[location.hash, history.length]").await;
    add_filter(&console, "seconds", "250..800").await;
    assert_eq!(
        console.evaluate("[location.hash, history.length]").await,
        address
    );
}

#[tokio::test]
async fn texts_are_sorted_without_case_and_accents_and_a_cut_title_has_an_ellipsis() {
    let mut site = music().await;
    let console = Console::open(&mut site, "/search/memo?sort=name&where=id<6").await;
    console.until_it_shows("#summary", "5 results").await;
    assert_eq!(
        console.texts(".results a").await,
        ["Água", "Bell", "roger", "Último", "Zebra"]
    );
    assert!(!console.texts("select").await.concat().contains("freshet"));

    console.go("/search/memo?q=lantern").await;
    console.until_it_shows(".results mark", "lantern").await;
    let title = console.texts(".results a").await.concat();
    assert!(
        title.starts_with("… ") && title.ends_with("lantern"),
        "{title}"
    );
}

#[tokio::test]
async fn a_link_past_the_end_gives_the_last_page_and_a_wrong_one_says_so() {
    let mut site = music().await;
    let console = Console::open(&mut site, "/overview").await;
    for page in [9, 900] {
        console.go(&format!("/search/track?page={page}")).await;
        console
            .until_true("location.hash === '#/search/track?page=5'")
            .await;
        console.until_it_shows(".pager", "Page 5 of 5").await;
    }
    for (address, said) in [
        ("/search/nosuch", "There is no collection “nosuch”"),
        ("/nowhere", "This address leads nowhere"),
        ("/document/nosuch?id=1", "There is no collection “nosuch”"),
    ] {
        console.go(address).await;
        console.until_it_shows("main", said).await;
    }
    check_screen(&console, "wrong-link").await;
}

#[tokio::test]
async fn the_focus_stays_with_the_user_and_in_view_and_the_filters_fold() {
    let mut site = music().await;
    let console = Console::open(&mut site, "/search/memo").await;
    console.until_it_shows("#summary", "6 results").await;
    console.tab_to("[aria-label=Collection]").await;
    console.press(ARROW_DOWN).await;
    console.until_it_shows("#summary", "90 results").await;
    assert!(console.has_focus("[aria-label=Collection]").await);

    console.go("/search/track?filter=id>0&filter=id<41").await;
    console.until_it_shows("#summary", "40 results").await;
    console.tab_to("[data-focus=Next]").await;
    // Upwards, where the header could hide it.
    for position in (1..=20).rev() {
        console
            .evaluate(&format!(
                "document.querySelector('.results li:nth-child({position}) a').focus()"
            ))
            .await;
        assert!(console.is_focus_in_view().await, "{position}");
    }
    console.tab_to("[data-focus=Next]").await;
    console.press(ENTER).await;
    console.until_it_shows(".pager", "Page 2 of 2").await;
    assert!(console.has_focus("#answer").await && console.is_focus_in_view().await);
    console.tab_to(".chip").await;
    for successor in [".chip", "#answer"] {
        console.press(ENTER).await;
        assert!(console.has_focus(successor).await, "{successor}");
    }

    let is_folded = "!document.querySelector('#filters').open";
    console.set_screen(360, "light").await;
    console.until_true(is_folded).await;
    console.click("#filters > summary").await;
    assert_eq!(console.evaluate(is_folded).await, false);
}
