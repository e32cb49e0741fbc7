//! HTTP clients with timeouts, and errors that never hold a URL, since one may be a secret. It
//! sends no request of its own.

use std::time::Duration;

use anyhow::Result;
pub use reqwest::Client;
use reqwest::{ClientBuilder, Response};
use rustls::RootCertStore;

use crate::tls::{self, Verification};

pub(crate) const USER_AGENT: &str = concat!("freshet/", env!("CARGO_PKG_VERSION"));
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
pub(crate) const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) fn builder(roots: RootCertStore) -> Result<ClientBuilder> {
    Ok(Client::builder()
        .use_preconfigured_tls(tls::client_config(Verification::Full(roots))?)
        .user_agent(USER_AGENT)
        .no_gzip()
        .connect_timeout(CONNECT_TIMEOUT)
        .pool_idle_timeout(IDLE_TIMEOUT)
        .timeout(Duration::from_secs(20)))
}

/// The error without its URL.
pub fn failure(error: reqwest::Error) -> anyhow::Error {
    error.without_url().into()
}

/// The body, cut off once it is longer than `limit`.
pub async fn read_at_most(mut response: Response, limit: usize) -> Result<Vec<u8>> {
    let mut body = Vec::new();
    while body.len() <= limit
        && let Some(chunk) = response.chunk().await.map_err(failure)?
    {
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

/// The header of that name, where it gives seconds.
pub fn retry_after(response: &Response) -> Option<Duration> {
    let seconds = response
        .headers()
        .get("retry-after")?
        .to_str()
        .ok()?
        .trim()
        .parse::<u32>()
        .ok()?;
    Some(Duration::from_secs(seconds.into()))
}
