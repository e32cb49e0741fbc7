//! The manual's guide, from `freshet up` to the example page.

use std::sync::{Arc, Mutex};

use super::instant_search::serve_page;
use crate::support::browser::Browser;
use crate::support::manual::blocks;
use crate::support::{Site, in_checkout, variable};

const GUIDE: &str = "docs/browser.md";

#[tokio::test]
async fn its_commands_and_the_token_of_each_language_lead_to_a_working_page() {
    let example = |name: &str| {
        std::fs::read_to_string(in_checkout("examples/search-page").join(name)).unwrap()
    };
    let [script, token] = [(); 2].map(|()| Arc::new(Mutex::new(String::new())));
    let files = [script.clone(), token.clone()];
    let origin = serve_page(example("index.html"), move |name| {
        files[usize::from(name == "search-token")]
            .lock()
            .unwrap()
            .clone()
    })
    .await;

    let mut site = Site::empty().await;
    site.sql(&blocks(GUIDE, "", "sql")[0]).await;
    let mut served = None;
    for line in blocks(GUIDE, "", "sh").concat().lines() {
        if let Some(rest) = line.strip_prefix("export FRESHET_SEARCH_SECRET=") {
            let secret = site.shell(&format!("echo {rest}"), &[]).await;
            site.set("FRESHET_SEARCH_SECRET", secret.trim());
        } else if let Some(arguments) = line.strip_prefix("freshet up ") {
            let arguments = arguments.replace("7421", "0");
            site.serve_with(&format!("up {arguments} --listen 0"))
                .await
                .terminate()
                .await;
            let access = blocks(GUIDE, "", "toml")[0].replace("http://localhost:8080", &origin);
            site.write("freshet.toml", &(site.settings_text() + &access));
            served = Some(site.serve().await);
        } else if line.contains("freshet token") {
            let line = line.replace("http://127.0.0.1:7420", &served.as_ref().unwrap().url);
            let page = site.shell(&line, &[]).await;
            assert!(
                page.contains("Copper kettle") && !page.contains("Steel") && !page.contains("cost"),
                "{page}"
            );
        }
    }
    let host = served.as_ref().unwrap().url.replace("http://", "");
    *script.lock().unwrap() = example("search.js").replace("127.0.0.1:7420", &host);

    let browser = Browser::start().await;
    let packages = in_checkout("examples/search-page/node_modules")
        .display()
        .to_string();
    for (language, command, print) in [
        ("js", "node -e".to_owned(), "console.log(searchToken(7))"),
        (
            "python",
            format!("{} -c", variable("FRESHET_TEST_JWT_PYTHON")),
            "print(search_token(7))",
        ),
        ("ruby", "ruby -e".to_owned(), "puts search_token(7)"),
    ] {
        let program = blocks(GUIDE, "", language)[0].clone() + print;
        let made = site
            .shell(
                &format!("{command} \"$PROGRAM\""),
                &[("PROGRAM", &program), ("NODE_PATH", &packages)],
            )
            .await;
        *token.lock().unwrap() = made;
        browser.open(&format!("{origin}/?{language}")).await;
        browser.until_it_shows("#stats", "2 results").await;
        browser.click("#search-box input").await;
        browser.press("ketle").await;
        browser.until_it_shows("#hits mark", "kettle").await;
        assert_eq!(
            browser.texts("#hits li").await,
            ["Copper kettle"],
            "{language}"
        );
    }
    browser.save_screenshot("search-page").await;
    assert_eq!(browser.errors().await, Vec::<serde_json::Value>::new());
}
