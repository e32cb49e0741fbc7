//! Posts notices to Slack. It stands behind a queue, so an outage there fails no run. It touches
//! nothing else.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use async_trait::async_trait;
use freshet_shared::internal::http::without_redirects;
use freshet_shared::message::Message;
use freshet_shared::runtime::{Access, Delivery, Function};
use freshet_shared::{http, refused};
use serde_json::{Value, json};

const MAX_CHARACTERS: usize = 3500;

/// What only freshet's own crates use. None of it is promised.
#[doc(hidden)]
pub mod internal {}

/// The function behind the notice queue.
pub struct SlackNotifier;

/// Slack redirects a malformed webhook to a page that answers 200.
struct WebhookClient(http::Client);

#[async_trait]
impl Function for SlackNotifier {
    fn access(&self) -> Access {
        Access::NONE
    }

    async fn handle(&self, delivery: &Delivery, message: Message) -> Result<()> {
        let Message::Notice { text } = message else {
            return Err(message.misdelivered("slack-notifier"));
        };
        let Some(url) = delivery.variables.get("SLACK_WEBHOOK_URL") else {
            return Ok(());
        };
        let body = json!({"text": escape(&text), "mrkdwn": false});
        let client = delivery.keep(|| Ok(WebhookClient(without_redirects()?)))?;
        for _ in 0..3 {
            let sent = client
                .0
                .post(url)
                .json(&body)
                .timeout(Duration::from_secs(5))
                .send()
                .await;
            let response = sent.map_err(http::failure).context("cannot reach Slack")?;
            match response.status().as_u16() {
                200..300 => return require_ok(&response.text().await.map_err(http::failure)?),
                429 => {
                    tokio::time::sleep(
                        http::retry_after(&response)
                            .unwrap_or(Duration::from_secs(1))
                            .min(Duration::from_secs(5)),
                    )
                    .await
                }
                status @ 300..500 => {
                    return Err(refused!("Slack answered {status}; check SLACK_WEBHOOK_URL"));
                }
                status => bail!("Slack answered {status}"),
            }
        }
        bail!("Slack keeps answering 429")
    }
}

/// A webhook answers `ok`, and a workflow's `{"ok":true}`.
fn require_ok(answer: &str) -> Result<()> {
    let as_json: Value = serde_json::from_str(answer).unwrap_or_default();
    if answer.trim() == "ok" || as_json["ok"] == true {
        return Ok(());
    }
    Err(refused!(
        "the answer to a notice was not Slack's `ok`; check SLACK_WEBHOOK_URL"
    ))
}

/// A provider's name or a key must not become a mention or a link.
fn escape(text: &str) -> String {
    let cut: String = text.chars().take(MAX_CHARACTERS).collect();
    let more = if cut.len() < text.len() {
        "… (`freshet status` has the rest)"
    } else {
        ""
    };
    cut.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        + more
}

#[cfg(test)]
mod tests {
    #[test]
    fn text_stays_text() {
        assert_eq!(
            super::escape("<!channel> & co"),
            "&lt;!channel&gt; &amp; co"
        );
    }
}
