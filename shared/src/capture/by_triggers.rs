//! Installs, renews and removes one collection's triggers. It touches only Postgres.

use std::time::Duration;

use anyhow::Result;

use super::alterations::{self, Alterations};
use super::installed::{Condition, Installed};
use super::renewal::{CountedGaps, EarlierWrites, Renewal, Scope};
use super::triggers::{self, TriggerSet};
use super::{LOCK_PATIENCE, catalog, plan};
use crate::fault::Fault;
use crate::message::RunKind;
use crate::postgres::{Postgres, Session, Transaction, migrate, quote_text};
use crate::settings::Collection;
use crate::source::{Table, TableKind, extensions};
use crate::store::captures::{self, CaptureRecord};
use crate::store::indices::Index;
use crate::store::leases::Lease;
use crate::store::requests::RunRequest;
use crate::{refused, usage};

/// How long an optional trigger change waits for a lock.
const BRIEF_PATIENCE: Duration = Duration::from_millis(300);

/// The triggers that queue one collection's writes.
#[derive(Clone, Copy)]
pub struct Capture<'a> {
    collection: &'a Collection,
}

impl<'a> Capture<'a> {
    /// It touches nothing yet.
    pub fn of(collection: &'a Collection) -> Self {
        Self { collection }
    }

    /// Installs every trigger or none. Returns the tables that have them now.
    pub async fn install(self, postgres: &Postgres) -> Result<Vec<String>> {
        self.install_after(postgres, EarlierWrites::by_setting(self.collection))
            .await
    }

    pub(super) async fn install_after(
        self,
        postgres: &Postgres,
        earlier: EarlierWrites,
    ) -> Result<Vec<String>> {
        let postgres = postgres.with_lock_patience(LOCK_PATIENCE);
        let session = postgres.session().await?;
        let table = self.table(&session).await?;
        let sets = plan::trigger_sets(&session, self.collection, &table).await?;
        let tables = Vec::from_iter(sets.iter().map(|set| set.table.oid));
        extensions::refuse_any_of(&session, &tables).await?;
        let counted_gaps = match earlier {
            EarlierWrites::Unseen => self.counted_gaps(&session, &table).await?,
            EarlierWrites::AccountedFor => CountedGaps::None,
        };
        let renewal = Renewal {
            collection: self.name(),
            sets: &sets,
            scope: Scope::Everything,
            counted_gaps,
        };
        renewal
            .apply(&postgres, &Installed::read(&session, self.name()).await?)
            .await?;
        Ok(Alterations::creating(&sets).tables())
    }

    /// Returns the tables that had triggers. None is renewed until the next `install`.
    pub async fn remove(self, postgres: &Postgres) -> Result<Vec<String>> {
        let attempt = || async move {
            let transaction = postgres.begin_giving_way().await?;
            alterations::take_turn(&transaction).await?;
            let removals = Alterations::removing(&transaction, self.name()).await?;
            removals.run(&transaction).await?;
            let record = CaptureRecord {
                is_wanted: Some(false),
                gaps: captures::find(&transaction, self.name()).await?.gaps,
                ..CaptureRecord::default()
            };
            captures::save(&transaction, self.name(), &record).await?;
            transaction.commit().await?;
            Ok(removals.tables())
        };
        postgres
            .with_lock_patience(LOCK_PATIENCE)
            .retry_while_locked(attempt)
            .await
    }

    /// Where the collection has triggers, puts them also on a table that is about to be indexed.
    pub async fn extend_to(self, postgres: &Postgres, table: &Table) -> Result<()> {
        let session = postgres.session().await?;
        let installed = Installed::read(&session, self.name()).await?;
        if !installed.are_wanted() {
            return Ok(());
        }
        if table.kind == TableKind::View
            && Table::find_oid(&session, &self.collection.table).await? != Some(table.oid)
        {
            return Err(usage!(
                "triggers can follow only one view; set `table` to {}, and install them again",
                table.name
            ));
        }
        let sets = plan::trigger_sets(&session, self.collection, table).await?;
        let counted_gaps = self.counted_gaps(&session, table).await?;
        let renewal = Renewal {
            collection: self.name(),
            sets: &sets,
            scope: Scope::OnlyBroken,
            counted_gaps,
        };
        renewal
            .apply(&postgres.with_lock_patience(LOCK_PATIENCE), &installed)
            .await?;
        Ok(())
    }

    /// Puts right the triggers that the user has asked for. Returns the tables whose writes had
    /// gone unseen; each index then counts as outdated.
    pub async fn renew(self, postgres: &Postgres) -> Result<Vec<String>> {
        self.renew_within(postgres, Scope::OnlyBroken).await
    }

    /// Replaces triggers that work by their cheapest form, and leaves broken ones as they are. It
    /// gives up soon on a table that is busy.
    pub async fn modernise(self, postgres: &Postgres) -> Result<()> {
        self.renew_within(
            &postgres.with_lock_patience(BRIEF_PATIENCE),
            Scope::OnlyOutdated,
        )
        .await?;
        Ok(())
    }

    /// Drops the triggers of tables that no index is made from any more, such as a detached
    /// partition. It leaves those of tables that this role does not own.
    pub async fn remove_leftovers(self, postgres: &Postgres) -> Result<()> {
        if self.leftovers(&postgres.session().await?).await?.is_empty() {
            return Ok(());
        }
        // A refresh that is starting has put triggers on its table before it adds its index.
        let starting = RunRequest::lease_name(self.name(), RunKind::Refresh);
        let Some(lease) = Lease::try_take(postgres, &starting).await? else {
            return Ok(());
        };
        let removing = async {
            let removals = self
                .leftovers(&postgres.session().await?)
                .await?
                .waiting_briefly();
            removals
                .apply(&postgres.with_lock_patience(BRIEF_PATIENCE))
                .await
        };
        lease.hold_during(removing).await
    }

    /// The tables whose writes go unseen. `None` where the user has not asked for triggers.
    pub async fn gaps(self, session: &Session) -> Result<Option<Vec<String>>> {
        let installed = Installed::read(session, self.name()).await?;
        if !installed.are_wanted() {
            return Ok(None);
        }
        let table = self.table(session).await?;
        let sets = plan::trigger_sets(session, self.collection, &table).await?;
        let mut gaps = unseen_tables(&installed, &sets);
        gaps.extend(catalog::unwatched_under_views(session, self.collection, table, &sets).await?);
        Ok(Some(gaps))
    }

    /// Those of the gaps that `install` would close.
    pub async fn tables_lacking_triggers(self, session: &Session) -> Result<Vec<String>> {
        Ok(self.closable_gaps(session).await?.unwrap_or_default())
    }

    /// `None` where the user has not asked for triggers.
    pub(super) async fn closable_gaps(self, session: &Session) -> Result<Option<Vec<String>>> {
        let installed = Installed::read(session, self.name()).await?;
        if !installed.are_wanted() {
            return Ok(None);
        }
        Ok(Some(unseen_tables(&installed, &self.sets(session).await?)))
    }

    /// The tables whose triggers would not see a write under `session_replication_role = replica`.
    pub async fn tables_without_replica_triggers(self, session: &Session) -> Result<Vec<String>> {
        let installed = Installed::read(session, self.name()).await?;
        let sets = self.sets(session).await?;
        let lacking = sets
            .iter()
            .filter(|set| installed.misses_replicated_writes(set));
        Ok(Alterations::creating(lacking).tables())
    }

    /// What `install` would run, for a caller that has a transaction of its own.
    pub async fn creations(self, session: &Session) -> Result<Alterations> {
        Ok(Alterations::creating(&self.sets(session).await?))
    }

    /// Captures nothing of this transaction, which must then queue its own changes.
    pub async fn silence(self, transaction: &Transaction) -> Result<()> {
        silence(transaction, self.name()).await
    }

    fn name(self) -> &'a str {
        &self.collection.name
    }

    pub(super) async fn table(self, session: &Session) -> Result<Table> {
        Table::require(session, &self.collection.table).await
    }

    async fn sets(self, session: &Session) -> Result<Vec<TriggerSet>> {
        plan::trigger_sets(session, self.collection, &self.table(session).await?).await
    }

    async fn counted_gaps(self, session: &Session, indexed: &Table) -> Result<CountedGaps> {
        let indices = Index::targets(session, self.name()).await?;
        if indices.iter().any(|index| index.table == Some(indexed.oid)) {
            Ok(CountedGaps::All)
        } else {
            Ok(CountedGaps::OfOtherTables)
        }
    }

    async fn renew_within(self, postgres: &Postgres, scope: Scope) -> Result<Vec<String>> {
        let session = postgres.session().await?;
        let installed = Installed::read(&session, self.name()).await?;
        if !installed.are_wanted() {
            return Ok(Vec::new());
        }
        // The restore would fail on a trigger that is there already.
        if migrate::is_being_restored(&session).await? {
            return Err(refused!(
                "a restore is under way or was cut short; let it finish"
            ));
        }
        Alterations::freeing_foreign_tables(&session, self.name())
            .await?
            .apply(postgres)
            .await?;
        let table = self.table(&session).await?;
        let sets = plan::trigger_sets(&session, self.collection, &table).await?;
        let counted_gaps = self.counted_gaps(&session, &table).await?;
        let renewal = Renewal {
            collection: self.name(),
            sets: &sets,
            scope,
            counted_gaps,
        };
        renewal.apply(postgres, &installed).await
    }

    async fn leftovers(self, session: &Session) -> Result<Alterations> {
        let mut triggers = catalog::installed(session, self.name()).await?;
        triggers.retain(|trigger| trigger.is_table_owned);
        if triggers.is_empty() {
            return Ok(Alterations::default());
        }
        let mut sets = self.sets(session).await?;
        for index in Index::targets(session, self.name()).await? {
            let has_sets = sets.iter().any(|set| Some(set.table.oid) == index.table);
            let Some(oid) = index.table.filter(|_| !has_sets) else {
                continue;
            };
            let Some(table) = Table::by_oid(session, oid).await? else {
                continue;
            };
            match plan::trigger_sets(session, self.collection, &table).await {
                // An old table that no longer fits the settings counts as gone.
                Err(error) if matches!(Fault::of(&error), Some(Fault::Usage(_))) => {}
                planned => sets.extend(planned?),
            }
        }
        triggers.retain(|trigger| !sets.iter().any(|set| trigger.belongs_to(set)));
        Ok(Alterations::dropping(&triggers))
    }
}

fn unseen_tables(installed: &Installed, sets: &[TriggerSet]) -> Vec<String> {
    let mut needed = Alterations::creating(installed.sets_that_are(Condition::Broken, sets));
    needed.append(Alterations::creating(
        installed.sets_that_are(Condition::NeedsTheOwner, sets),
    ));
    needed.append(Alterations::dropping(installed.of_unknown_watches(sets)));
    needed.tables()
}

pub(crate) async fn silence(transaction: &Transaction, collection: &str) -> Result<()> {
    transaction
        .script(&format!(
            "SET LOCAL {} = {}",
            triggers::SILENCING_SETTING,
            quote_text(collection)
        ))
        .await
}
