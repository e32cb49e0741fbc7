//! Finds the rows that Postgres cannot read by halving the batch, so that the others can pass. It
//! only reads Postgres.

use anyhow::Result;
use tokio_postgres::error::SqlState;

use super::reader::Fetched;
use super::{Page, ReadCursor, Reader, row_size};
use crate::key::KeyRange;
use crate::postgres::{self, may_come_from_a_row};
use crate::refusal::Refusal;

/// How many other rows from each of the table's start, its end and the batch are tried before one
/// row is blamed.
const OTHER_ROWS: usize = 10;

impl Reader {
    /// As `fetch`, with each unreadable row left out and named in `Page::refused`.
    pub(super) async fn fetch_readable(
        &self,
        cursor: &ReadCursor<'_>,
        limit: usize,
    ) -> Result<Fetched> {
        let mut keys = self.first_keys(cursor, " ASC", limit).await?;
        let has_more = keys.len() >= limit;
        keys.dedup();

        let mut page = Page::default();
        let mut has_seen_a_good_row = false;
        let mut pending = vec![keys.as_slice()];
        while let Some(part) = pending.pop() {
            let of_part = ReadCursor {
                provider: cursor.provider,
                ..ReadCursor::keys(part)
            };
            match self.fetch(&of_part, limit + 1).await {
                Ok(fetched) => {
                    has_seen_a_good_row |= !fetched.page.entries.is_empty();
                    page.append(fetched.page);
                    let is_full = page.bytes() >= self.page_bytes;
                    let stopped_after = fetched
                        .stopped_after
                        .or_else(|| part.last().filter(|_| is_full).cloned());
                    if stopped_after.is_some() {
                        return Ok(Fetched {
                            page,
                            stopped_after,
                        });
                    }
                }
                Err(error) if !may_come_from_a_row(&error) || part.is_empty() => return Err(error),
                Err(_) if part.len() > 1 => {
                    let (lower, upper) = part.split_at(part.len() / 2);
                    pending.extend([upper, lower]);
                }
                Err(error) => {
                    if !has_seen_a_good_row
                        && self.fails_for_other_rows_too(&part[0], &keys).await?
                    {
                        let table = &self.source.table.name;
                        return Err(error.context(format!(
                            "no row of {table} can be read; check `columns` and `filter`"
                        )));
                    }
                    has_seen_a_good_row = true;
                    page.refused.push(self.refusal_of(&part[0], &error).await?);
                }
            }
        }
        Ok(Fetched {
            page,
            stopped_after: keys.last().filter(|_| has_more).cloned(),
        })
    }

    /// Without `filter`, since that may be what fails.
    async fn first_keys(
        &self,
        cursor: &ReadCursor<'_>,
        direction: &str,
        limit: usize,
    ) -> Result<Vec<String>> {
        let key = &self.source.key;
        let keys = cursor.keys.map(|keys| key.castable(keys));
        let among = if keys.is_some() {
            key.among("$3")
        } else {
            "true".into()
        };
        let sql = format!(
            "SELECT {} FROM {} t WHERE {} AND {among} ORDER BY {} LIMIT {limit}",
            key.text(),
            self.source.table.name,
            key.within(&cursor.range),
            key.order_in(direction),
        );
        let KeyRange { after, through } = &cursor.range;
        self.session().column(&sql, &[after, through, &keys]).await
    }

    /// A fault of the settings, a view or a function fails every row. It must not empty the index
    /// row by row.
    async fn fails_for_other_rows_too(&self, blamed: &str, batch: &[String]) -> Result<bool> {
        let mut others = self
            .first_keys(&ReadCursor::default(), " ASC", OTHER_ROWS)
            .await?;
        others.extend(
            self.first_keys(&ReadCursor::default(), " DESC", OTHER_ROWS)
                .await?,
        );
        others.extend(
            batch
                .iter()
                .step_by(batch.len().div_ceil(OTHER_ROWS))
                .cloned(),
        );
        let mut has_failed = false;
        for key in others.iter().filter(|key| *key != blamed) {
            match self
                .fetch(&ReadCursor::keys(std::slice::from_ref(key)), 1)
                .await
            {
                Ok(fetched) if fetched.page.entries.is_empty() => {}
                Ok(_) => return Ok(false),
                Err(error) if may_come_from_a_row(&error) => has_failed = true,
                Err(error) => return Err(error),
            }
        }
        Ok(has_failed)
    }

    async fn refusal_of(&self, key: &str, error: &anyhow::Error) -> Result<Refusal> {
        let is_too_large = postgres::code_of(error) == Some(&SqlState::PROGRAM_LIMIT_EXCEEDED);
        let field = if is_too_large {
            self.largest_field(key).await?
        } else {
            self.failing_field(key).await?
        };
        Ok(Refusal {
            key: key.to_owned(),
            field,
            reason: error.to_string(),
            is_indexed: false,
        })
    }

    /// `None` where `filter` is what fails.
    async fn failing_field(&self, key: &str) -> Result<Option<String>> {
        for column in &self.source.columns {
            match self
                .session()
                .execute(&self.for_one_key(&column.sql), &[&vec![key]])
                .await
            {
                Err(error) if may_come_from_a_row(&error) => return Ok(Some(column.name.clone())),
                other => other?,
            };
        }
        Ok(None)
    }

    async fn largest_field(&self, key: &str) -> Result<Option<String>> {
        let mut sizes = Vec::new();
        for column in &self.source.columns {
            let Some(size) = row_size::size_of(&self.source, column) else {
                continue;
            };
            let size = match self
                .session()
                .value(&self.for_one_key(&format!("max({size})")), &[&vec![key]])
                .await
            {
                Err(error) if may_come_from_a_row(&error) => Some(i32::MAX),
                other => other?,
            };
            sizes.push((size, &column.name));
        }
        Ok(sizes.into_iter().max().map(|(_, name)| name.clone()))
    }

    fn for_one_key(&self, value: &str) -> String {
        format!(
            "SELECT {value} FROM {} t WHERE {}",
            self.source.table.name,
            self.source.key.among("$1")
        )
    }
}
