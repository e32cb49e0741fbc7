pub mod api;
pub mod broker;
pub mod browser;
#[path = "../../../infra/cli/src/embedded/functions.rs"]
mod functions;
pub mod iam;
pub mod kettles;
pub mod manual;
pub mod model;
pub mod own_postgres;
pub mod own_redis;
pub mod proxy;
pub mod served;
pub mod shelf;
pub mod shop;
pub mod site;
pub mod storm;
pub mod watched;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;

pub use self::broker::Broker;
pub use self::functions::consumer_of;
pub use self::proxy::{Fate, Proxy};
pub use self::site::Site;

/// An address on which nothing listens.
pub const NOWHERE: &str = "127.0.0.1:1";

/// Awaited before each call to a service, with a description of the call.
pub type Hook = Arc<dyn Fn(String) -> BoxFuture<'static, ()> + Send + Sync>;

pub fn variable(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set; run the tests with make"))
}

pub fn in_checkout(path: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR"))
        .join("../..")
        .join(path)
}

/// The files with this extension in a folder of the checkout, at any depth.
pub fn files_under(folder: &str, extension: &str) -> Vec<PathBuf> {
    let mut files = Vec::new();
    let mut folders = vec![in_checkout(folder)];
    while let Some(folder) = folders.pop() {
        for entry in std::fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|found| found == extension) {
                files.push(path);
            }
        }
    }
    files
}

/// It only keeps a broken test from hanging; no test is timed by it.
const PATIENCE: Duration = Duration::from_secs(300);

pub async fn in_time<T>(what: &str, work: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work)
        .await
        .unwrap_or_else(|_| panic!("gave up waiting until {what}"))
}

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let polling = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    in_time(what, polling).await;
}

/// A port of loopback on which nothing listened just now.
pub fn free_port() -> u16 {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.local_addr().unwrap().port()
}

/// Serves `routes` on a free port, and returns its URL.
pub async fn serve(routes: axum::Router) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(
        axum::serve(
            listener,
            routes.layer(axum::extract::DefaultBodyLimit::disable()),
        )
        .into_future(),
    );
    url
}

/// Runs `infra/local/services` on a set of servers that other tests do not use. Returns the
/// variables that it exports.
pub async fn local_services(set: &str, arguments: &[&str]) -> BTreeMap<String, String> {
    let mut command = tokio::process::Command::new(in_checkout("infra/local/services"));
    for name in [
        "DATABASE_URL",
        "ELASTICSEARCH_URL",
        "REDIS_URL",
        "FRESHET_TEST_CERTIFICATES",
    ] {
        command.env_remove(name);
    }
    let output = command
        .args(arguments)
        .env("FRESHET_LOCAL_SET", set)
        .output()
        .await
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let exports = String::from_utf8(output.stdout).unwrap();
    let pairs = exports
        .lines()
        .filter_map(|line| line.strip_prefix("export ")?.split_once('='));
    pairs
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .collect()
}
