//! Chooses a table's key, or checks the one that the user gave. It only reads Postgres.

use anyhow::Result;
use freshet_shared::postgres::Session;
use freshet_shared::source::Table;
use freshet_shared::usage;

/// `given` or, where that is empty, the primary key or a unique index.
pub async fn choose(session: &Session, table: &Table, given: &[String]) -> Result<Vec<String>> {
    let unique_keys = table.unique_keys(session).await?;
    let columns = match given {
        [] => unique_keys
            .iter()
            .map(|key| &key.columns)
            .find(|columns| table.key_of(columns).is_ok())
            .ok_or_else(|| {
                let names = Vec::from_iter(table.columns.iter().map(|column| column.name.as_str()))
                    .join(", ");
                usage!(
                    "{} has no primary key or unique index that can be a key; \
                 pass --key with the columns that tell its rows apart, from: {names}",
                    table.name
                )
            })?,
        _ => given,
    };
    let key = table.key_of(columns)?;
    let name = &table.name;
    let listed = columns.join(", ");

    if !table.are_required(columns) {
        let sql = format!(
            "SELECT EXISTS (SELECT FROM {name} t WHERE NOT {})",
            key.is_present()
        );
        if session.value(&sql, &[]).await? {
            return Err(usage!(
                "{name} has rows with NULL in ({listed}); fill those, or pass another --key"
            ));
        }
    }
    let is_unique = unique_keys
        .iter()
        .any(|unique| unique.columns.iter().all(|column| columns.contains(column)));
    if !is_unique {
        let sql = format!(
            "SELECT min({}) FROM {name} t GROUP BY {} HAVING count(*) > 1 LIMIT 1",
            key.text(),
            key.order()
        );
        if let Some(repeated) = session.column::<String>(&sql, &[]).await?.pop() {
            return Err(usage!(
                "several rows of {name} have {repeated:.100?} in ({listed}); \
                 pass a --key that is unique"
            ));
        }
    }
    Ok(columns.to_vec())
}
