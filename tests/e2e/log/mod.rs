//! Capture from the write-ahead log. Each test has a Postgres of its own, since a new slot waits for
//! every other test's transactions.

mod across_versions;
mod changing_over;
mod lines;
mod slot;
mod tables;
mod writes;

use std::ops::{Deref, DerefMut};

use crate::migrations::random::assert_random_migrations_are_followed;
use crate::related::assert_random_writes_are_followed;
use crate::support::Site;
use crate::support::kettles::{go_live, settings};
use crate::support::own_postgres::OwnPostgres;

const PROGRAMS: &str = "FRESHET_TEST_POSTGRES_PROGRAMS";
const OWN_TRIGGERS: &str = "pg_trigger WHERE starts_with(tgname::text, 'freshet:')";

/// A site whose collections are captured from the log.
pub struct OnLog {
    site: Site,
    pub server: OwnPostgres,
}

impl OnLog {
    pub async fn empty() -> Self {
        Self::on(OwnPostgres::started(PROGRAMS)).await
    }

    async fn on(server: OwnPostgres) -> Self {
        let mut site = server.site().await;
        site.uses_log = true;
        Self { site, server }
    }

    /// With a live index of the collection `c`, after `sql`.
    async fn live(sql: &str, more_settings: &str) -> Self {
        let site = Self::empty().await;
        site.sql(sql).await;
        site.configure(&settings(more_settings));
        go_live(&site).await;
        site
    }

    async fn slots(&self) -> i64 {
        self.count("pg_replication_slots").await
    }
}

impl Deref for OnLog {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.site
    }
}

impl DerefMut for OnLog {
    fn deref_mut(&mut self) -> &mut Site {
        &mut self.site
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn random_writes_to_related_tables_end_in_the_documents_that_sql_computes() {
    let site = OnLog::empty().await;
    site.open_shop("").await;
    assert_random_writes_are_followed(&site).await;
    assert_eq!(site.count(OWN_TRIGGERS).await, 0);
    assert_eq!(site.count("pg_publication").await, 0);
}

#[tokio::test]
async fn random_migrations_fail_no_statement_and_the_index_ends_right() {
    assert_random_migrations_are_followed(&OnLog::empty().await.site, 1).await;
}
