//! Keeps each collection's costly checks until they may have changed, for the console and `/metrics`.
//! It only reads Postgres.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use batch_indexer::internal::{HealthReport, Problem, ProblemKind};
use freshet_shared::indices::{Index, IndexState};
use freshet_shared::internal::postgres::begin_reading;
use freshet_shared::ledger::Run;
use freshet_shared::postgres::{Session, Transaction};
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Settings;
use freshet_shared::source::catalog_version;
use tokio::sync::Mutex;
use tokio::time::timeout;

use crate::commands::status::Checked;

/// A check takes dozens of queries. So while nothing seems to change, about one is made in this time,
/// however many collections there are.
const INTERVAL_PER_COLLECTION: Duration = Duration::from_secs(10);
/// The catalog's version does not show every mend, nor the tables of a collection with no index.
const INTERVAL_WHILE_UNSETTLED: Duration = Duration::from_secs(3);
/// No check begins after this long. The next reading goes on with those that are left.
const CHECKING_TIME: Duration = Duration::from_secs(2);
/// Of one collection. Health that cannot be told must not count as health, so a longer one is a problem.
const LONGEST_CHECK: Duration = Duration::from_secs(3);
/// A table that stays locked for this long is a problem.
const LOCK_PATIENCE: Duration = Duration::from_millis(700);

/// By collection.
#[derive(Default)]
pub struct Checks(Mutex<HashMap<String, Kept>>);

struct Kept {
    checked: Checked,
    version: String,
    at: Instant,
    is_settled: bool,
}

/// All that one poll reads counts as one transaction in the application's database.
pub async fn begin(delivery: &Delivery) -> Result<Transaction> {
    begin_reading(&delivery.postgres()?.with_lock_patience(LOCK_PATIENCE)).await
}

impl Checks {
    /// Checks those that are due, the longest unchecked first. It leaves out a collection whose turn has
    /// not come since the server began. It ends the transaction, in which a check may have been cut short.
    pub async fn current(
        &self,
        transaction: Transaction,
        settings: &Settings,
    ) -> Result<HashMap<String, Checked>> {
        let mut kept = self.0.lock().await;
        let version = version(&transaction).await?;
        let mut due = Vec::from_iter(settings.collections.values());
        let interval = INTERVAL_PER_COLLECTION * u32::try_from(due.len())?;
        due.retain(|each| {
            kept.get(&each.name)
                .is_none_or(|last| last.is_due(&version, interval))
        });
        due.sort_by_key(|each| kept.get(&each.name).map(|last| last.at));

        let began = Instant::now();
        let mut is_cut_short = false;
        for collection in due {
            let live = Index::in_state(&transaction, &collection.name, IndexState::Live).await?;
            let checking = Checked::read(&transaction, settings, collection);
            let outcome = timeout(LONGEST_CHECK, checking).await;
            is_cut_short = outcome.is_err();
            let checked = outcome.unwrap_or_else(|_| Ok(out_of_time()))?;
            let now = Kept {
                is_settled: checked.report.problems.is_empty() && live.is_some(),
                checked,
                version: version.clone(),
                at: Instant::now(),
            };
            kept.insert(collection.name.clone(), now);
            if began.elapsed() > CHECKING_TIME {
                break;
            }
        }
        if !is_cut_short {
            transaction.commit().await?;
        }
        let all = kept
            .iter()
            .map(|(name, last)| (name.clone(), last.checked.clone()));
        Ok(all.collect())
    }
}

impl Kept {
    fn is_due(&self, version: &str, interval: Duration) -> bool {
        let interval = if self.is_settled {
            interval
        } else {
            INTERVAL_WHILE_UNSETTLED
        };
        self.version != version || self.at.elapsed() >= interval
    }
}

fn out_of_time() -> Checked {
    let problem = Problem {
        kind: ProblemKind::FailedAttempt,
        cause: format!("its checks took over {} s", LONGEST_CHECK.as_secs()),
        remedy: Some("`freshet status` makes them with no limit".into()),
    };
    Checked {
        report: HealthReport {
            problems: vec![problem],
        },
        unfollowed_tables: Vec::new(),
        capture: None,
    }
}

/// An outdated index is no problem while a run is under way for it.
async fn version(session: &Session) -> Result<String> {
    let running = Run::all_running(session).await?;
    let ids = Vec::from_iter(running.iter().map(|run| run.id));
    Ok(format!("{} {ids:?}", catalog_version(session).await?))
}
