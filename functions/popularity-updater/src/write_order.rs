//! Orders the writes so that most rows can stay in their pages. Pure.
//!
//! Postgres adds no index entry for a new version that fits in its row's own page. A full page has
//! no such room until an update has committed and left a dead version there. So a page's rows take
//! turns, in separate transactions, and the largest goes first: its place then has room for each of
//! the others.

use std::cmp::Reverse;
use std::sync::Arc;

/// A row whose score must change. Where pages cannot be seen, all have page 0 and size 0.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct StaleRow {
    pub provider: Arc<str>,
    pub key: String,
    pub page: u32,
    pub size: u32,
}

/// Every page's first row, then every page's second, and so on.
pub(crate) fn interleave_by_page(mut rows: Vec<StaleRow>) -> Vec<StaleRow> {
    rows.sort_by_key(|row| (row.page, Reverse(row.size)));
    let mut turns: Vec<Vec<StaleRow>> = Vec::new();
    let mut page = None;
    let mut turn = 0;
    for row in rows {
        turn = if page.replace(row.page) == Some(row.page) {
            turn + 1
        } else {
            0
        };
        match turns.get_mut(turn) {
            Some(others) => others.push(row),
            None => turns.push(vec![row]),
        }
    }
    turns.into_iter().flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_row_comes_once_and_a_page_gives_its_largest_first_and_one_in_a_turn() {
        let mut random = fastrand::Rng::with_seed(1);
        for count in 0..100 {
            let row = |key: usize| StaleRow {
                provider: Arc::default(),
                key: key.to_string(),
                page: random.u32(..8),
                size: random.u32(..5),
            };
            let rows: Vec<_> = (0..count).map(row).collect();
            let ordered = interleave_by_page(rows.clone());
            assert!(ordered.len() == count && rows.iter().all(|row| ordered.contains(row)));
            let turns = ordered.iter().enumerate().map(|(position, row)| {
                let earlier: Vec<_> = ordered[..position]
                    .iter()
                    .filter(|other| other.page == row.page)
                    .collect();
                assert!(earlier.iter().all(|other| other.size >= row.size));
                (earlier.len(), row.page)
            });
            assert!(turns.is_sorted());
        }
    }
}
