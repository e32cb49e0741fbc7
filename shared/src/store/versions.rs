//! The sequence `freshet.versions` and the table `freshet.last_version`, through the one function
//! that writes them.

use std::time::SystemTime;

use anyhow::Result;

use crate::document::version::Version;
use crate::postgres::Session;

/// Take it before reading the targets, the rules and the rows that it will carry.
///
/// It is durable once `session` has committed, so take it outside any open transaction.
pub async fn take_version(session: &Session) -> Result<Version> {
    let expires_at = SystemTime::now() + Version::LIFETIME;
    let number = session.value("SELECT freshet.take_version()", &[]).await?;
    Ok(Version::new(number, expires_at))
}
