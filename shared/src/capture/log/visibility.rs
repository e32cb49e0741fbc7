//! Which transactions a query can see. It reads one snapshot from Postgres.
//!
//! A commit is in the log before it is visible, for as long as it waits for a synchronous standby. A
//! drain would read the old row meanwhile, and drop the key.

use anyhow::Result;

use crate::postgres::Session;

/// The log's transaction ids have only the lower 32 bits.
pub(super) struct Snapshot {
    first_unassigned: u32,
    running: Vec<u32>,
}

impl Snapshot {
    pub async fn take(session: &Session) -> Result<Self> {
        let sql = "
            SELECT pg_snapshot_xmax(taken)::text::int8 AS first_unassigned,
                ARRAY(SELECT pg_snapshot_xip(taken)::text::int8) AS running
            FROM pg_current_snapshot() taken";
        let row = session.row(sql, &[]).await?;
        let running: Vec<i64> = row.get("running");
        Ok(Self::of(row.get("first_unassigned"), &running))
    }

    fn of(first_unassigned: i64, running: &[i64]) -> Self {
        Self {
            first_unassigned: first_unassigned as u32,
            running: Vec::from_iter(running.iter().map(|id| *id as u32)),
        }
    }

    /// For a transaction that has committed.
    pub fn sees(&self, transaction: u32) -> bool {
        let is_earlier = transaction
            .wrapping_sub(self.first_unassigned)
            .cast_signed()
            < 0;
        is_earlier && !self.running.contains(&transaction)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(300))]

        #[test]
        fn short_ids_compare_as_the_whole_ones_do_across_a_wraparound(
            next in -9..9_i64, running in -20..0_i64, asked in -30..30_i64,
        ) {
            let wraparound = 3 << 32;
            let next = wraparound + next;
            let snapshot = Snapshot::of(next, &[next + running]);
            prop_assert_eq!(snapshot.sees((next + asked) as u32), asked < 0 && asked != running);
        }
    }
}
