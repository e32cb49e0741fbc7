//! Turns writes to related tables into the keys of the documents that show them, and queues those.
//! It reads the application's tables, and touches only Postgres.
//!
//! Keys are queued in the transaction that deletes their change or moves it on, so a kill loses
//! none.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use freshet_shared::document::CompiledRules;
use freshet_shared::fault::Fault;
use freshet_shared::indices::{Index, IndexState};
use freshet_shared::postgres::{self, Postgres};
use freshet_shared::settings::{Collection, Settings};
use freshet_shared::source::{Reader, Table};
use freshet_shared::store::changes::{
    Caches, ChangeQueue, JoinValues, Lane, PagedChange, RelatedChange,
};
use freshet_shared::store::leases::Lease;
use freshet_shared::store::skipped_changes;

/// A change that reaches more documents takes the bulk lane, so that edits pass it.
const MOST_KEYS_AS_EDITS: usize = 2000;
const KEYS_PER_PAGE: usize = 20_000;

const OTHER_SETTINGS: &str =
    "its triggers were made for other settings; run `freshet triggers install`";
const LEFT_THE_VIEW: &str =
    "rows may have left the view, and no table in base_tables with a key has the join's columns";

/// Takes one batch of new changes, and one page of a large one. Returns whether there was any.
pub(super) async fn queue_some_keys(
    postgres: &Postgres,
    settings: &Settings,
    collection: &Collection,
) -> Result<bool> {
    let queue = ChangeQueue::of(&collection.name);
    if !queue.has_related(&postgres.session().await?).await? {
        return Ok(false);
    }
    let Some(lease) = Lease::try_take(postgres, &format!("related {}", collection.name)).await?
    else {
        return Ok(false);
    };
    let working = async {
        let mut new = queue.new_related(&postgres.session().await?).await?;
        let paged = queue.paged_related(&postgres.session().await?).await?;
        // After the changes were read: an index that is added later is loaded later, and so has
        // them.
        let readers = open_readers(postgres, settings, collection, new.len()).await?;
        let finder = KeyFinder {
            postgres,
            queue,
            readers,
        };
        new.sort_by(|one, other| one.watch.cmp(&other.watch));
        for of_one_watch in new.chunk_by(|one, next| one.watch == next.watch) {
            finder.start(of_one_watch).await?;
        }
        if let Some(paged) = &paged {
            finder.next_page(paged).await?;
        }
        Ok(!new.is_empty() || paged.is_some())
    };
    lease.hold_during(working).await
}

/// One for each table that an index is built from, by its OID.
async fn open_readers(
    postgres: &Postgres,
    settings: &Settings,
    collection: &Collection,
    new_changes: usize,
) -> Result<BTreeMap<u32, Reader>> {
    let indices = Index::targets(&postgres.session().await?, &collection.name).await?;
    let named = Table::find_oid(&postgres.session().await?, &collection.table).await?;
    let live = indices.iter().find(|index| index.state == IndexState::Live);
    let mut readers = BTreeMap::new();
    for table in BTreeSet::from_iter(indices.iter().filter_map(|index| index.table)) {
        let is_in_use = named == Some(table) || live.is_some_and(|live| live.table == Some(table));
        match Reader::of_table(
            postgres,
            settings,
            collection,
            table,
            CompiledRules::default(),
        )
        .await
        {
            // An old table that no longer fits the settings counts as gone.
            Err(error) if !is_in_use && matches!(Fault::of(&error), Some(Fault::Usage(_))) => {}
            opened => readers.extend(opened?.map(|reader| (table, reader))),
        }
    }
    for index in &indices {
        let may_be_searched = matches!(index.state, IndexState::Live | IndexState::Former);
        if may_be_searched
            && index
                .table
                .is_none_or(|table| !readers.contains_key(&table))
        {
            skipped_changes::add(&postgres.session().await?, index.id, new_changes).await?;
        }
    }
    Ok(readers)
}

/// What some changes reach.
enum Reached {
    /// The keys, by the OID of their table.
    Few(BTreeMap<u32, Vec<String>>),
    Many,
    /// For this reason, only a repair can make up for them.
    Unknown(String),
}

struct KeyFinder<'a> {
    postgres: &'a Postgres,
    queue: ChangeQueue<'a>,
    readers: BTreeMap<u32, Reader>,
}

impl KeyFinder<'_> {
    /// The changes are halved until each part reaches few documents, or is a single change.
    async fn start(&self, of_one_watch: &[RelatedChange]) -> Result<()> {
        let mut pending = vec![of_one_watch];
        while let Some(changes) = pending.pop() {
            let reached = match self.reached_by(changes).await {
                Err(error) if postgres::may_come_from_a_row(&error) => {
                    Reached::Unknown(error.to_string())
                }
                other => other?,
            };
            if changes.len() > 1 && !matches!(reached, Reached::Few(_)) {
                let (older, newer) = changes.split_at(changes.len() / 2);
                pending.extend([newer, older]);
            } else {
                self.record(changes, reached).await?;
            }
        }
        Ok(())
    }

    async fn reached_by(&self, changes: &[RelatedChange]) -> Result<Reached> {
        let values = JoinValues::of_all(changes);
        let mut by_table = BTreeMap::new();
        for (table, reader) in &self.readers {
            let routes = reader.source.routes_of(&changes[0].watch);
            if routes.is_empty() {
                return Ok(Reached::Unknown(OTHER_SETTINGS.into()));
            }
            let mut keys = BTreeSet::new();
            for route in routes {
                if reader.may_miss_removed_rows(route, &values).await? {
                    return Ok(Reached::Unknown(LEFT_THE_VIEW.into()));
                }
                let found = reader
                    .some_keys_reached(route, &values, MOST_KEYS_AS_EDITS + 1)
                    .await?;
                if found.len() > MOST_KEYS_AS_EDITS {
                    return Ok(Reached::Many);
                }
                keys.extend(found);
            }
            by_table.insert(*table, Vec::from_iter(keys));
        }
        Ok(Reached::Few(by_table))
    }

    async fn record(&self, changes: &[RelatedChange], reached: Reached) -> Result<()> {
        let transaction = self.postgres.begin_short().await?;
        match reached {
            Reached::Few(by_table) => {
                for (table, keys) in by_table {
                    self.queue
                        .add_keys(&transaction, Lane::Edits, Caches::Purge, table, &keys)
                        .await?;
                }
            }
            Reached::Many => {
                for (table, reader) in &self.readers {
                    for route in reader.source.routes_of(&changes[0].watch) {
                        self.queue
                            .add_paged(&transaction, &changes[0], *table, &route.name)
                            .await?;
                    }
                }
            }
            Reached::Unknown(reason) => {
                self.queue
                    .record_related_as_missed(&transaction, &reason)
                    .await?
            }
        }
        self.queue.delete_related(&transaction, changes).await?;
        transaction.commit().await
    }

    async fn next_page(&self, paged: &PagedChange) -> Result<()> {
        let change = std::slice::from_ref(&paged.change);
        let Some(reader) = self.readers.get(&paged.table) else {
            // No index is built from that table any more.
            return self.record(change, Reached::Few(BTreeMap::new())).await;
        };
        let routes = reader.source.routes_of(&paged.change.watch);
        let Some(route) = routes.iter().find(|route| route.name == paged.route) else {
            return self
                .record(change, Reached::Unknown(OTHER_SETTINGS.into()))
                .await;
        };
        let keys = match reader
            .next_keys_reached(
                route,
                &paged.change.values,
                paged.after.as_deref(),
                KEYS_PER_PAGE,
            )
            .await
        {
            Err(error) if postgres::may_come_from_a_row(&error) => {
                return self
                    .record(change, Reached::Unknown(error.to_string()))
                    .await;
            }
            other => other?,
        };

        let transaction = self.postgres.begin_short().await?;
        self.queue
            .add_keys(&transaction, Lane::Bulk, Caches::Purge, paged.table, &keys)
            .await?;
        match keys.last().filter(|_| keys.len() == KEYS_PER_PAGE) {
            Some(last_key) => {
                self.queue
                    .record_page(&transaction, paged, last_key)
                    .await?
            }
            None => self.queue.delete_related(&transaction, change).await?,
        }
        transaction.commit().await
    }
}
