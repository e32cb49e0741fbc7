//! `freshet sample`: generated works in Openverse's tables. It touches only Postgres.

mod words;
mod works;

use std::pin::pin;

use anyhow::Result;
use bytes::Bytes;
use freshet_shared::document::openverse::Medium;
use freshet_shared::postgres::Session;
use freshet_shared::refused;
use futures::SinkExt;
use indicatif::ProgressBar;
use serde_json::json;

use self::works::Generator;
use crate::app::App;

const TABLES: &str = include_str!("tables.sql");

/// One transaction, so that a sample which is cut short leaves nothing behind.
pub async fn fill(app: &App, rows: u32, seed: u64) -> Result<()> {
    let transaction = app
        .services
        .session_without_deadline()
        .await?
        .begin(std::time::Duration::from_secs(20 * 86_400))
        .await?;
    transaction.use_host_schemas().await?;
    let sizes = [
        (Medium::Image, "image", rows),
        (Medium::Audio, "audio", rows.div_ceil(20)),
    ];
    let bar = ProgressBar::new(sizes.iter().map(|(.., rows)| u64::from(*rows)).sum())
        .with_finish(indicatif::ProgressFinish::AndClear);
    let mut generator = Generator::new(seed);
    for (medium, table, rows) in sizes {
        let is_new = transaction
            .value("SELECT to_regclass($1) IS NULL", &[&table])
            .await?;
        let own_columns = match medium {
            Medium::Image => "width integer, height integer",
            Medium::Audio => {
                "duration integer, bit_rate integer, sample_rate integer, genres varchar(80)[], \
                 alt_files jsonb"
            }
        };
        if is_new {
            transaction
                .script(
                    &TABLES
                        .replace("{m}", table)
                        .replace("{own_columns}", own_columns),
                )
                .await?;
        } else if transaction
            .value(&format!("SELECT EXISTS (TABLE {table})"), &[])
            .await?
        {
            return Err(refused!(
                "the table {table} has rows already; point DATABASE_URL at an empty database"
            ));
        }
        copy(&transaction, &mut generator, medium, table, rows, &bar).await?;
        let indices = format!("ALTER TABLE {table} ADD PRIMARY KEY (id), ADD UNIQUE (identifier);");
        let rest = format!(
            "SELECT setval(pg_get_serial_sequence('{table}', 'id'), {rows});
             INSERT INTO api_mature{table} SELECT identifier, created_on FROM {table} WHERE id % 997 = 0;
             INSERT INTO api_deleted{table} SELECT identifier, created_on, created_on FROM {table} WHERE id % 1999 = 0;
             ANALYZE {table}, api_mature{table}, api_deleted{table}"
        );
        transaction
            .script(&if is_new { indices + &rest } else { rest })
            .await?;
    }
    transaction.commit().await?;
    drop(bar);
    let audio = sizes[1].2;
    app.output.result(
        json!({"image": rows, "audio": audio}),
        format!("generated {rows} images and {audio} audio tracks"),
    )
}

async fn copy(
    session: &Session,
    generator: &mut Generator,
    medium: Medium,
    table: &str,
    rows: u32,
    bar: &ProgressBar,
) -> Result<()> {
    let statement = format!("COPY {table} ({}) FROM STDIN", works::columns(medium));
    let mut sink = pin!(session.client().copy_in::<_, Bytes>(&statement).await?);
    let mut chunk = String::new();
    for id in 1..=rows {
        generator.write_row(&mut chunk, medium, id)?;
        if id % 500 == 0 || id == rows {
            sink.send(std::mem::take(&mut chunk).into()).await?;
            bar.inc(500);
        }
    }
    Ok(sink.finish().await.map(drop)?)
}
