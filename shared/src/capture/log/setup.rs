//! Starts, renews and stops the capture of one collection from the log. It touches only Postgres.

use std::collections::BTreeSet;

use anyhow::Result;

use super::reader::ChangeLog;
use super::slot::SlotTurn;
use super::tables::Families;
use super::watch::{LogWatch, Target, WatchedColumn};
use super::{gaps, requirements};
use crate::capture::alterations::take_turn;
use crate::capture::renewal::EarlierWrites;
use crate::capture::triggers::{Queues, Relation, Role, TriggerSet};
use crate::capture::{catalog, partitions, plan};
use crate::key::composite;
use crate::message::RunKind;
use crate::postgres::source_session::SourceSession;
use crate::postgres::{Postgres, Session, migrate};
use crate::settings::{Collection, OnSchemaChange};
use crate::source::{Table, extensions};
use crate::store::indices::Index;
use crate::store::leases::Lease;
use crate::store::requests::RunRequest;
use crate::store::{captures, log_captures};
use crate::{refused, usage};

/// One collection's capture from the log. Where that is off, only `start` does anything.
#[derive(Clone, Copy)]
pub(in crate::capture) struct LogSetup<'a> {
    collection: &'a Collection,
}

impl<'a> LogSetup<'a> {
    pub fn of(collection: &'a Collection) -> Self {
        Self { collection }
    }

    pub async fn is_on(self, session: &Session) -> Result<bool> {
        Ok(self.stored(session).await?.is_some())
    }

    /// Refuses with all that would stop `start`.
    pub async fn check(self, session: &Session) -> Result<()> {
        let wanted = self.wanted(session, &self.table(session).await?).await?;
        let faults = Families::read(session, &wanted).await?.faults(&wanted);
        let mut causes = Vec::from_iter(faults);
        if let Err(error) = requirements::check(session).await {
            causes.insert(0, format!("{error:#}"));
        }
        refuse_any(&causes)
    }

    /// Returns the tables that are followed now.
    pub async fn start(self, postgres: &Postgres, earlier: EarlierWrites) -> Result<Vec<String>> {
        let session = postgres.session().await?;
        migrate::check(&session).await?;
        let table = self.table(&session).await?;
        let wanted = self.wanted(&session, &table).await?;
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        let tables = Vec::from_iter(wanted.iter().map(|watch| watch.table));
        extensions::refuse_any_of(&session, &tables).await?;
        self.check(&session).await?;

        // The row comes first, so that no kill leaves a slot that nobody reads.
        let turn = SlotTurn::take(postgres).await?;
        let is_new = log_captures::add(&session, self.name()).await?;
        if let Err(error) = gaps::ensure_slot(postgres, &turn).await {
            if is_new {
                log_captures::delete(&session, self.name()).await?;
            }
            return Err(error);
        }
        turn.end().await?;
        self.renew(postgres, &table, earlier).await?;
        let names = BTreeSet::from_iter(wanted.into_iter().map(|watch| watch.table_name));
        Ok(Vec::from_iter(names))
    }

    /// Returns the tables that were followed. The slot goes with the last collection.
    pub async fn stop(self, postgres: &Postgres) -> Result<Vec<String>> {
        let session = postgres.session().await?;
        let Some(watches) = self.stored(&session).await? else {
            drop_unused_slot(postgres, &session).await?;
            return Ok(Vec::new());
        };
        let turn = SlotTurn::take(postgres).await?;
        if log_captures::names(&session).await? == [self.name()] {
            turn.drop_slot().await?;
        }
        let transaction = postgres.begin_short().await?;
        take_turn(&transaction).await?;
        log_captures::delete(&transaction, self.name()).await?;
        captures::touch(&transaction, self.name()).await?;
        transaction.commit().await?;
        turn.end().await?;
        let names = BTreeSet::from_iter(watches.into_iter().map(|watch| watch.table_name));
        Ok(Vec::from_iter(names))
    }

    /// For when triggers have been installed: queues what the log still has, and stops.
    pub async fn hand_over(self, postgres: &Postgres) -> Result<()> {
        let reading = async {
            ChangeLog::catch_up(postgres).await?;
            self.gaps(&postgres.session().await?).await
        };
        let has_seen_all = reading
            .await
            .is_ok_and(|gaps| gaps.unwrap_or_default().is_empty());
        if !has_seen_all {
            let transaction = gaps::begin_durable(postgres).await?;
            gaps::record(&transaction, self.name(), "the log lacked some writes").await?;
            transaction.commit().await?;
        }
        self.stop(postgres).await?;
        Ok(())
    }

    /// The tables that `renew` would begin to follow, or `None` where capture is off. It fails while
    /// a table needs a change that only its owner can make.
    pub async fn gaps(self, session: &Session) -> Result<Option<Vec<String>>> {
        let Some(mut stored) = self.stored(session).await? else {
            return Ok(None);
        };
        let table = self.table(session).await?;
        let wanted = self.wanted(session, &table).await?;
        let families = Families::read(session, &wanted).await?;
        refuse_any(&Vec::from_iter(families.faults(&wanted)))?;

        let mut tables = BTreeSet::new();
        for watch in unmatched(&wanted, &stored) {
            tables.insert(watch.table_name.clone());
        }
        // No route takes what these queue.
        for watch in unmatched(&stored, &wanted).filter(|watch| watch.source().is_none()) {
            tables.insert(watch.table_name.clone());
        }
        if self.collection.on_schema_change == OnSchemaChange::Follow {
            for watch in &mut stored {
                families.update_members(watch);
                let added = families
                    .of(watch)
                    .filter(|each| watch.members[&each.oid].is_new);
                tables.extend(added.map(|each| each.name.clone()));
            }
        }
        Ok(Some(Vec::from_iter(tables)))
    }

    /// The tables under a view that the settings do not name.
    pub async fn unnamed_tables(self, session: &Session) -> Result<Vec<String>> {
        let table = self.table(session).await?;
        let sets = plan::sets_without_functions(session, self.collection, &table).await?;
        catalog::unwatched_under_views(session, self.collection, table, &sets).await
    }

    pub async fn close_gaps(self, postgres: &Postgres) -> Result<()> {
        let session = postgres.session().await?;
        if self.is_on(&session).await? {
            self.renew(
                postgres,
                &self.table(&session).await?,
                EarlierWrites::Unseen,
            )
            .await?;
        }
        Ok(())
    }

    /// Also follows a table that is about to be indexed.
    pub async fn extend_to(self, postgres: &Postgres, table: &Table) -> Result<()> {
        let session = postgres.session().await?;
        if !self.is_on(&session).await? {
            return Ok(());
        }
        let wanted = self.wanted(&session, table).await?;
        let faults = Families::read(&session, &wanted).await?.faults(&wanted);
        refuse_any(&Vec::from_iter(faults))?;
        self.renew(postgres, table, EarlierWrites::Unseen).await
    }

    /// Queues the rows that new partitions came with. Returns their names.
    pub async fn adopt_new_partitions(self, postgres: &Postgres) -> Result<Vec<String>> {
        let session = SourceSession::open(postgres, self.collection).await?;
        if self.collection.on_schema_change == OnSchemaChange::Stop || !self.is_on(&session).await?
        {
            return Ok(Vec::new());
        }
        ChangeLog::catch_up(postgres).await?;
        let stored = self.stored(&session).await?.unwrap_or_default();
        let members = stored.iter().flat_map(|watch| &watch.members);
        let new = BTreeSet::from_iter(members.filter(|(_, each)| each.is_new).map(|(oid, _)| *oid));

        let table = self.table(&session).await?;
        let mut sets = plan::sets_without_functions(&session, self.collection, &table).await?;
        sets.retain(|set| new.contains(&set.table.oid) && !matches!(set.role, Role::Moderation(_)));
        let Some(adoption) = partitions::Adoption::plan(&session, self.name(), sets).await? else {
            return Ok(Vec::new());
        };
        let adopted = adoption.added();
        let names = adoption.queue_rows(&session, &table).await?;
        self.change_watches(postgres, |watches| {
            for (oid, member) in watches.iter_mut().flat_map(|watch| &mut watch.members) {
                member.is_new &= !adopted.contains(oid);
            }
        })
        .await?;
        Ok(names)
    }

    /// Stops following the tables that no index is made from any more.
    pub async fn remove_leftovers(self, postgres: &Postgres) -> Result<()> {
        if self
            .unused_sources(&postgres.session().await?)
            .await?
            .is_empty()
        {
            return Ok(());
        }
        // A refresh that is starting watches its table before it adds its index.
        let starting = RunRequest::lease_name(self.name(), RunKind::Refresh);
        let Some(lease) = Lease::try_take(postgres, &starting).await? else {
            return Ok(());
        };
        let removing = async {
            let unused = self.unused_sources(&postgres.session().await?).await?;
            let is_unused =
                |watch: &LogWatch| watch.source().is_some_and(|oid| unused.contains(&oid));
            self.change_watches(postgres, |watches| {
                watches.retain(|watch| !is_unused(watch))
            })
            .await
        };
        lease.hold_during(removing).await
    }

    async fn unused_sources(self, session: &Session) -> Result<BTreeSet<u32>> {
        let Some(stored) = self.stored(session).await? else {
            return Ok(BTreeSet::new());
        };
        let mut sources = BTreeSet::from_iter(stored.iter().filter_map(LogWatch::source));
        sources.remove(&self.table(session).await?.oid);
        for index in Index::targets(session, self.name()).await? {
            sources.retain(|source| index.table != Some(*source));
        }
        Ok(sources)
    }

    /// Stores the watches that following `indexed` takes, and keeps those of other indices' tables.
    async fn renew(
        self,
        postgres: &Postgres,
        indexed: &Table,
        earlier: EarlierWrites,
    ) -> Result<()> {
        // What the log has so far is read under the watches that it was written under.
        ChangeLog::catch_up(postgres).await?;
        let session = postgres.session().await?;
        let mut wanted = self.wanted(&session, indexed).await?;
        let indices = Index::targets(&session, self.name()).await?;
        let has_index = indices.iter().any(|index| index.table == Some(indexed.oid));

        let transaction = gaps::begin_durable(postgres).await?;
        take_turn(&transaction).await?;
        let stored = self.stored(&transaction).await?.unwrap_or_default();
        let families = Families::read(&transaction, &wanted).await?;
        let mut unseen = None;
        for watch in &mut wanted {
            match stored.iter().find(|known| known.queues_like(watch)) {
                Some(known) => watch.members.clone_from(&known.members),
                None => drop(families.update_members(watch)),
            }
            let needs_no_repair = !has_index && watch.source().is_some();
            for member in watch.members.values_mut().filter(|member| member.is_new) {
                member.is_new = false;
                if !indices.is_empty() && !needs_no_repair {
                    unseen = Some(watch.table_name.clone());
                }
            }
        }
        let of_other_tables =
            |watch: &LogWatch| watch.source().is_some_and(|oid| oid != indexed.oid);
        wanted.extend(stored.into_iter().filter(of_other_tables));
        log_captures::set_watches(&transaction, self.name(), &wanted).await?;
        captures::touch(&transaction, self.name()).await?;
        if let (Some(table), EarlierWrites::Unseen) = (unseen, earlier) {
            let cause = format!("the log was not read for all of {table} until now");
            gaps::record(&transaction, self.name(), &cause).await?;
        }
        transaction.commit().await
    }

    async fn change_watches(
        self,
        postgres: &Postgres,
        change: impl FnOnce(&mut Vec<LogWatch>),
    ) -> Result<()> {
        let transaction = postgres.begin_short().await?;
        take_turn(&transaction).await?;
        let mut watches = self.stored(&transaction).await?.unwrap_or_default();
        change(&mut watches);
        log_captures::set_watches(&transaction, self.name(), &watches).await?;
        transaction.commit().await
    }

    /// With no members yet.
    async fn wanted(self, session: &Session, indexed: &Table) -> Result<Vec<LogWatch>> {
        let sets = plan::sets_without_functions(session, self.collection, indexed).await?;
        let mut watches = Vec::new();
        for set in sets
            .iter()
            .filter(|set| set.table.relation == Relation::Itself)
        {
            watches.push(watch_of(session, set, indexed).await?);
        }
        Ok(watches)
    }

    async fn stored(self, session: &Session) -> Result<Option<Vec<LogWatch>>> {
        let capture = log_captures::find(session, self.name()).await?;
        Ok(capture.map(|capture| capture.watches))
    }

    async fn table(self, session: &Session) -> Result<Table> {
        Table::require(session, &self.collection.table).await
    }

    fn name(self) -> &'a str {
        &self.collection.name
    }
}

async fn drop_unused_slot(postgres: &Postgres, session: &Session) -> Result<()> {
    let is_unused = async || {
        let exists = ChangeLog::slot_name(session).await?.is_some();
        anyhow::Ok(exists && log_captures::names(session).await?.is_empty())
    };
    if !is_unused().await? {
        return Ok(());
    }
    let turn = SlotTurn::take(postgres).await?;
    // A collection may have started meanwhile.
    if is_unused().await? {
        turn.drop_slot().await?;
    }
    turn.end().await
}

fn refuse_any(causes: &[String]) -> Result<()> {
    if causes.is_empty() {
        return Ok(());
    }
    Err(refused!("{}", causes.join("\n")))
}

/// Those of `watches` that none of `others` is like.
fn unmatched<'a>(
    watches: &'a [LogWatch],
    others: &'a [LogWatch],
) -> impl Iterator<Item = &'a LogWatch> {
    watches
        .iter()
        .filter(|watch| !others.iter().any(|other| other.queues_like(watch)))
}

/// The watch that queues what these triggers would.
async fn watch_of(session: &Session, set: &TriggerSet, indexed: &Table) -> Result<LogWatch> {
    let name = &set.table.name;
    let table = Table::by_oid(session, set.table.oid).await?;
    let table = table.ok_or_else(|| usage!("{name} was dropped just now"))?;
    let (columns, shown, target) = match &set.queues {
        Queues::Rows(rows) => {
            let identifier = rows
                .identifier_column
                .as_deref()
                .unwrap_or(&rows.key_column);
            let target = Target::Keys {
                source: indexed.oid,
                identifier: columns_named(&table, identifier).unwrap_or_default(),
                quiet_columns: rows.quiet_columns.clone(),
            };
            (&rows.key_column, rows.shown_columns.as_deref(), target)
        }
        Queues::Related(related) => {
            let shown = Some(related.shown_columns.as_str()).filter(|names| !names.is_empty());
            let watch = related.watch.clone();
            (&related.join_columns, shown, Target::JoinValues { watch })
        }
        Queues::Decisions {
            aspect,
            identifier_column,
        } => {
            let aspect = aspect.name().to_owned();
            (identifier_column, None, Target::Decisions { aspect })
        }
    };
    Ok(LogWatch {
        table: table.oid,
        table_name: name.clone(),
        columns: columns_named(&table, columns)?,
        target,
        shown_columns: shown.and_then(composite::split),
        members: Default::default(),
    })
}

/// `names` is one column, or several as `a|b`.
fn columns_named(table: &Table, names: &str) -> Result<Vec<WatchedColumn>> {
    let several = composite::split(names).filter(|_| !table.has(names));
    let names = several.unwrap_or_else(|| vec![names.to_owned()]);
    let columns = names.iter().map(|name| table.column(name));
    columns
        .map(|column| column.map(WatchedColumn::of))
        .collect()
}
