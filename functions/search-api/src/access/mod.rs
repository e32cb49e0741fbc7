//! Who may use a collection's routes, and what they see. It touches no service.
//!
//! `admit` turns a request into a `Grant`, which every `Scope` needs. `token` checks a token, and
//! `rate` counts requests. `cors` answers browsers.

mod cors;
mod grant;
mod hidden;
mod hs256;
mod rate;
mod token;

use std::time::Duration;

use anyhow::Result;
use freshet_shared::runtime::Services;
use freshet_shared::settings::Collection;

pub use self::cors::cors_headers;
pub(crate) use self::grant::Grant;
pub(crate) use self::hidden::HiddenFields;
use self::rate::Client;
pub use self::token::{Claim, SECRET_VARIABLE, Secrets};
use crate::visit::{Entrance, Visit};

/// Why a request is not answered. No message holds a token or a secret.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Denial {
    /// 401.
    #[error("{0}")]
    BadToken(String),
    /// 403.
    #[error("{0}")]
    Forbidden(String),
    /// 429, with how long to wait.
    #[error("too many requests; wait for as many seconds as Retry-After says")]
    TooMany(Duration),
}

/// What a request brings to a collection.
pub(crate) struct Caller<'a> {
    pub visit: &'a Visit<'a>,
    pub token: Option<&'a str>,
    /// How many searches of the collection it asks for.
    pub searches: usize,
}

/// What the caller may see, if it may ask at all.
pub(crate) fn admit(
    services: &Services,
    collection: &Collection,
    caller: &Caller<'_>,
) -> Result<Grant> {
    let Some(access) = &collection.access else {
        return Ok(Grant::everything());
    };
    let is_admin = caller.visit.entrance == Entrance::Admin;
    let grant = match caller.token {
        Some(token) => grant_of_token(services, collection, token),
        None if is_admin => Ok(Grant::everything()),
        None if access.public => Grant::of_claim(collection, &Claim::default()),
        None => Err(Denial::BadToken(format!(
            "{} needs a token in the header `Authorization: Bearer`; `freshet token {0}` makes one",
            collection.name
        ))
        .into()),
    };
    if let Some(rate) = access.requests_per_second.filter(|_| !is_admin) {
        // Anyone can make up new tokens, so only a good one counts by itself.
        let client = match caller.token.filter(|_| grant.is_ok()) {
            Some(token) => Client::of_token(token),
            None => Client::at(caller.visit.caller(access.address_header.as_deref())),
        };
        rate::count(services, collection, rate, &client, caller.searches)?;
    }
    grant
}

pub(crate) fn grant_of_token(
    services: &Services,
    collection: &Collection,
    token: &str,
) -> Result<Grant> {
    let claims = Secrets::of(services)?.verify(token)?;
    let Some(claim) = claims.get(&collection.name) else {
        let detail = format!(
            "the token does not name the collection {}; add it under `collections`",
            collection.name
        );
        return Err(Denial::Forbidden(detail).into());
    };
    Grant::of_claim(collection, claim)
        .map_err(|error| Denial::BadToken(format!("the token cannot be used: {error}")).into())
}
