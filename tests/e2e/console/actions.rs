//! The dialogs say what an action would do, and the cards show the indices as they are.

use serde_json::{Value, json};

use super::{CARD_HEALTH, CONFIRM, Console, check_screen};
use crate::support::browser::ENTER;
use crate::support::kettles::{KETTLES, kettles, live_index, settings};
use crate::support::{Fate, Proxy, Site};

async fn held_index(site: &Site) -> String {
    site.text("SELECT name FROM freshet.indices WHERE state = 'held'")
        .await
}

#[tokio::test]
async fn a_roll_back_to_an_index_of_the_users_own_is_warned_of_and_is_not_healthy() {
    let mut site = Site::empty().await;
    site.sql(KETTLES).await;
    site.configure(&settings(""));
    let own = site.alias("own");
    site.engine("PUT", &own, json!({"aliases": {site.alias("c"): {}}}))
        .await;
    for command in [
        "migrate",
        "capture start c",
        "refresh c --allow-smaller-index",
    ] {
        site.ok(command).await;
    }
    site.sql("UPDATE t SET name = 'edited' WHERE id < 3; DELETE FROM t WHERE id = 3")
        .await;
    site.ok("sync").await;

    let console = Console::unlocked(&mut site, "/").await;
    let warning = "has missed 3 so far";
    let words = console.ask_about("Roll back").await;
    assert!(
        words.contains(warning) && !words.contains("every change"),
        "{words}"
    );
    check_screen(&console, "roll-back").await;
    console.click(CONFIRM).await;
    let missed = "3 edits did not reach the live index";
    console.until_it_shows(".findings", missed).await;
    assert_eq!(console.texts(CARD_HEALTH).await, ["Needs a look"]);
    assert!(site.ok("status").await.contains(missed));

    site.ok("rollback c").await;
    assert!(site.run("rollback c", b"").await.stderr.contains(warning));
}

#[tokio::test]
async fn the_card_shows_the_live_held_and_former_index_and_each_button_says_where_it_leads() {
    let mut site = kettles().await;
    let first = live_index(&site).await;
    let console = Console::unlocked(&mut site, "/").await;
    console.ask_about("Refresh").await;
    console.click("dialog input").await;
    console.click(CONFIRM).await;
    console
        .until_it_shows(".history", "Refresh ended, held")
        .await;
    let second = held_index(&site).await;
    console.until_it_shows("[data-index=held]", &second).await;

    assert!(console.ask_about("Promote").await.contains(&second));
    console.click(CONFIRM).await;
    console.until_it_shows("[data-index=live]", &second).await;
    console.until_it_shows("[data-index=former]", &first).await;
    assert_eq!(
        console.texts("[data-index=former] button").await,
        ["Roll back to this"]
    );
    console.act("Roll back").await;
    console.until_it_shows("[data-index=live]", &first).await;
    assert_eq!(live_index(&site).await, first);
    assert!(
        !console
            .texts("main")
            .await
            .concat()
            .contains("now points at")
    );
    assert_eq!(
        console.texts("[data-index=former] button").await,
        ["Roll forward to this"]
    );
    assert!(
        console
            .ask_about("Roll back")
            .await
            .contains("undoes a rollback")
    );
}

#[tokio::test]
async fn a_refresh_says_that_it_discards_the_held_index_and_a_promotion_keeps_to_the_one_that_it_named()
 {
    let mut site = kettles().await;
    let live = live_index(&site).await;
    site.ok("refresh c --hold").await;
    let named = held_index(&site).await;
    let console = Console::unlocked(&mut site, "/").await;
    let warning = format!("held index {named} is discarded");
    assert!(console.ask_about("Refresh").await.contains(&warning));
    console
        .until_it_shows("dialog .warning", "goes live without being held")
        .await;
    console.click("dialog input").await;
    console
        .until_it_shows("dialog .panel", "until you promote")
        .await;
    console.until_it_lacks("dialog .panel", "goes live").await;
    console.click("dialog [data-focus=Cancel]").await;

    assert!(console.ask_about("Promote").await.contains(&named));
    assert!(
        site.run("refresh c --hold", b"")
            .await
            .stderr
            .contains(&warning)
    );
    console.click(CONFIRM).await;
    console
        .until_it_shows("dialog", "so nothing was done")
        .await;
    console
        .until_it_shows("dialog .panel", &held_index(&site).await)
        .await;
    assert_eq!(live_index(&site).await, live);
}

#[tokio::test]
async fn a_verify_that_finds_damage_warns_with_its_keys_until_a_repair() {
    let mut site = kettles().await;
    let path = format!("{}/_doc/7?refresh=true", live_index(&site).await);
    site.engine("DELETE", &path, Value::Null).await;
    let console = Console::unlocked(&mut site, "/").await;
    console.act("Verify").await;
    console.until_it_shows(".findings", "Row 7: missing").await;
    assert_eq!(console.texts(CARD_HEALTH).await, ["Needs a look"]);
    assert!(
        site.ok("status")
            .await
            .contains("1 document differs from Postgres")
    );
    check_screen(&console, "differences").await;

    console.click(".findings [data-action=Repair]").await;
    console.click(CONFIRM).await;
    console.until_it_shows(".history", "Repair ended").await;
    console.until_it_shows(CARD_HEALTH, "Healthy").await;
    console.until_it_shows(".figures div", "Documents200").await;
}

#[tokio::test]
async fn an_action_shows_that_it_works_while_the_engine_hangs_and_no_other_can_begin() {
    let mut site = kettles().await;
    site.ok("refresh c").await;
    let proxy = Proxy::before(&mut site).await;
    let console = Console::unlocked(&mut site, "/").await;
    console.ask_about("Roll back").await;
    proxy.intercept(|_, _| Some(Fate::Hang));
    console.click(CONFIRM).await;
    console.until_it_shows("dialog .working", "Working").await;
    assert_eq!(console.texts(CONFIRM).await.len(), 0);
    console.save_screenshot("console-working").await;

    console.click("dialog [data-focus=Cancel]").await;
    console.until_it_shows("#notices", "is still at work").await;
    console.click("[data-action=Refresh]").await;
    assert_eq!(console.texts("dialog").await.len(), 0);
}

#[tokio::test]
async fn a_wrong_token_is_refused_at_once_and_back_closes_a_dialog() {
    let mut site = kettles().await;
    let console = Console::open(&mut site, "/search/c").await;
    console.click("#token").await;
    console.press(&format!("not-it{ENTER}")).await;
    console
        .until_it_shows("dialog", "That token is wrong")
        .await;
    assert_eq!(console.texts("#token").await, ["Unlock"]);
    console.click("dialog [data-focus=Cancel]").await;

    console.click("nav [data-page=overview]").await;
    console.ask_about("Refresh").await;
    console.evaluate("history.back()").await;
    console.until_it_shows("#summary", "results").await;
    assert_eq!(console.texts("dialog").await.len(), 0);
}
