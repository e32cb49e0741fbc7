use axum::Router;
use axum::response::Html;
use axum::routing::get;
use freshet_shared::message::Queue;
use serde_json::json;

use crate::support::{Broker, NOWHERE, Site, kettles, serve};

#[tokio::test]
async fn a_bad_list_starts_nothing_and_no_term_is_printed() {
    let mut site = Site::with_works(50, "").await;
    let routes = Router::new()
        .route("/page", get(async || Html("Sign in")))
        .route("/empty", get(async || "\r\n"))
        .route("/huge", get(async || "zorbleflax\n".repeat(1 << 20)))
        .route("/long", get(async || "zorbleflax\nb\nc\nd\ne\n"))
        .route("/short", get(async || "zorbleflax\nb\n"));
    let url = serve(routes).await;
    site.set("FRESHET_LOG", "debug");
    for (path, cause) in [
        ("/missing", "404"),
        ("/page", "HTML"),
        ("/empty", "empty"),
        ("/huge", "10 MiB"),
    ] {
        site.set("SENSITIVE_TERMS_URL", &format!("{url}{path}?token=hush"));
        let printed = site.fails("refresh image", 1, cause).await;
        assert!(
            !printed.contains("zorbleflax") && !printed.contains("hush"),
            "{printed}"
        );
    }
    assert_eq!(
        (
            site.count("freshet.runs").await,
            site.indices().await.len(),
            site.stand_ins.record().notices.len()
        ),
        (0, 0, 4)
    );

    site.set("SENSITIVE_TERMS_URL", &format!("{url}/long"));
    assert!(
        !site
            .run("refresh image", b"")
            .await
            .stderr
            .contains("zorbleflax")
    );
    site.set("SENSITIVE_TERMS_URL", &format!("{url}/short"));
    site.fails("refresh image", 1, "--allow-shorter-terms")
        .await;
    let elsewhere = format!("{}/elsewhere", site.folder.path().display());
    site.set("FRESHET_STATE_DIR", &elsewhere);
    site.fails("refresh image", 1, "--allow-shorter-terms")
        .await;
    site.ok("refresh image --allow-shorter-terms").await;
    site.ok("refresh image").await;
}

#[tokio::test]
async fn check_needs_no_service_and_warns_of_the_mock_terms() {
    let mut site = Site::empty().await;
    site.set("DATABASE_URL", &format!("postgres://{NOWHERE}/none"));
    site.set("SENSITIVE_TERMS_URL", "");
    let text = "A BIRD's nest\r\nbirds\r\n\r\nstill water";
    for input in [
        text.into(),
        format!("\u{feff}{text}")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<u8>>(),
    ] {
        let outcome = site.run("terms check", &input).await;
        assert_eq!(
            (outcome.status, outcome.stdout.as_str()),
            (0, "true\nfalse\nfalse\ntrue\n")
        );
        assert!(outcome.stderr.contains("mock terms"));
    }
}

#[tokio::test]
async fn a_deployed_stack_uses_the_mock_terms_only_when_asked() {
    let mut site = Site::with_works(50, "").await;
    site.set("SENSITIVE_TERMS_URL", "");
    site.set("FRESHET_STACK_NAME", "test");
    for (asked, runs) in [("", 0), ("true", 2)] {
        site.set("FRESHET_USE_MOCK_TERMS", asked);
        let broker = Broker::new(&site);
        broker.send(Queue::Terms, json!({"type": "refresh"})).await;
        broker.deliver_all().await;
        assert_eq!(site.count("freshet.runs WHERE state = 'done'").await, runs);
    }
    assert!(site.stand_ins.record().notices[0].contains("UseMockTerms"));
}

#[tokio::test]
async fn the_mock_terms_never_replace_a_real_list() {
    let mut site = Site::empty().await;
    site.set_terms("7 8");
    site.sql(kettles::KETTLES).await;
    site.configure(&kettles::settings(""));
    kettles::go_live(&site).await;
    site.variables.remove("SENSITIVE_TERMS_URL");
    for command in ["refresh c", "reprocess c"] {
        site.fails(command, 1, "SENSITIVE_TERMS_URL").await;
    }
    assert_eq!(site.json("search c kettle").await["result_count"], 198);

    // A stack's own list may happen to hold the same three terms.
    site.set("FRESHET_HAS_TERMS_URL", "true");
    site.ok("refresh c").await;
}

#[tokio::test]
async fn a_term_from_a_word_processor_matches_and_a_note_gets_a_warning() {
    let site = Site::empty().await;
    site.write(
        "terms.txt",
        "blue\u{a0}moon\nglim\u{ad}mer\nfizzle # a note\n",
    );
    let lines = b"a blue moon\na glimmer\na kettle\n";
    let outcome = site.run("--json terms check", lines).await;
    assert_eq!(
        outcome.stdout.matches("true").count(),
        2,
        "{}",
        outcome.stdout
    );
    let warning = outcome.stderr;
    assert!(
        warning.contains("line 3") && !warning.contains("fizzle"),
        "{warning}"
    );
}
