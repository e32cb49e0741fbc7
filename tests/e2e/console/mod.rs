//! The console, in headless Chromium. Many tests leave screenshots in `target/tmp`.

mod actions;
mod chinook;
mod health;
mod keyboard;
mod rows;
mod search;
mod tour;

use std::time::Instant;

use serde_json::Value;

use crate::support::browser::{Browser, ENTER};
use crate::support::served::{Served, TOKEN};
use crate::support::{Fate, Proxy, Site};

const CONFIRM: &str = "dialog button.primary:not([aria-disabled=true])";
const CARD_HEALTH: &str = "main h2 + .badge";

/// A served site, and a browser on its console.
struct Console {
    browser: Browser,
    served: Served,
}

impl Console {
    /// `address` follows the `#`.
    async fn open(site: &mut Site, address: &str) -> Self {
        let (served, browser) = tokio::join!(site.serve(), Browser::start());
        let console = Self { browser, served };
        console.go(address).await;
        console
    }

    async fn unlocked(site: &mut Site, address: &str) -> Self {
        let console = Self::open(site, address).await;
        console.click("#token").await;
        console.press(&format!("{TOKEN}{ENTER}")).await;
        console.until_it_shows("#token", "Lock").await;
        console
    }

    async fn go(&self, address: &str) {
        self.browser
            .open(&format!("{}/#{address}", self.served.url))
            .await;
    }

    /// Opens the action's dialog, and returns its words once the server has given them.
    async fn ask_about(&self, action: &str) -> String {
        self.until_true("document.querySelector('dialog') === null")
            .await;
        self.click(&format!("[data-action='{action}']")).await;
        self.until_true("document.querySelector('dialog .panel')?.dataset.state === 'ready'")
            .await;
        self.texts("dialog").await.concat()
    }

    async fn act(&self, action: &str) {
        self.ask_about(action).await;
        self.click(CONFIRM).await;
    }

    async fn assert_problem_comes_and_goes(&self, text: &str, mend: impl Future) {
        assert_problem_comes_and_goes(self, text, mend).await;
    }
}

impl std::ops::Deref for Console {
    type Target = Browser;

    fn deref(&self) -> &Browser {
        &self.browser
    }
}

fn stop_engine(proxy: &Proxy) {
    proxy.intercept(|_, _| Some(Fate::Answer(503)));
}

/// The page shows `text` as a problem, and no longer once `mend` has run. The times are printed.
pub async fn assert_problem_comes_and_goes(browser: &Browser, text: &str, mend: impl Future) {
    let began = Instant::now();
    browser.until_it_shows("main .message.bad", text).await;
    let shown_after = began.elapsed();
    assert_eq!(browser.texts("#health").await, ["Has a problem"]);
    let of_first_collection = browser.texts(CARD_HEALTH).await.into_iter().next();
    assert_ne!(of_first_collection.as_deref(), Some("Healthy"));
    mend.await;
    let began = Instant::now();
    browser.until_it_lacks("main .message.bad", text).await;
    println!(
        "{text:?} showed after {shown_after:.1?}, and went after {:.1?}",
        began.elapsed()
    );
}

/// In both schemes, and at a phone's width: nothing scrolls sideways, and axe-core finds nothing serious.
pub async fn check_screen(browser: &Browser, screen: &str) {
    browser
        .until_true("document.querySelector('.panel[data-state=loading]') === null")
        .await;
    for (width, scheme) in [(360, "dark"), (1200, "light")] {
        browser.set_screen(width, scheme).await;
        browser
            .save_screenshot(&format!("console-{screen}-{width}-{scheme}"))
            .await;
        let overflow =
            "document.documentElement.scrollWidth - document.documentElement.clientWidth";
        assert_eq!(browser.evaluate(overflow).await, 0, "{screen} at {width}");
        assert_eq!(
            browser.accessibility_faults().await,
            Vec::<String>::new(),
            "{screen}, {scheme}"
        );
    }
    assert_eq!(browser.errors().await, Vec::<Value>::new());
}
