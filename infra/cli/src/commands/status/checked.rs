//! The part of a collection's status that takes dozens of queries on the catalog. It only reads
//! Postgres.

use anyhow::Result;
use batch_indexer::internal::HealthReport;
use freshet_shared::internal::capture::ChangeCapture;
use freshet_shared::internal::source::unfollowed_tables;
use freshet_shared::postgres::Session;
use freshet_shared::settings::{CaptureMethod, Collection, Settings};
use freshet_shared::source::SourceQuery;

#[derive(Clone)]
pub struct Checked {
    pub report: HealthReport,
    /// Tables that an expression reads, and whose changes reach no document.
    pub unfollowed_tables: Vec<String>,
    /// How its writes are followed: "triggers", "log" or "off". `None` where that cannot be told.
    pub capture: Option<&'static str>,
}

impl Checked {
    pub async fn read(
        session: &Session,
        settings: &Settings,
        collection: &Collection,
    ) -> Result<Self> {
        let report = HealthReport::checked(session, settings, collection).await?;
        // A source that cannot be read is among the problems.
        let mut unfollowed = Vec::new();
        if let Ok(source) = SourceQuery::current(session, collection).await {
            unfollowed = unfollowed_tables(session, &source)
                .await
                .unwrap_or_default();
        }
        let in_use = ChangeCapture::of(collection).method_in_use(session).await;
        let capture = in_use.ok().map(|method| match method {
            None => "off",
            Some(CaptureMethod::Log) => "log",
            Some(_) => "triggers",
        });
        Ok(Self {
            report,
            unfollowed_tables: unfollowed,
            capture,
        })
    }
}
