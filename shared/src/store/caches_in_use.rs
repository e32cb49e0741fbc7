//! `freshet.caches_in_use`: the caches that this installation invalidates.
//!
//! A process whose variables do not name one of them must keep its invalidations, and not take them
//! for done.

use anyhow::Result;

use crate::postgres::Session;
use crate::variables::Variables;

/// A cache that freshet invalidates.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CacheService {
    /// Holds responses.
    Redis,
    /// Holds pages.
    Cloudflare,
}

impl CacheService {
    /// Both, in the order in which they are invalidated.
    pub const ALL: [CacheService; 2] = [Self::Redis, Self::Cloudflare];

    /// As it is stored, and as `cache forget` takes it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Redis => "redis",
            Self::Cloudflare => "cloudflare",
        }
    }

    fn variables(self) -> &'static [&'static str] {
        match self {
            Self::Redis => &["REDIS_URL"],
            Self::Cloudflare => &["CLOUDFLARE_API_TOKEN", "CLOUDFLARE_ZONE_ID"],
        }
    }

    /// Whether `variables` name it.
    pub fn is_set(self, variables: &Variables) -> bool {
        self.variables()
            .iter()
            .any(|name| variables.get(name).is_some())
    }
}

/// Records the caches that `variables` name.
pub async fn record(session: &Session, variables: &Variables) -> Result<()> {
    let set = CacheService::ALL
        .into_iter()
        .filter(|service| service.is_set(variables));
    let names: Vec<&str> = set.map(CacheService::name).collect();
    if names.is_empty() {
        return Ok(());
    }
    let sql = "INSERT INTO freshet.caches_in_use (name) SELECT unnest($1) ON CONFLICT DO NOTHING";
    session.execute(sql, &[&names]).await.map(drop)
}

/// Fails if the installation uses `service`, and `variables` do not name it.
pub async fn require(
    session: &Session,
    variables: &Variables,
    service: CacheService,
) -> Result<()> {
    let sql = "SELECT EXISTS (SELECT FROM freshet.caches_in_use WHERE name = $1)";
    if service.is_set(variables) || !session.value::<bool>(sql, &[&service.name()]).await? {
        return Ok(());
    }
    let (name, needed) = (service.name(), service.variables().join(" and "));
    Err(crate::refused!(
        "this installation uses {name}, which is not set here; set {needed} or, if it is no longer used, \
         run `freshet cache forget {name}`"
    ))
}

/// Returns whether it was recorded.
pub async fn forget(session: &Session, service: CacheService) -> Result<bool> {
    Ok(session
        .execute(
            "DELETE FROM freshet.caches_in_use WHERE name = $1",
            &[&service.name()],
        )
        .await?
        > 0)
}
