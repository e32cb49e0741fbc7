//! What the jobs and the commands may ask of capture, whichever way it works. It touches only
//! Postgres.
//!
//! Another way to capture is a branch in each method here. Nothing after the queue knows of it.

use anyhow::Result;

use super::{Alterations, Capture, partitions};
use crate::postgres::{self, Postgres, Session, Transaction};
use crate::settings::{Collection, OnSchemaChange};
use crate::source::Table;
use crate::store::changes::ChangeBatch;

/// The capture of one collection's writes.
#[derive(Clone, Copy)]
pub struct ChangeCapture<'a> {
    collection: &'a Collection,
}

/// What `keep_up` is to do. None of these turns capture on.
#[derive(Clone, Copy)]
pub enum Upkeep<'a> {
    /// Makes capture cheaper, and gives up soon on a busy table. No write is missed without it.
    MakeCheaper,
    /// As `MakeCheaper`, and stops following the tables that the settings no longer need.
    Tidy,
    /// Follows the partitions that were added, and queues their rows.
    FollowNewPartitions,
    /// Follows the tables whose writes go unseen. Each index then counts as outdated.
    CloseGaps,
    /// Follows a table that is about to be indexed.
    Follow(&'a Table),
}

/// Which gaps `gaps` looks for.
#[derive(Clone, Copy)]
pub enum GapKind {
    /// Those that `enable` would close.
    Closable,
    /// Those, and the tables under a view that the settings do not name.
    Any,
    /// Tables where only a write under `session_replication_role = replica` would go unseen.
    OfReplicatedWrites,
}

impl<'a> ChangeCapture<'a> {
    /// It touches nothing yet.
    pub fn of(collection: &'a Collection) -> Self {
        Self { collection }
    }

    /// Follows every table or none. Returns the tables that are followed now.
    pub async fn enable(self, postgres: &Postgres) -> Result<Vec<String>> {
        // What fails here, the installation reports.
        if let Err(error) = self.keep_up(postgres, Upkeep::FollowNewPartitions).await {
            tracing::debug!("new partitions are left to a reprocess: {error:#}");
        }
        self.triggers().install(postgres).await
    }

    /// Returns the tables that were followed. It takes a name, since the settings need not have the
    /// collection any more.
    pub async fn disable(postgres: &Postgres, collection: &str) -> Result<Vec<String>> {
        let by_name = Collection {
            name: collection.to_owned(),
            ..Collection::default()
        };
        Capture::of(&by_name).remove(postgres).await
    }

    /// Fits capture to the tables as they are now. `FollowNewPartitions` and `CloseGaps` return the
    /// tables whose writes had gone unseen.
    pub async fn keep_up(self, postgres: &Postgres, upkeep: Upkeep<'_>) -> Result<Vec<String>> {
        match upkeep {
            Upkeep::MakeCheaper => {
                self.triggers().modernise(postgres).await?;
                Ok(Vec::new())
            }
            Upkeep::Tidy => {
                self.tidy_triggers(postgres).await?;
                Ok(Vec::new())
            }
            Upkeep::FollowNewPartitions => self.follow_new_partitions(postgres).await,
            Upkeep::CloseGaps => self.triggers().renew(postgres).await,
            Upkeep::Follow(table) => {
                self.triggers().extend_to(postgres, table).await?;
                Ok(Vec::new())
            }
        }
    }

    /// The tables whose writes go unseen. `None` where capture is off.
    pub async fn gaps(self, session: &Session, kind: GapKind) -> Result<Option<Vec<String>>> {
        let triggers = self.triggers();
        match kind {
            GapKind::Closable => triggers.closable_gaps(session).await,
            GapKind::Any => triggers.gaps(session).await,
            GapKind::OfReplicatedWrites if !self.is_enabled(session).await? => Ok(None),
            GapKind::OfReplicatedWrites => {
                let tables = triggers.tables_without_replica_triggers(session).await?;
                Ok(Some(tables))
            }
        }
    }

    /// Whether the user has turned capture on.
    pub async fn is_enabled(self, session: &Session) -> Result<bool> {
        Ok(self.triggers().closable_gaps(session).await?.is_some())
    }

    /// Returns once every write that was committed before the call is in the queue. A trigger
    /// queues a write in that write's own transaction, so there is nothing to wait for.
    pub async fn catch_up(self, _postgres: &Postgres) -> Result<()> {
        Ok(())
    }

    /// Captures nothing of this transaction, which must then queue its own changes.
    pub async fn silence(self, transaction: &Transaction) -> Result<()> {
        self.triggers().silence(transaction).await
    }

    /// A drain calls it before it reads the batch's rows, so that a delete from a partition which
    /// is not followed yet can be made up for.
    pub async fn note_drained(self, session: &Session, batch: &ChangeBatch) -> Result<()> {
        partitions::note_unwatched_keys(session, self.collection, batch).await
    }

    /// What moves capture here from the collection's former name.
    pub async fn take_over(self, session: &Session, former_name: &str) -> Result<CaptureRenaming> {
        let mut alterations = Alterations::removing(session, former_name).await?;
        if !alterations.is_empty() {
            alterations.append(self.triggers().creations(session).await?);
        }
        Ok(CaptureRenaming { alterations })
    }

    fn triggers(self) -> Capture<'a> {
        Capture::of(self.collection)
    }

    async fn tidy_triggers(self, postgres: &Postgres) -> Result<()> {
        self.triggers().modernise(postgres).await?;
        match self.collection.on_schema_change {
            OnSchemaChange::Follow => self.triggers().remove_leftovers(postgres).await,
            OnSchemaChange::Stop => Ok(()),
        }
    }

    /// It fails only on a lock: closing the gap then would cost a whole reprocess, where the next
    /// attempt may not.
    async fn follow_new_partitions(self, postgres: &Postgres) -> Result<Vec<String>> {
        match partitions::adopt_new_partitions(postgres, self.collection).await {
            Err(error) if !postgres::is_locked(&error) => {
                tracing::debug!("new partitions are left to a reprocess: {error:#}");
                Ok(Vec::new())
            }
            adopted => adopted,
        }
    }
}

/// Capture's part in renaming a collection.
pub struct CaptureRenaming {
    alterations: Alterations,
}

impl CaptureRenaming {
    /// It may lock the application's tables, so the transaction gives way and commits at once.
    pub async fn run(&self, transaction: &Transaction) -> Result<()> {
        self.alterations.run(transaction).await
    }
}
