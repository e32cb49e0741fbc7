//! Claims a batch of the queue under a lease, and takes it out or defers it when it is done. It
//! touches only Postgres.

use anyhow::Result;

use super::{Caches, ChangeBatch, ChangeQueue, Lane};
use crate::postgres::{Postgres, Session};
use crate::store::leases::{CLAIMED_CHANGES, Lease};

const CHANGES_PER_BATCH: i64 = 5000;

/// A batch that no other drain takes while the lease lasts. Its rows stay queued until `delete`.
pub struct Claim {
    /// What was claimed.
    pub batch: ChangeBatch,
    /// Hold it while carrying the batch out.
    pub lease: Lease,
}

/// Which rows of a lane a batch may take, among those above some id.
#[derive(Clone, Copy)]
enum Rows {
    Unclaimed,
    UpTo { last_id: i64 },
}

impl ChangeQueue<'_> {
    /// Takes the oldest unclaimed rows above `after_id`, from each lane in turn. `None` if there
    /// are none.
    pub async fn claim(
        self,
        postgres: &Postgres,
        lanes: &[Lane],
        after_id: i64,
    ) -> Result<Option<Claim>> {
        let transaction = postgres.begin_short().await?;
        transaction
            .lock(&format!("claim {} {}", self.collection, lanes[0].number()))
            .await?;
        let mut batch = ChangeBatch::default();
        for lane in lanes {
            self.fill(&transaction, &mut batch, *lane, after_id, Rows::Unclaimed)
                .await?;
        }
        if batch.is_empty() {
            transaction.commit().await?;
            return Ok(None);
        }
        let lease = Lease::claim_changes(postgres, &transaction, &batch.row_ids).await?;
        transaction.commit().await?;
        Ok(Some(Claim { batch, lease }))
    }

    /// Reads the oldest rows above `after_id` and up to `last_id`, claimed or not, and claims none.
    pub async fn peek(
        self,
        session: &Session,
        lane: Lane,
        after_id: i64,
        last_id: i64,
    ) -> Result<ChangeBatch> {
        let mut batch = ChangeBatch::default();
        self.fill(session, &mut batch, lane, after_id, Rows::UpTo { last_id })
            .await?;
        Ok(batch)
    }

    /// Takes exactly the batch's own rows out of the queue.
    pub async fn delete(self, session: &Session, batch: &ChangeBatch) -> Result<()> {
        // Naming every lane lets Postgres use the primary key.
        let sql = "
            DELETE FROM freshet.changes
            WHERE collection = $1 AND lane IN (0, 1, 2, 3) AND id = ANY ($2)";
        session.run(sql, &[&self.collection, &batch.row_ids]).await
    }

    /// Moves the whole batch to the deferred lane, with nothing left to purge.
    pub async fn defer(self, postgres: &Postgres, batch: &ChangeBatch) -> Result<()> {
        let transaction = postgres.begin_short().await?;
        for (table, changes) in &batch.by_table {
            self.add_keys(
                &transaction,
                Lane::Deferred,
                Caches::Keep,
                *table,
                &changes.keys,
            )
            .await?;
        }
        let identifiers = Vec::from_iter(batch.identifiers.clone());
        self.add_identifiers(&transaction, Lane::Deferred, Caches::Keep, &identifiers)
            .await?;
        self.delete(&transaction, batch).await?;
        transaction.commit().await
    }

    /// Moves these identifiers of an urgent batch to the deferred lane. Returns whether that leaves
    /// nothing of the batch.
    pub async fn defer_identifiers(
        self,
        postgres: &Postgres,
        batch: &ChangeBatch,
        identifiers: &[String],
    ) -> Result<bool> {
        let take_out = "
            UPDATE freshet.changes
            SET identifiers = ARRAY(SELECT unnest(identifiers) EXCEPT SELECT unnest($4))
            WHERE collection = $1 AND lane = $2 AND id = ANY ($3) AND source IS NULL";
        let delete_emptied = "
            DELETE FROM freshet.changes
            WHERE collection = $1 AND lane = $2 AND id = ANY ($3) AND size = 0";
        let lane = Lane::Urgent.number();

        let transaction = postgres.begin_short().await?;
        self.add_identifiers(&transaction, Lane::Deferred, Caches::Keep, identifiers)
            .await?;
        transaction
            .run(
                take_out,
                &[&self.collection, &lane, &batch.row_ids, &identifiers],
            )
            .await?;
        let emptied = transaction
            .execute(delete_emptied, &[&self.collection, &lane, &batch.row_ids])
            .await?;
        transaction.commit().await?;
        Ok(emptied == batch.row_ids.len() as u64)
    }

    /// Adds the lane's oldest rows until the batch is full. The last one may take it past its size.
    async fn fill(
        self,
        session: &Session,
        batch: &mut ChangeBatch,
        lane: Lane,
        after_id: i64,
        rows: Rows,
    ) -> Result<()> {
        let room = CHANGES_PER_BATCH - batch.size;
        if room <= 0 {
            return Ok(());
        }
        let condition = match rows {
            Rows::Unclaimed => format!("id NOT IN ({CLAIMED_CHANGES})"),
            Rows::UpTo { last_id } => format!("id <= {last_id}"),
        };
        let sql = format!(
            "SELECT id, source::oid, purge, keys, identifiers, size,
                extract(epoch FROM clock_timestamp() - queued_at)::float8 AS waited_seconds
             FROM (
                SELECT *, sum(greatest(size, 1)) OVER (ORDER BY id ROWS UNBOUNDED PRECEDING)
                    - greatest(size, 1) AS size_before
                FROM (
                    SELECT * FROM freshet.changes
                    WHERE collection = $1 AND lane = $2 AND id > $4 AND {condition}
                    ORDER BY id LIMIT $3) oldest
            ) counted WHERE size_before < $3"
        );
        let found = session
            .rows(&sql, &[&self.collection, &lane.number(), &room, &after_id])
            .await?;
        batch.has_only_bulk = lane == Lane::Bulk && batch.size == 0;
        for row in &found {
            batch.add_row(row);
        }
        Ok(())
    }
}
