//! Writes the scores that changed, in short transactions that pass over locked rows and come back to them.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;
use freshet_shared::changes::{Change, Lane};
use freshet_shared::counts::Counts;
use freshet_shared::key::KeyRange;
use freshet_shared::ledger::{Outcome, Run};
use freshet_shared::postgres::{Param, Session, quote_name};

use crate::providers::Params;
use crate::report::Tally;
use crate::{Catalog, formula};

const REVISIT_PAUSE: Duration = Duration::from_millis(250);

/// The provider and key of each row that another transaction held.
type Skipped = Vec<(String, String)>;

pub(crate) async fn score_range(
    catalog: &Catalog<'_>,
    ledger: &Session,
    run: &Run,
    params: &Params,
    range: &KeyRange,
) -> Result<Outcome> {
    let (mut rest, mut counts, mut skipped) = (range.clone(), Counts::default(), Vec::new());
    let stopped_after = loop {
        if !run.is_running(ledger).await? {
            return Ok(Outcome::Abandoned);
        }
        let (key, table, last) = (&catalog.key, &catalog.table.name, catalog.settings.batch_rows - 1);
        let find_end = format!(
            "SELECT (SELECT {0} FROM {table} t WHERE {1} ORDER BY {0} OFFSET {last} LIMIT 1)::text",
            key.sql,
            key.within(&rest)
        );
        let end: Option<String> = catalog.session().await?.value(&find_end, &[&rest.after, &rest.through]).await?;
        let batch = rest.up_to(end.as_deref());
        let held =
            score_batch(catalog, params, &key.within(&batch), &[&batch.after, &batch.through], &mut counts, true)
                .await?;
        skipped.extend(held.into_iter().map(|(_, key)| key));
        if end.is_none() || catalog.call.should_wind_down() {
            break end;
        }
        rest.after = end;
    };
    if !skipped.is_empty() {
        let done = range.up_to(stopped_after.as_deref());
        ledger
            .execute(
                "INSERT INTO freshet.popularity_skips VALUES ($1, $2, $3, $4)",
                &[&run.id, &done.after, &done.through, &skipped],
            )
            .await?;
    }
    Ok(Outcome::Done { rows: Tally::rows(&counts), counts, stopped_after })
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
        let mut held = Skipped::new();
        for batch in keys.chunks(catalog.settings.batch_rows.try_into()?) {
            held.extend(score_batch(catalog, params, &catalog.key.among("$1"), &[&batch], &mut counts, false).await?);
        }
        if held.is_empty() || chrono::Utc::now() >= give_up_at || catalog.call.should_wind_down() {
            held.iter().for_each(|(provider, _)| Tally::Skipped.add(&mut counts, provider, 1));
            return Ok(Outcome::Done { rows: Tally::rows(&counts), counts, stopped_after: None });
        }
        keys = held.into_iter().map(|(_, key)| key).collect();
        tokio::time::sleep(REVISIT_PAUSE).await;
    }
}

/// One transaction. It takes no lock that it would have to wait for, so it can be in no deadlock.
async fn score_batch(
    catalog: &Catalog<'_>,
    params: &Params,
    condition: &str,
    values: &[&dyn Param],
    counts: &mut Counts,
    is_first_visit: bool,
) -> Result<Skipped> {
    let (settings, table) = (catalog.settings, &catalog.table);
    // Compared as the column would store it, or a `real` column would be written again on every run.
    let stored = format!("score::{}", table.column(&settings.score_column)?.declared_type);
    let differs = format!(
        "{stored} IS DISTINCT FROM old AND coalesce(abs(score - old) >= '{:e}'::float8, true)",
        settings.tolerance
    );
    let scan = format!(
        "SELECT provider, count(*), count(raw) - count(x), array_agg(key::text) FILTER (WHERE {differs}) FROM ({}) scored GROUP BY provider",
        formula::scored(&params.rows_sql(catalog, condition)?)
    );
    let transaction = catalog.begin().await?;
    let mut stale = Skipped::new();
    for row in transaction.rows(&scan, values).await? {
        let (provider, keys) = (row.get::<_, String>(0), row.get::<_, Option<Vec<String>>>(3).unwrap_or_default());
        Tally::Unchanged.add(counts, &provider, row.get::<_, i64>(1) - keys.len() as i64);
        Tally::Unreadable.add(counts, &provider, if is_first_visit { row.get(2) } else { 0 });
        stale.extend(keys.into_iter().map(|key| (provider.clone(), key)));
    }
    if params.options.dry_run || stale.is_empty() {
        stale.drain(..).for_each(|(provider, _)| Tally::Changed.add(counts, &provider, 1));
        return transaction.commit().await.map(|()| stale);
    }

    // Locking gives each row as it is now, so no score comes from metadata older than the lock.
    let locked = formula::scored(&format!(
        "{} FOR NO KEY UPDATE SKIP LOCKED",
        params.rows_sql(catalog, &catalog.key.among("$1"))?
    ));
    let touch =
        settings.touch_column.as_ref().map(|column| format!(", {} = now()", quote_name(column))).unwrap_or_default();
    let update = format!(
        "WITH locked AS MATERIALIZED (SELECT key, score FROM ({locked}) scored WHERE {differs})
         UPDATE {} t SET {} = locked.score{touch} FROM locked WHERE {key} = locked.key RETURNING {key}::text",
        table.name,
        quote_name(&settings.score_column),
        key = catalog.key.sql,
    );
    if catalog.indexed_table.is_some() {
        transaction.silence_triggers(&catalog.collection.name).await?;
    }
    let keys: Vec<&str> = stale.iter().map(|(_, key)| key.as_str()).collect();
    let changed: Vec<String> = transaction.column(&update, &[&keys]).await?;
    let change = Change { collection: &catalog.collection.name, lane: Lane::Bulk, purge: false };
    match catalog.indexed_table {
        Some(_) if catalog.is_keyed_by_identifier => change.queue_identifiers(&transaction, &changed).await?,
        Some(table) => change.queue_keys(&transaction, table, &changed).await?,
        None => {}
    }
    transaction.commit().await?;

    let changed: HashSet<String> = changed.into_iter().collect();
    let (written, skipped): (Skipped, Skipped) = stale.into_iter().partition(|(_, key)| changed.contains(key));
    for same in written.chunk_by(|one, other| one.0 == other.0) {
        Tally::Changed.add(counts, &same[0].0, same.len() as i64);
    }
    Ok(skipped)
}
