//! Writes the scores that changed, in short transactions that pass over locked rows and come back to them.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;
use freshet_shared::counts::Counts;
use freshet_shared::key::KeyRange;
use freshet_shared::ledger::{Outcome, Run};
use freshet_shared::postgres::{Session, Transaction};
use tokio::try_join;

use crate::Catalog;
use crate::batch::{self, Survey};
use crate::providers::Params;
use crate::report::Tally;
use crate::turns::{Stale, in_turns};

const REVISIT_PAUSE: Duration = Duration::from_millis(250);

/// A survey ends at these, so that its pages are still in memory when their rows are written.
const SURVEY_PAGES: usize = 8000;
const SURVEY_ROWS: usize = 100_000;

/// A dead version can be cleared only when every older transaction has ended, those of other workers too.
/// So a turn must take several transactions.
const TRANSACTION_ROWS: usize = 2000;

pub(crate) async fn score_range(
    catalog: &Catalog<'_>,
    ledger: &Transaction,
    run: &Run,
    params: &Params,
    range: &KeyRange,
) -> Result<Outcome> {
    let (mut rest, mut counts, mut skipped) = (range.clone(), Counts::default(), Vec::new());
    let stopped_after = loop {
        if !run.is_running(ledger).await? {
            return Ok(Outcome::Abandoned);
        }
        let (survey, end) = survey_start_of(catalog, params, &rest).await?;
        counts.merge(&survey.unchanged);
        counts.merge(&survey.unreadable);
        if params.options.dry_run {
            Tally::Changed.add_rows(&mut counts, &survey.stale);
        } else {
            let Some(left) = write_in_turns(catalog, ledger, run, params, survey.stale, &mut counts).await? else {
                return Ok(Outcome::Abandoned);
            };
            skipped.extend(left);
        }
        if end.is_none() || catalog.call.should_wind_down() {
            break end;
        }
        rest.after = end;
    };
    if !skipped.is_empty() {
        let (done, keys) = (range.up_to(stopped_after.as_deref()), keys_of(skipped));
        let insert = "INSERT INTO freshet.popularity_skips VALUES ($1, $2, $3, $4)";
        ledger.start().await?;
        ledger.execute(insert, &[&run.id, &done.after, &done.through, &keys]).await?;
    }
    Ok(Outcome::Done { rows: Tally::rows(&counts), counts, stopped_after })
}

/// Returns the rows that it did not write, or `None` if the run has ended.
async fn write_in_turns(
    catalog: &Catalog<'_>,
    ledger: &Session,
    run: &Run,
    params: &Params,
    stale: Vec<Stale>,
    counts: &mut Counts,
) -> Result<Option<Vec<Stale>>> {
    let mut skipped = Vec::new();
    for (position, rows) in in_turns(stale).chunks(transaction_rows(catalog)?).enumerate() {
        if position > 0 && catalog.call.should_wind_down() {
            skipped.extend_from_slice(rows);
            continue;
        }
        let (is_running, left) = try_join!(run.is_running(ledger), batch::write(catalog, params, rows, counts))?;
        if !is_running {
            return Ok(None);
        }
        skipped.extend(left);
    }
    Ok(Some(skipped))
}

/// Also returns the last key that it read, unless it read the whole range.
async fn survey_start_of(catalog: &Catalog<'_>, params: &Params, range: &KeyRange) -> Result<(Survey, Option<String>)> {
    let (key, table, last) = (&catalog.key, &catalog.table.name, catalog.settings.batch_rows - 1);
    let (mut rest, mut survey, mut pages) = (range.clone(), Survey::default(), HashSet::new());
    loop {
        let find_end = format!(
            "SELECT (SELECT {0} FROM {table} t WHERE {1} ORDER BY {0} OFFSET {last} LIMIT 1)::text",
            key.sql,
            key.within(&rest)
        );
        let end: Option<String> = catalog.session().await?.value(&find_end, &[&rest.after, &rest.through]).await?;
        let (batch, known) = (rest.up_to(end.as_deref()), survey.stale.len());
        survey.extend(catalog, params, &key.within(&batch), &[&batch.after, &batch.through]).await?;
        pages.extend(survey.stale[known..].iter().map(|row| row.page));
        let is_full = !catalog.sees_places || pages.len() >= SURVEY_PAGES || survey.stale.len() >= SURVEY_ROWS;
        if end.is_none() || is_full || catalog.call.should_wind_down() {
            return Ok((survey, end));
        }
        rest.after = end;
    }
}

pub(crate) async fn ranges_with_skips(ledger: &Session, run: &Run) -> Result<Vec<KeyRange>> {
    let rows = ledger.rows("SELECT after, through FROM freshet.popularity_skips WHERE run_id = $1", &[&run.id]).await?;
    Ok(rows.iter().map(|row| KeyRange { after: row.get(0), through: row.get(1) }).collect())
}

/// Their holder may roll back, or may not score them, so skipped rows are tried until the patience runs out.
pub(crate) async fn revisit(
    catalog: &Catalog<'_>,
    ledger: &Session,
    run: &Run,
    params: &Params,
    range: &KeyRange,
) -> Result<Outcome> {
    let sql = "SELECT unnest(keys) FROM freshet.popularity_skips WHERE run_id = $1 AND after IS NOT DISTINCT FROM $2";
    let mut keys: Vec<String> = ledger.column(sql, &[&run.id, &range.after]).await?;
    let give_up_at = run.phase_started_at + Duration::from_secs(catalog.settings.lock_patience_seconds);
    let mut counts = Counts::default();
    loop {
        let mut held = Vec::new();
        for batch in keys.chunks(transaction_rows(catalog)?) {
            let mut survey = Survey::default();
            survey.extend(catalog, params, &catalog.key.among("$1"), &[&batch]).await?;
            counts.merge(&survey.unchanged);
            if !survey.stale.is_empty() {
                held.extend(batch::write(catalog, params, &survey.stale, &mut counts).await?);
            }
        }
        if held.is_empty() || chrono::Utc::now() >= give_up_at || catalog.call.should_wind_down() {
            Tally::Skipped.add_rows(&mut counts, &held);
            return Ok(Outcome::Done { rows: Tally::rows(&counts), counts, stopped_after: None });
        }
        keys = keys_of(held);
        tokio::time::sleep(REVISIT_PAUSE).await;
    }
}

fn transaction_rows(catalog: &Catalog<'_>) -> Result<usize> {
    Ok(TRANSACTION_ROWS.min(catalog.settings.batch_rows.try_into()?))
}

fn keys_of(rows: Vec<Stale>) -> Vec<String> {
    rows.into_iter().map(|row| row.key).collect()
}
