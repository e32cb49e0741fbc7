//! A Redis server whose settings one test may change.

use std::process::Stdio;

use tokio::process::{Child, Command};

use super::kettles::{KETTLES, settings};
use super::{Site, free_port, until, variable};

pub struct OwnRedis {
    pub port: u16,
    _server: Child,
    _folder: tempfile::TempDir,
}

impl OwnRedis {
    pub async fn start(options: &[&str]) -> Self {
        let port = free_port();
        let folder = tempfile::tempdir().unwrap();
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--save", ""]);
        command.args(["--port", &port.to_string()]);
        command.args(["--cluster-port", &free_port().to_string()]);
        command.args(options).current_dir(&folder);
        command.stdout(Stdio::null()).kill_on_drop(true);
        let redis = Self {
            port,
            _server: command.spawn().unwrap(),
            _folder: folder,
        };
        redis.until_it_says("PING", "PONG").await;
        let assigned = redis.ask("CLUSTER ADDSLOTSRANGE 0 16383").await;
        if assigned.contains("OK") {
            redis
                .until_it_says("CLUSTER INFO", "cluster_state:ok")
                .await;
        }
        redis
    }

    pub async fn ask(&self, words: &str) -> String {
        let mut command = Command::new("redis-cli");
        command.args(["-h", "127.0.0.1", "-p", &self.port.to_string()]);
        let output = command.args(words.split(' ')).output().await.unwrap();
        String::from_utf8(output.stdout).unwrap()
    }

    pub async fn until_it_says(&self, words: &str, answer: &str) {
        let has_said = async || self.ask(words).await.contains(answer);
        until(&format!("Redis says {answer}"), has_said).await;
    }

    /// A figure of `INFO`.
    pub async fn figure(&self, name: &str) -> u64 {
        let info = self.ask("INFO").await;
        let mut values = info.lines().filter_map(|line| line.split_once(':'));
        let (_, value) = values.find(|(found, _)| *found == name).unwrap();
        value.parse().unwrap()
    }
}

/// The table of kettles and its settings, with Redis at this port of loopback.
pub async fn site_with_redis_at(port: u16) -> Site {
    let address = |name: &str| match name {
        "REDIS_URL" => format!("redis://127.0.0.1:{port}"),
        _ => variable(name),
    };
    let site = Site::on(address).await;
    site.sql(KETTLES).await;
    site.configure(&settings(""));
    site
}
