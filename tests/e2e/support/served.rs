//! A running `freshet serve`, and requests to it.

use reqwest::{Client, RequestBuilder};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use super::{Site, in_time};

pub const TOKEN: &str = "a-token-for-tests";

pub struct Served {
    /// With no slash at its end.
    pub url: String,
    /// Its standard output, up to the console's address.
    pub printed: String,
    child: Child,
}

pub struct Answer {
    pub status: u16,
    pub text: String,
    /// Null unless the body is JSON.
    pub json: Value,
}

impl Site {
    /// On a free port of loopback, with the token.
    pub async fn serve(&mut self) -> Served {
        self.set("FRESHET_ADMIN_TOKEN", TOKEN);
        self.serve_with("serve --listen 127.0.0.1:0").await
    }

    pub async fn serve_with(&self, arguments: &str) -> Served {
        let mut child = self.spawn(arguments);
        let mut log = BufReader::new(child.stderr.take().unwrap()).lines();
        tokio::spawn(async move {
            while let Ok(Some(line)) = log.next_line().await {
                eprintln!("{line}");
            }
        });
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut printed = String::new();
        loop {
            let line = in_time("it serves", lines.next_line()).await.unwrap();
            let line =
                line.unwrap_or_else(|| panic!("freshet {arguments} ended after:\n{printed}"));
            if let Some(url) = line.strip_prefix("the console is at ") {
                return Served {
                    url: url.trim_end_matches('/').into(),
                    printed,
                    child,
                };
            }
            printed += &format!("{line}\n");
        }
    }
}

impl Served {
    pub fn request(&self, method: &str, path: &str) -> RequestBuilder {
        Client::new().request(method.parse().unwrap(), format!("{}{path}", self.url))
    }

    pub async fn get(&self, path: &str) -> Answer {
        send(self.request("GET", path)).await
    }

    pub async fn act(&self, collection: &str, action: Value) -> Answer {
        let request = self.request(
            "POST",
            &format!("/_freshet/collections/{collection}/actions"),
        );
        send(request.bearer_auth(TOKEN).json(&action)).await
    }

    /// The number of results, or `None` if the search fails.
    pub async fn found(&self, collection: &str, words: &str) -> Option<i64> {
        self.get(&format!("/v1/{collection}/?q={words}")).await.json["result_count"].as_i64()
    }

    /// The value of the series that is written exactly so.
    pub async fn metric(&self, series: &str) -> Option<f64> {
        let text = self.get("/metrics").await.text;
        text.lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }

    /// Sends SIGTERM, and returns the exit status.
    pub async fn terminate(mut self) -> Option<i32> {
        let process = self.child.id().unwrap().to_string();
        assert!(
            Command::new("kill")
                .arg(process)
                .status()
                .await
                .unwrap()
                .success()
        );
        in_time("it ends", self.child.wait()).await.unwrap().code()
    }
}

pub async fn send(request: RequestBuilder) -> Answer {
    let response = request.send().await.unwrap();
    let status = response.status().as_u16();
    let text = response.text().await.unwrap();
    Answer {
        status,
        json: serde_json::from_str(&text).unwrap_or_default(),
        text,
    }
}
