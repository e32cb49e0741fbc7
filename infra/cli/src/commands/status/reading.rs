//! What schema `freshet` says of the installation. It is the JSON of `status`, whose released keys must
//! stay. It only reads Postgres.

use std::collections::BTreeMap;

use anyhow::Result;
use batch_indexer::internal::HealthReport;
use batch_indexer::orphans::{self, Orphan};
use chrono::{DateTime, Utc};
use freshet_shared::indices::{Index, IndexState};
use freshet_shared::internal::capture::{ChangeLog, SlotState};
use freshet_shared::internal::store::{RefusedRows, last_finished_verify, overdue_invalidations};
use freshet_shared::ledger::Run;
use freshet_shared::ledger::status::Status;
use freshet_shared::message::{RunKind, VerifyOptions};
use freshet_shared::postgres::{Session, migrate};
use freshet_shared::settings::{Collection, Settings};
use freshet_shared::store::changes::{Backlog, ChangeQueue};
use freshet_shared::store::schema_changes::{self, SchemaChange};
use freshet_shared::store::{outbox, refusals, skipped_changes};
use reprocessor::verify::{self, Finding};
use serde::{Serialize, Serializer};

use super::checked::Checked;
use crate::commands::vectors::VectorStatus;

const LISTED_REFUSALS: i64 = 10;
const LISTED_ROWS: i64 = 5;
const LISTED_SCHEMA_CHANGES: i64 = 3;

#[derive(Serialize)]
pub struct Installation {
    pub collections: BTreeMap<String, Overview>,
    pub orphans: Vec<Orphan>,
    /// The number of messages in the outbox.
    pub outbox: i64,
    /// One of them has failed, or is overdue.
    pub owes_invalidations: bool,
    pub unrecorded_indices: Vec<String>,
    /// Only where there is one, or should be.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub slot: Option<SlotState>,
    #[serde(skip)]
    pub schema_problem: Option<String>,
    /// False between an upgrade and its `migrate`, when what the newer tables would tell is left out.
    #[serde(skip)]
    pub is_usable: bool,
}

#[derive(Serialize)]
pub struct Overview {
    pub indices: Vec<Index>,
    /// The latest of each kind.
    pub runs: Vec<RunStatus>,
    pub backlog: Backlog,
    /// The first few of each index; `freshet.refusals` has them all.
    pub refusals: Vec<Refusal>,
    /// The same rows, each once, with their number.
    pub refused_rows: RefusedRows,
    /// Edits that the live index could not take, because it has no table.
    pub skipped_changes: i64,
    /// What the last verify of the live index found, until a repair.
    pub differences: Option<Differences>,
    /// The latest few, the newest first.
    pub schema_changes: Vec<SchemaChange>,
    #[serde(rename = "problems", serialize_with = "as_lines")]
    pub report: HealthReport,
    pub unfollowed_tables: Vec<String>,
    pub capture: Option<&'static str>,
    /// Only where texts are sent to a model.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vectors: Option<VectorStatus>,
}

#[derive(Serialize)]
pub struct RunStatus {
    #[serde(flatten)]
    pub status: Status,
    /// A verify that also writes what differs.
    pub is_repair: bool,
}

#[derive(Serialize)]
pub struct Refusal {
    index: String,
    pub key: String,
    pub field: Option<String>,
    pub reason: String,
}

#[derive(Serialize)]
pub struct Differences {
    pub documents: i64,
    pub found_at: Option<DateTime<Utc>>,
    /// The first few.
    pub findings: Vec<Finding>,
}

fn as_lines<S: Serializer>(report: &HealthReport, serializer: S) -> Result<S::Ok, S::Error> {
    report.lines().serialize(serializer)
}

impl Installation {
    /// Each collection still lacks what `Checked` has.
    pub async fn read(session: &Session, settings: &Settings) -> Result<Self> {
        let is_usable = migrate::check_usable(session).await.is_ok();
        let has_overdue = is_usable && !overdue_invalidations(session).await?.is_empty();
        let mut collections = BTreeMap::new();
        for collection in settings.collections.values() {
            // Before the backlog, since a key stops being owed only when it is queued.
            let vectors = VectorStatus::read(session, collection).await?;
            let mut overview = Overview::read(session, &collection.name).await?;
            if is_usable {
                overview.vectors = vectors;
                overview.read_newer_tables(session, collection).await?;
            }
            collections.insert(collection.name.clone(), overview);
        }
        let orphans = if is_usable {
            orphans::list(session, settings).await?
        } else {
            Vec::new()
        };
        let outbox = outbox::summary(session).await?;
        let schema_problem = migrate::check(session).await.err();
        Ok(Self {
            collections,
            orphans,
            outbox: outbox.waiting,
            owes_invalidations: outbox.failed > 0 || has_overdue,
            unrecorded_indices: Vec::new(),
            slot: ChangeLog::slot_even_if_unused(session).await?,
            schema_problem: schema_problem.map(|error| format!("{error:#}")),
            is_usable,
        })
    }
}

impl Overview {
    pub fn index(&self, state: IndexState) -> Option<&Index> {
        self.indices.iter().find(|index| index.state == state)
    }

    pub fn add(&mut self, checked: &Checked) {
        self.report
            .problems
            .splice(..0, checked.report.problems.iter().cloned());
        self.unfollowed_tables
            .clone_from(&checked.unfollowed_tables);
        self.capture = checked.capture;
    }

    async fn read(session: &Session, name: &str) -> Result<Self> {
        let mut runs = Vec::new();
        for run in Run::latest_of_each_kind(session, name).await? {
            runs.push(RunStatus {
                is_repair: is_repair(&run),
                status: Status::of(session, run).await?,
            });
        }
        let indices = Index::targets(session, name).await?;
        let mut refused = Vec::new();
        for index in indices
            .iter()
            .rev()
            .filter(|index| index.state != IndexState::Former)
        {
            let listed = refusals::first(session, index.id, LISTED_REFUSALS).await?;
            refused.extend(listed.into_iter().map(|each| Refusal {
                index: index.name.clone(),
                key: each.key,
                field: each.field,
                reason: each.reason,
            }));
        }
        let mut overview = Self {
            runs,
            backlog: ChangeQueue::of(name).backlog(session).await?,
            refusals: refused,
            refused_rows: RefusedRows::default(),
            indices,
            skipped_changes: 0,
            differences: None,
            schema_changes: Vec::new(),
            report: HealthReport::default(),
            unfollowed_tables: Vec::new(),
            capture: None,
            vectors: None,
        };
        if !overview.refusals.is_empty() {
            overview.refused_rows =
                refused_rows(session, &overview.indices, None, LISTED_ROWS).await?;
        }
        Ok(overview)
    }

    async fn read_newer_tables(
        &mut self,
        session: &Session,
        collection: &Collection,
    ) -> Result<()> {
        let name = &collection.name;
        if let Some(live) = self.index(IndexState::Live).map(|index| index.id) {
            self.skipped_changes = skipped_changes::count(session, live).await?;
            self.differences = differences(session, name, live).await?;
        }
        self.schema_changes = schema_changes::latest(session, name, LISTED_SCHEMA_CHANGES).await?;
        self.report = HealthReport::recorded(session, collection).await?;
        Ok(())
    }
}

/// Those of the indices that are searched, or are about to be.
pub async fn refused_rows(
    session: &Session,
    indices: &[Index],
    after: Option<&str>,
    limit: i64,
) -> Result<RefusedRows> {
    let in_use = indices
        .iter()
        .filter(|index| index.state != IndexState::Former);
    let ids = Vec::from_iter(in_use.map(|index| index.id));
    RefusedRows::read(session, &ids, after, limit).await
}

fn is_repair(run: &Run) -> bool {
    run.kind == RunKind::Verify
        && run
            .params()
            .is_ok_and(|options: VerifyOptions| options.repair)
}

async fn differences(
    session: &Session,
    collection: &str,
    index: i64,
) -> Result<Option<Differences>> {
    let last = last_finished_verify(session, collection, index).await?;
    let Some(run) = last.filter(|run| !is_repair(run)) else {
        return Ok(None);
    };
    let counts = run.report.unwrap_or_default().counts;
    let documents = verify::PROBLEMS
        .iter()
        .map(|problem| counts.get(problem))
        .sum();
    if documents == 0 {
        return Ok(None);
    }
    Ok(Some(Differences {
        documents,
        found_at: run.ended_at,
        findings: verify::findings(session, run.id, LISTED_ROWS).await?,
    }))
}
