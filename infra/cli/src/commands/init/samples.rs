//! Some values of a table's text columns, for `init` to choose by. It only reads Postgres.

use anyhow::Result;
use freshet_shared::postgres::{Session, quote_name};
use freshet_shared::source::Table;

const ROWS: usize = 200;
const CHARACTERS: usize = 1000;
/// The application comes first, and a view may take long to give its first rows.
const BEGIN: &str =
    "BEGIN READ ONLY; SET LOCAL statement_timeout = '1s'; SET LOCAL lock_timeout = '100ms'";

/// For each column, the beginnings of its values in the table's first rows, without empty ones.
pub async fn read(
    session: &Session,
    table: &Table,
    columns: &[String],
) -> Result<Vec<Vec<String>>> {
    let beginning = |name: &String| format!("left({}::text, {CHARACTERS})", quote_name(name));
    let selected = Vec::from_iter(columns.iter().map(beginning)).join(", ");
    let sql = format!("SELECT {selected} FROM {} LIMIT {ROWS}", table.name);
    session.script(BEGIN).await?;
    let rows = session.rows(&sql, &[]).await;
    session.script("ROLLBACK").await?;

    let mut samples = vec![Vec::new(); columns.len()];
    for row in rows? {
        for (position, values) in samples.iter_mut().enumerate() {
            let value: Option<String> = row.try_get(position)?;
            values.extend(value.filter(|value| !value.trim().is_empty()));
        }
    }
    Ok(samples)
}
