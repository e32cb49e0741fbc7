pub mod broker;
pub mod iam;
pub mod proxy;
pub mod site;
pub mod storm;

use std::path::PathBuf;
use std::time::Duration;

pub use self::broker::Broker;
pub use self::proxy::{Fate, Proxy};
pub use self::site::Site;

/// An address on which nothing listens.
pub const NOWHERE: &str = "127.0.0.1:1";

pub fn variable(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set; run the tests with make"))
}

pub fn in_checkout(path: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

/// It only keeps a broken test from hanging; no test is timed by it.
const PATIENCE: Duration = Duration::from_secs(300);

pub async fn in_time<T>(what: &str, work: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work).await.unwrap_or_else(|_| panic!("gave up waiting until {what}"))
}

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let polling = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    in_time(what, polling).await;
}

/// Serves `routes` on a free port, and returns its URL.
pub async fn serve(routes: axum::Router) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, routes.layer(axum::extract::DefaultBodyLimit::disable())).into_future());
    url
}
