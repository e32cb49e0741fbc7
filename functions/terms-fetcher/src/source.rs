//! Reads the list from wherever `SENSITIVE_TERMS_URL` points. It touches nothing else.

use std::time::Duration;

use anyhow::{Context, Result};
use freshet_shared::runtime::Services;
use freshet_shared::settings::Collection;
use freshet_shared::terms::{MAX_BYTES, TermList};
use freshet_shared::variables::Variables;
use freshet_shared::waiting::backoff;
use freshet_shared::{http, refused, usage};
use tokio::io::AsyncReadExt;

const VARIABLE: &str = "SENSITIVE_TERMS_URL";

pub(crate) fn is_set(variables: &Variables) -> bool {
    variables.get(VARIABLE).is_some()
}

/// Reads and checks the list. With no source set, the setting `mock_terms` decides.
pub async fn fetch(services: &Services) -> Result<TermList> {
    match services.variables.get(VARIABLE) {
        Some(source) => read(services, source).await,
        None if services.settings.mock_terms => mock_terms(services),
        None => Ok(TermList::empty()),
    }
}

/// Reads and checks the list. With no source set, the collection's own `mock_terms` decides.
pub async fn fetch_for(services: &Services, collection: &Collection) -> Result<TermList> {
    match services.variables.get(VARIABLE) {
        Some(source) => read(services, source).await,
        None if services.settings.uses_mock_terms(collection) => mock_terms(services),
        None => Ok(TermList::empty()),
    }
}

fn mock_terms(services: &Services) -> Result<TermList> {
    let are_allowed = services
        .variables
        .flag("FRESHET_USE_MOCK_TERMS", !services.is_deployed())?;
    if !are_allowed {
        return Err(refused!(
            "no terms list is set; give the stack SensitiveTermsUrl, or UseMockTerms=true for \
             a trial, or set mock_terms = false to go without"
        ));
    }
    tracing::warn!("{VARIABLE} is not set, so three harmless mock terms stand in for a real list");
    Ok(TermList::mock())
}

async fn read(services: &Services, source: &str) -> Result<TermList> {
    let bytes = match source
        .split_once("://")
        .map(|(scheme, rest)| (scheme.to_ascii_lowercase(), rest))
    {
        None => read_file(source).await?,
        Some((scheme, path)) if scheme == "file" => read_file(path).await?,
        Some((scheme, _)) if scheme == "s3" => read_from_s3(source).await?,
        Some((scheme, _)) if scheme == "http" || scheme == "https" => {
            download(services, source).await?
        }
        Some((scheme, _)) => {
            return Err(usage!(
                "{VARIABLE} starts with {scheme}://; use https://, http://, s3:// or a path"
            ));
        }
    };
    TermList::parse(&bytes)
}

#[cfg(feature = "aws")]
async fn read_from_s3(uri: &str) -> Result<Vec<u8>> {
    freshet_shared::aws::read_uri(uri, MAX_BYTES).await
}

#[cfg(not(feature = "aws"))]
async fn read_from_s3(_uri: &str) -> Result<Vec<u8>> {
    let what = format!("s3:// in {VARIABLE}");
    Err(freshet_shared::internal::needs_aws(&what))
}

async fn read_file(path: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = async {
        tokio::fs::File::open(path)
            .await?
            .take(MAX_BYTES as u64 + 1)
            .read_to_end(&mut bytes)
            .await
    };
    read.await.map_err(|error| {
        refused!("cannot read the terms list {path:?}: {error}; check {VARIABLE}")
    })?;
    Ok(bytes)
}

async fn download(services: &Services, url: &str) -> Result<Vec<u8>> {
    let mut pauses = backoff(Duration::from_secs(2));
    let response = loop {
        let outcome = services.http()?.get(url).send().await;
        let may_pass = outcome
            .as_ref()
            .map_or(true, |response| response.status().is_server_error());
        match pauses.next().filter(|_| may_pass) {
            Some(pause) => tokio::time::sleep(pause).await,
            None => {
                break outcome
                    .map_err(http::failure)
                    .with_context(|| format!("cannot fetch the terms list; check {VARIABLE}"))?;
            }
        }
    };
    if response.status() != 200 {
        return Err(refused!(
            "the terms list's server answered {}, not 200; check {VARIABLE}",
            response.status()
        ));
    }
    if response
        .headers()
        .get("content-type")
        .is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"))
    {
        return Err(refused!(
            "the terms list is served as an HTML page; point {VARIABLE} at the raw text file"
        ));
    }
    http::read_at_most(response, MAX_BYTES).await
}
