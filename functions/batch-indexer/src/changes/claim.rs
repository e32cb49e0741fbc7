//! Claims a batch of changes, and merges those of one work.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use freshet_shared::changes::{Change, Lane};
use freshet_shared::postgres::Transaction;

const BATCH_WORKS: i64 = 5000;

#[derive(Default)]
pub(super) struct Claimed {
    pub works: i64,
    pub by_table: BTreeMap<u32, TableChanges>,
    /// Works to write in every index.
    pub identifiers: BTreeSet<String>,
    pub identifiers_to_purge: BTreeSet<String>,
    /// It is all of the bulk lane, and holds back more of that lane, so another batch must come after its commit.
    pub is_amid_bulk: bool,
}

#[derive(Default)]
pub(super) struct TableChanges {
    /// A key may stand here twice.
    pub keys: Vec<String>,
    pub identifiers_to_purge: BTreeSet<String>,
    /// Those that came without their identifiers.
    pub keys_to_purge: BTreeSet<String>,
}

impl Claimed {
    pub async fn take(&mut self, transaction: &Transaction, collection: &str, lane: Lane) -> Result<()> {
        let sql = "WITH free AS (
                       SELECT id, size FROM freshet.changes WHERE collection = $1 AND lane = $2
                       ORDER BY id LIMIT 200 FOR UPDATE SKIP LOCKED)
                   DELETE FROM freshet.changes WHERE collection = $1 AND lane = $2 AND id = ANY (ARRAY(
                       SELECT id FROM (SELECT id, sum(size) OVER (ORDER BY id) - size AS before FROM free) running
                       WHERE before < $3))
                   RETURNING source::oid, purge, keys, identifiers, size, (SELECT count(*) FROM free)";
        let is_only_bulk = lane == Lane::Bulk && self.works == 0;
        while self.works < BATCH_WORKS {
            let rows = transaction.rows(sql, &[&collection, &(lane as i16), &(BATCH_WORKS - self.works)]).await?;
            for row in &rows {
                let texts = |index| row.get::<_, Vec<Option<String>>>(index).into_iter().flatten().collect();
                self.add(row.get(0), row.get(1), texts(2), texts(3));
                self.works += i64::from(row.get::<_, i32>(4).max(1));
            }
            let Some(row) = rows.first() else { break };
            self.is_amid_bulk = is_only_bulk && row.get::<_, i64>(5) > rows.len().try_into()?;
        }
        Ok(())
    }

    /// Queues all of it again, with nothing left to purge.
    pub async fn defer(&self, transaction: &Transaction, collection: &str) -> Result<()> {
        let change = Change { collection, lane: Lane::Deferred, purge: false };
        for (table, changes) in &self.by_table {
            change.queue_keys(transaction, *table, &changes.keys).await?;
        }
        change.queue_identifiers(transaction, &Vec::from_iter(self.identifiers.clone())).await
    }

    fn add(&mut self, table: Option<u32>, purge: bool, keys: Vec<String>, identifiers: Vec<String>) {
        let Some(table) = table else {
            self.identifiers_to_purge.extend(identifiers.iter().filter(|_| purge).cloned());
            self.identifiers.extend(identifiers);
            return;
        };
        let changes = self.by_table.entry(table).or_default();
        if purge && identifiers.is_empty() {
            changes.keys_to_purge.extend(keys.iter().cloned());
        }
        changes.identifiers_to_purge.extend(identifiers.into_iter().filter(|_| purge));
        changes.keys.extend(keys);
    }
}
