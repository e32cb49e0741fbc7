//! What the jobs and the commands may ask of capture, whichever way it works. It touches only
//! Postgres.
//!
//! Only `enable` goes by the setting. The rest acts on whichever way is on, and on both during a
//! change from one to the other. Nothing after the queue knows which it is.

use anyhow::Result;

use super::log::reader::ChangeLog;
use super::log::setup::LogSetup;
use super::log::slot;
use super::renewal::EarlierWrites;
use super::{Alterations, Capture, partitions};
use crate::postgres::{self, Postgres, Session, Transaction};
use crate::settings::{CaptureMethod, Collection, OnSchemaChange};
use crate::source::Table;
use crate::store::changes::ChangeBatch;
use crate::store::log_captures;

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

    /// Follows every table or none, in the way that the settings name. The other way is turned off
    /// only afterwards, so no write falls between the two. Returns the tables that are followed now.
    pub async fn enable(self, postgres: &Postgres) -> Result<Vec<String>> {
        // What fails here, the installation reports.
        if let Err(error) = self.keep_up(postgres, Upkeep::FollowNewPartitions).await {
            tracing::debug!("new partitions are left to a reprocess: {error:#}");
        }
        match self.collection.capture {
            CaptureMethod::Triggers => Box::pin(self.enable_triggers(postgres)).await,
            CaptureMethod::Log => Box::pin(self.enable_log(postgres)).await,
        }
    }

    /// Returns the tables that were followed. It takes a name, since the settings need not have the
    /// collection any more.
    pub async fn disable(postgres: &Postgres, collection: &str) -> Result<Vec<String>> {
        let by_name = Collection {
            name: collection.to_owned(),
            ..Collection::default()
        };
        let mut tables = Capture::of(&by_name).remove(postgres).await?;
        tables.extend(LogSetup::of(&by_name).stop(postgres).await?);
        Ok(tables)
    }

    /// Leaves the log on, if it is. Returns the tables that had triggers.
    pub async fn remove_triggers(self, postgres: &Postgres) -> Result<Vec<String>> {
        self.triggers().remove(postgres).await
    }

    /// Fits capture to the tables as they are now. `FollowNewPartitions` returns those, and
    /// `CloseGaps` the tables whose triggers it renewed.
    pub async fn keep_up(self, postgres: &Postgres, upkeep: Upkeep<'_>) -> Result<Vec<String>> {
        match upkeep {
            Upkeep::MakeCheaper => {
                self.triggers().modernise(postgres).await?;
                Ok(Vec::new())
            }
            Upkeep::Tidy => {
                self.tidy(postgres).await?;
                Ok(Vec::new())
            }
            Upkeep::FollowNewPartitions => self.follow_new_partitions(postgres).await,
            Upkeep::CloseGaps => {
                Box::pin(self.log().close_gaps(postgres)).await?;
                self.triggers().renew(postgres).await
            }
            Upkeep::Follow(table) => {
                Box::pin(self.log().extend_to(postgres, table)).await?;
                self.triggers().extend_to(postgres, table).await?;
                Ok(Vec::new())
            }
        }
    }

    /// The tables whose writes go unseen. `None` where capture is off. It fails while the log cannot
    /// serve a table.
    pub async fn gaps(self, session: &Session, kind: GapKind) -> Result<Option<Vec<String>>> {
        if let Some(mut tables) = Box::pin(self.log().gaps(session)).await? {
            match kind {
                GapKind::Closable => {}
                GapKind::Any => tables.extend(Box::pin(self.log().unnamed_tables(session)).await?),
                GapKind::OfReplicatedWrites => tables.clear(),
            }
            return Ok(Some(tables));
        }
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
        Ok(self.method_in_use(session).await?.is_some())
    }

    /// The way that is on, which is that of the settings only once `enable` has run.
    pub async fn method_in_use(self, session: &Session) -> Result<Option<CaptureMethod>> {
        if self.log().is_on(session).await? {
            return Ok(Some(CaptureMethod::Log));
        }
        let gaps = self.triggers().closable_gaps(session).await?;
        Ok(gaps.map(|_| CaptureMethod::Triggers))
    }

    /// Refuses with all that the server, the role and the tables lack for capture from the log.
    pub async fn check_log(self, session: &Session) -> Result<()> {
        Box::pin(self.log().check(session)).await
    }

    /// Why the log is not being read, with the remedy. `None` also where it is not in use.
    pub async fn log_failure(self, session: &Session) -> Result<Option<String>> {
        let Some(capture) = log_captures::find(session, &self.collection.name).await? else {
            return Ok(None);
        };
        let slot = ChangeLog::slot(session).await?;
        let loss = slot.and_then(|slot| slot.loss()).or(capture.slot_loss);
        Ok(match (loss, capture.failure) {
            (Some(loss), None) => Some(format!(
                "{loss}; `freshet sync` makes a new one, and repairs the index in place"
            )),
            (Some(loss), Some(failure)) => Some(format!("{loss}, and {failure}")),
            (None, failure) => failure,
        })
    }

    /// Why the log last lacked some writes. `None` where it is not in use.
    pub async fn last_gap_in_log(self, session: &Session) -> Result<Option<String>> {
        let capture = log_captures::find(session, &self.collection.name).await?;
        Ok(capture.and_then(|capture| capture.last_gap))
    }

    /// Returns once every write that was committed before the call is in the queue. A trigger
    /// queues a write in that write's own transaction, so only the log is waited for.
    pub async fn catch_up(self, postgres: &Postgres) -> Result<()> {
        if self.log().is_on(&postgres.session().await?).await? {
            Box::pin(ChangeLog::catch_up(postgres)).await?;
        }
        Ok(())
    }

    /// Captures nothing of this transaction, which must then queue its own changes.
    pub async fn silence(self, transaction: &Transaction) -> Result<()> {
        if self.collection.capture == CaptureMethod::Log {
            slot::silence(transaction, &self.collection.name).await?;
        }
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

    fn log(self) -> LogSetup<'a> {
        LogSetup::of(self.collection)
    }

    async fn enable_triggers(self, postgres: &Postgres) -> Result<Vec<String>> {
        if !self.log().is_on(&postgres.session().await?).await? {
            return self.triggers().install(postgres).await;
        }
        let tables = self
            .triggers()
            .install_after(postgres, EarlierWrites::AccountedFor)
            .await?;
        self.log().hand_over(postgres).await?;
        Ok(tables)
    }

    async fn enable_log(self, postgres: &Postgres) -> Result<Vec<String>> {
        let gaps = self
            .triggers()
            .closable_gaps(&postgres.session().await?)
            .await?;
        let earlier = match &gaps {
            Some(tables) if tables.is_empty() => EarlierWrites::AccountedFor,
            _ => EarlierWrites::by_setting(self.collection),
        };
        let tables = self.log().start(postgres, earlier).await?;
        if gaps.is_some() {
            self.triggers().remove(postgres).await?;
        }
        Ok(tables)
    }

    async fn tidy(self, postgres: &Postgres) -> Result<()> {
        Box::pin(self.log().remove_leftovers(postgres)).await?;
        self.triggers().modernise(postgres).await?;
        match self.collection.on_schema_change {
            OnSchemaChange::Follow => self.triggers().remove_leftovers(postgres).await,
            OnSchemaChange::Stop => Ok(()),
        }
    }

    /// It fails only on a lock: closing the gap then would cost a whole reprocess, where the next
    /// attempt may not.
    async fn follow_new_partitions(self, postgres: &Postgres) -> Result<Vec<String>> {
        let adopted = if self.log().is_on(&postgres.session().await?).await? {
            Box::pin(self.log().adopt_new_partitions(postgres)).await
        } else {
            partitions::adopt_new_partitions(postgres, self.collection).await
        };
        match adopted {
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
    /// Call it first. A pass over the log that is under way would queue under the former name.
    pub async fn begin(&self, transaction: &Transaction) -> Result<()> {
        slot::keep_passes_out(transaction).await
    }

    /// It may lock the application's tables, so the transaction gives way and commits at once.
    pub async fn run(&self, transaction: &Transaction) -> Result<()> {
        self.alterations.run(transaction).await
    }
}
