//! Claims a batch of `freshet.changes` under a lease, merges the changes of one work, and takes them out when done.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use freshet_shared::changes::{Change, Lane};
use freshet_shared::postgres::Session;
use freshet_shared::runtime::Call;
use freshet_shared::store::leases::{CLAIMED_CHANGES, Lease};

const BATCH_WORKS: i64 = 5000;

/// Some rows of the queue, merged.
#[derive(Default)]
pub(super) struct Batch {
    pub row_ids: Vec<i64>,
    pub works: i64,
    pub by_table: BTreeMap<u32, TableChanges>,
    /// Works to write in every index.
    pub identifiers: BTreeSet<String>,
    pub identifiers_to_purge: BTreeSet<String>,
    pub has_only_bulk: bool,
}

#[derive(Default)]
pub(super) struct TableChanges {
    /// A key may stand here twice.
    pub keys: Vec<String>,
    pub identifiers_to_purge: BTreeSet<String>,
    /// Those that came without their identifiers.
    pub keys_to_purge: BTreeSet<String>,
}

/// A batch that no other drain takes while the lease stands. Its rows stay in the queue until it is carried out.
pub(super) struct Claim {
    pub batch: Batch,
    pub lease: Lease,
}

impl Claim {
    /// Takes the oldest free rows of each lane in turn, from above `after_id`. `None` if there are none.
    pub async fn take(call: &Call, collection: &str, lanes: &[Lane], after_id: i64) -> Result<Option<Claim>> {
        let transaction = call.begin_short().await?;
        transaction.lock(&format!("claim {collection} {}", lanes[0] as i16)).await?;
        let is_free = format!("id > $4 AND id NOT IN ({CLAIMED_CHANGES})");
        let mut batch = Batch::default();
        for lane in lanes {
            batch.add_rows(&transaction, collection, *lane, &is_free, [after_id, 0]).await?;
        }
        if batch.row_ids.is_empty() {
            return transaction.commit().await.map(|()| None);
        }
        let lease = Lease::claim_changes(call, &transaction, &batch.row_ids).await?;
        transaction.commit().await?;
        Ok(Some(Claim { batch, lease }))
    }
}

impl Batch {
    /// Reads the rows above `after_id` and up to `last_id`, claimed or not, and claims none.
    pub async fn read(session: &Session, collection: &str, lane: Lane, after_id: i64, last_id: i64) -> Result<Batch> {
        let mut batch = Batch::default();
        batch.add_rows(session, collection, lane, "id > $4 AND id <= $5", [after_id, last_id]).await?;
        Ok(batch)
    }

    pub fn last_row_id(&self) -> i64 {
        self.row_ids.iter().copied().max().unwrap_or(0)
    }

    /// Takes exactly its own rows out of the queue.
    pub async fn delete(&self, session: &Session, collection: &str) -> Result<()> {
        let sql = "DELETE FROM freshet.changes WHERE collection = $1 AND lane IN (0, 1, 2, 3) AND id = ANY ($2)";
        session.execute(sql, &[&collection, &self.row_ids]).await.map(drop)
    }

    /// Moves all of it to the deferred lane, with nothing left to purge.
    pub async fn defer(&self, call: &Call, collection: &str) -> Result<()> {
        let transaction = call.begin_short().await?;
        let change = Change { collection, lane: Lane::Deferred, purge: false };
        for (table, changes) in &self.by_table {
            change.queue_keys(&transaction, *table, &changes.keys).await?;
        }
        change.queue_identifiers(&transaction, &Vec::from_iter(self.identifiers.clone())).await?;
        self.delete(&transaction, collection).await?;
        transaction.commit().await
    }

    /// Moves these works of an urgent batch to the deferred lane. Returns whether that leaves nothing of the batch.
    pub async fn defer_works(&self, call: &Call, collection: &str, identifiers: &[String]) -> Result<bool> {
        let transaction = call.begin_short().await?;
        Change { collection, lane: Lane::Deferred, purge: false }.queue_identifiers(&transaction, identifiers).await?;
        let own_rows = "collection = $1 AND lane = 0 AND id = ANY ($2)";
        let take_out = format!(
            "UPDATE freshet.changes SET identifiers = ARRAY(SELECT unnest(identifiers) EXCEPT SELECT unnest($3))
             WHERE {own_rows} AND source IS NULL"
        );
        transaction.execute(&take_out, &[&collection, &self.row_ids, &identifiers]).await?;
        let emptied = format!("DELETE FROM freshet.changes WHERE {own_rows} AND size = 0");
        let deleted = transaction.execute(&emptied, &[&collection, &self.row_ids]).await?;
        transaction.commit().await.map(|()| deleted == self.row_ids.len() as u64)
    }

    /// `condition` may use the two `bounds`, as parameters 4 and 5.
    async fn add_rows(
        &mut self,
        session: &Session,
        collection: &str,
        lane: Lane,
        condition: &str,
        bounds: [i64; 2],
    ) -> Result<()> {
        let room = BATCH_WORKS - self.works;
        if room <= 0 {
            return Ok(());
        }
        let sql = format!(
            "SELECT id, source::oid, purge, keys, identifiers, size FROM (
                 SELECT *, sum(greatest(size, 1)) OVER (ORDER BY id ROWS UNBOUNDED PRECEDING) - greatest(size, 1) AS before FROM (
                     SELECT * FROM freshet.changes WHERE collection = $1 AND lane = $2 AND {condition} ORDER BY id LIMIT $3) oldest
             ) counted WHERE before < $3"
        );
        let rows = session.rows(&sql, &[&collection, &(lane as i16), &room, &bounds[0], &bounds[1]]).await?;
        self.has_only_bulk = lane == Lane::Bulk && self.works == 0;
        for row in &rows {
            let texts = |name| row.get::<_, Vec<Option<String>>>(name).into_iter().flatten().collect();
            self.add(row.get("source"), row.get("purge"), texts("keys"), texts("identifiers"));
            self.row_ids.push(row.get("id"));
            self.works += i64::from(row.get::<_, i32>("size").max(1));
        }
        Ok(())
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

/// The id of the lane's newest row, or 0.
pub(super) async fn last_id(session: &Session, collection: &str, lane: Lane) -> Result<i64> {
    let sql = "SELECT coalesce(max(id), 0) FROM freshet.changes WHERE collection = $1 AND lane = $2";
    session.value(sql, &[&collection, &(lane as i16)]).await
}

/// Whether a row up to `last_id` waits that no drain has claimed.
pub(super) async fn has_free_rows(session: &Session, collection: &str, lane: Lane, last_id: i64) -> Result<bool> {
    let sql = format!(
        "SELECT id FROM freshet.changes WHERE collection = $1 AND lane = $2 AND id <= $3 AND id NOT IN ({CLAIMED_CHANGES})
         ORDER BY id LIMIT 1"
    );
    Ok(session.first(&sql, &[&collection, &(lane as i16), &last_id]).await?.is_some())
}

/// Those of `collections` that have a row in one of `lanes`.
pub(super) async fn with_changes(session: &Session, collections: &[&str], lanes: &[Lane]) -> Result<Vec<String>> {
    let lanes: Vec<i64> = lanes.iter().map(|lane| *lane as i64).collect();
    let sql = "SELECT DISTINCT name FROM unnest($1) name, unnest($2::int2[]) number,
               LATERAL (SELECT FROM freshet.changes WHERE collection = name AND lane = number ORDER BY id DESC LIMIT 1) newest";
    session.column(sql, &[&collections, &lanes]).await
}
