//! Every job, by keyboard alone and at a phone's width.

use super::search::music;
use super::{CONFIRM, Console};
use crate::support::browser::ENTER;
use crate::support::served::TOKEN;

impl Console {
    async fn choose(&self, selector: &str) {
        self.tab_to(selector).await;
        self.press(ENTER).await;
    }

    async fn confirm(&self) {
        self.choose(CONFIRM).await;
        self.until_true("document.querySelector('dialog') === null")
            .await;
        assert!(!self.has_focus("body").await);
    }
}

#[tokio::test]
async fn every_job_can_be_done() {
    let mut site = music().await;
    let console = Console::open(&mut site, "/").await;
    console.set_screen(360, "light").await;
    console.choose("#token").await;
    console.press(&format!("{TOKEN}{ENTER}")).await;
    console.until_it_shows("#token", "Lock").await;

    let memo = |action: &str| format!("[aria-label=memo] [data-action='{action}']");
    console.choose(&memo("Refresh")).await;
    console.tab_to("dialog input").await;
    console.press(" ").await;
    console.confirm().await;
    for (action, outcome) in [
        ("Promote", "Roll back to this"),
        ("Roll back", "Roll forward to this"),
        ("Verify", "Verify ended"),
        ("Repair", "Repair ended"),
    ] {
        console.choose(&memo(action)).await;
        console.confirm().await;
        console.until_it_shows("[aria-label=memo]", outcome).await;
    }

    console
        .choose("[aria-label=track] a[href='#/search/track']")
        .await;
    console.until_it_shows("#summary", "90 results").await;
    console.press("song").await;
    console.choose("#filters > summary").await;
    console.tab_to("[data-focus='genre=Genre B']").await;
    console.press(" ").await;
    console.until_it_shows("#summary", "6 results").await;
    console.choose("#options > summary").await;
    console.tab_to("#option-where").await;
    console.press(&format!("seconds < 20{ENTER}")).await;
    console.until_it_shows("#summary", "1 result").await;

    console.choose(".results a").await;
    for (decision, outcome) in [
        ("mark", "Hidden"),
        ("unmark", "Searchable"),
        ("deindex", "Not in the index"),
        ("restore", "Searchable"),
    ] {
        console.choose(&format!("[data-action={decision}]")).await;
        console.confirm().await;
        console.until_it_shows("#verdict .badge", outcome).await;
    }
    console.choose("nav [data-page=doctor]").await;
    console.until_it_shows("#doctor", "No check failed").await;
}
