//! Headless Chromium, driven over WebDriver.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Stdio;

use base64::Engine;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use super::{in_checkout, in_time, until, variable};

// WebDriver's characters for keys.
pub const ENTER: &str = "\u{e007}";
pub const TAB: &str = "\u{e004}";
pub const ARROW_DOWN: &str = "\u{e015}";

const FLAGS: [&str; 10] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    // It opens no port, and ends the browser when the driver ends.
    "--remote-debugging-pipe",
];

pub struct Browser {
    session_url: String,
    _driver: Child,
    _profile: tempfile::TempDir,
}

impl Browser {
    pub async fn start() -> Browser {
        let mut command = Command::new("chromedriver");
        let mut driver = command
            .arg("--port=0")
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(driver.stdout.take().unwrap()).lines();
        let port = loop {
            let line = in_time("the driver listens", lines.next_line())
                .await
                .unwrap()
                .unwrap();
            if let Some((_, port)) = line.split_once("started successfully on port ") {
                break port.trim_end_matches('.').to_owned();
            }
        };

        let profile = tempfile::tempdir().unwrap();
        let mut flags = Vec::from(FLAGS.map(String::from));
        flags.push(format!("--user-data-dir={}", profile.path().display()));
        // Chromium does not start as root with its sandbox.
        if profile.path().metadata().unwrap().uid() == 0 {
            flags.push("--no-sandbox".into());
        }
        let wanted = json!({
            "goog:chromeOptions": {"binary": variable("FRESHET_TEST_CHROMIUM"), "args": flags},
            "goog:loggingPrefs": {"browser": "SEVERE"},
        });
        let mut browser = Browser {
            session_url: format!("http://127.0.0.1:{port}/session"),
            _driver: driver,
            _profile: profile,
        };
        let session = browser
            .post("", json!({"capabilities": {"alwaysMatch": wanted}}))
            .await;
        browser.session_url += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser.set_screen(1200, "light").await;
        browser
    }

    pub async fn open(&self, url: &str) {
        self.post("/url", json!({"url": url})).await;
    }

    pub async fn evaluate(&self, expression: &str) -> Value {
        self.post(
            "/execute/sync",
            json!({"script": format!("return {expression}"), "args": []}),
        )
        .await
    }

    pub async fn texts(&self, selector: &str) -> Vec<String> {
        let script = format!(
            "[...document.querySelectorAll({})].map(found => found.textContent)",
            json!(selector)
        );
        serde_json::from_value(self.evaluate(&script).await).unwrap()
    }

    pub async fn until_it_shows(&self, selector: &str, text: &str) {
        until(&format!("{selector} shows {text:?}"), async || {
            self.texts(selector)
                .await
                .iter()
                .any(|shown| shown.contains(text))
        })
        .await;
    }

    pub async fn until_it_lacks(&self, selector: &str, text: &str) {
        until(&format!("{selector} lacks {text:?}"), async || {
            !self.texts(selector).await.concat().contains(text)
        })
        .await;
    }

    pub async fn until_true(&self, expression: &str) {
        until(expression, async || self.evaluate(expression).await == true).await;
    }

    pub async fn has_focus(&self, selector: &str) -> bool {
        self.evaluate(&format!(
            "document.activeElement.matches({})",
            json!(selector)
        ))
        .await
            == true
    }

    /// Not scrolled away, and not under the header.
    pub async fn is_focus_in_view(&self) -> bool {
        let script = "(focused => {
            const box = focused.getClientRects()[0];
            return focused.contains(document.elementFromPoint(box.left + box.width / 2, box.top + Math.min(box.height / 2, 10)));
        })(document.activeElement)";
        self.evaluate(script).await == true
    }

    /// It goes round the page, and fails if the keyboard cannot reach the element.
    pub async fn tab_to(&self, selector: &str) {
        self.until_true(&format!(
            "document.querySelector({}) !== null",
            json!(selector)
        ))
        .await;
        for _ in 0..150 {
            if self.has_focus(selector).await {
                return assert!(self.is_focus_in_view().await, "{selector} is out of view");
            }
            self.press(TAB).await;
        }
        panic!("Tab never reached {selector}");
    }

    /// What axe-core calls serious or critical.
    pub async fn accessibility_faults(&self) -> Vec<String> {
        let axe = std::fs::read_to_string(in_checkout(
            "infra/cli/console/node_modules/axe-core/axe.min.js",
        ))
        .unwrap();
        if self.evaluate("typeof axe").await == "undefined" {
            self.devtools("Runtime.evaluate", json!({"expression": axe}))
                .await;
        }
        let script = "axe.run({ preload: false, resultTypes: ['violations'] }).then(({ violations }) => violations
            .filter(({ impact }) => ['serious', 'critical'].includes(impact))
            .flatMap(({ id, nodes }) => nodes.map(node => `${id}: ${node.html} ${node.failureSummary}`)))";
        serde_json::from_value(self.evaluate(script).await).unwrap()
    }

    /// The page's tab is then hidden.
    pub async fn minimise(&self) {
        self.post("/window/minimize", json!({})).await;
        self.until_true("document.hidden").await;
    }

    pub async fn restore(&self) {
        self.post("/window/rect", json!({"width": 1200, "height": 800}))
            .await;
    }

    /// It waits for the element, which the page may replace at any moment.
    pub async fn click(&self, selector: &str) {
        until(&format!("{selector} takes a click"), async || {
            let Ok(found) = self
                .try_post(
                    "/element",
                    json!({"using": "css selector", "value": selector}),
                )
                .await
            else {
                return false;
            };
            let id = found
                .as_object()
                .unwrap()
                .values()
                .next()
                .unwrap()
                .as_str()
                .unwrap();
            let clicked = self
                .try_post(&format!("/element/{id}/click"), json!({}))
                .await;
            if clicked.is_err() {
                // The driver does not scroll to an element that is under the page's header.
                let scroll = format!(
                    "document.querySelector({})?.scrollIntoView({{block: 'nearest'}})",
                    json!(selector)
                );
                self.evaluate(&scroll).await;
            }
            clicked.is_ok()
        })
        .await;
    }

    /// Into whatever has the focus.
    pub async fn press(&self, keys: &str) {
        let strokes = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key})));
        let keyboard = json!({"type": "key", "id": "keyboard", "actions": Vec::from_iter(strokes)});
        self.post("/actions", json!({"actions": [keyboard]})).await;
    }

    pub async fn set_screen(&self, width: u32, scheme: &str) {
        let size = json!({"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false});
        self.devtools("Emulation.setDeviceMetricsOverride", size)
            .await;
        let media = json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]});
        self.devtools("Emulation.setEmulatedMedia", media).await;
    }

    /// Into `target/tmp`, for a person to look at.
    pub async fn save_screenshot(&self, name: &str) {
        let picture = self.devtools("Page.captureScreenshot", json!({})).await;
        let bytes = base64::prelude::BASE64_STANDARD
            .decode(picture["data"].as_str().unwrap())
            .unwrap();
        std::fs::write(
            Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}.png")),
            bytes,
        )
        .unwrap();
    }

    /// Uncaught errors and refused loads, but not the server's own refusals.
    pub async fn errors(&self) -> Vec<Value> {
        let mut entries: Vec<Value> =
            serde_json::from_value(self.post("/se/log", json!({"type": "browser"})).await).unwrap();
        let is_a_refusal = |message: String| {
            message.contains("/_freshet/") && message.contains("Failed to load resource")
        };
        entries.retain(|entry| !is_a_refusal(entry["message"].to_string()));
        entries
    }

    async fn devtools(&self, command: &str, parameters: Value) -> Value {
        self.post(
            "/goog/cdp/execute",
            json!({"cmd": command, "params": parameters}),
        )
        .await
    }

    async fn post(&self, path: &str, body: Value) -> Value {
        self.try_post(path, body)
            .await
            .unwrap_or_else(|error| panic!("{path}: {}", error["message"]))
    }

    async fn try_post(&self, path: &str, body: Value) -> Result<Value, Value> {
        let request = reqwest::Client::new().post(format!("{}{path}", self.session_url));
        let mut answer = super::served::send(request.json(&body)).await;
        let value = answer.json["value"].take();
        if answer.status == 200 {
            Ok(value)
        } else {
            Err(value)
        }
    }
}
