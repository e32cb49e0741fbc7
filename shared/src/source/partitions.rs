//! A table's partitions, and the tables that inherit from it. It reads only the catalog.

use anyhow::Result;

use super::state::{DESCENDANT_HASH, FAMILY, STORAGE_HASH};
use super::{SourceQuery, Table};
use crate::postgres::Session;
use crate::source_state::SourceState;

/// One relation's hashes in a source state, without some new descendants and with them.
pub(crate) struct Growth {
    relation: u32,
    descendants_before: String,
    descendants: String,
    storage_before: String,
    storage: String,
}

/// One for each relation of `state` that has some of `added` among its descendants.
pub(crate) async fn growth(
    session: &Session,
    state: &SourceState,
    added: &[u32],
) -> Result<Vec<Growth>> {
    let roots = Vec::from_iter(state.relations.iter().map(|relation| relation.oid));
    let before = "FILTER (WHERE oid <> ALL ($2))";
    let sql = format!(
        "WITH RECURSIVE read (oid) AS (SELECT unnest($1)), {FAMILY}
         SELECT root,
            (sum({DESCENDANT_HASH}) {before})::text AS descendants_before,
            sum({DESCENDANT_HASH})::text AS descendants,
            (sum({STORAGE_HASH}) {before})::text AS storage_before,
            sum({STORAGE_HASH})::text AS storage
         FROM family JOIN pg_class member USING (oid) WHERE root <> ALL ($2)
         GROUP BY root HAVING bool_or(oid = ANY ($2))"
    );
    let rows = session.rows(&sql, &[&roots, &added]).await?;
    let growth = rows.iter().map(|row| Growth {
        relation: row.get("root"),
        descendants_before: row.get("descendants_before"),
        descendants: row.get("descendants"),
        storage_before: row.get("storage_before"),
        storage: row.get("storage"),
    });
    Ok(growth.collect())
}

/// The state with the new descendants. `None` if its relations have changed in other ways too.
pub(crate) fn grown(state: &SourceState, growth: &[Growth]) -> Option<SourceState> {
    let mut state = state.clone();
    for each in growth {
        let mut relations = state.relations.iter_mut();
        let relation = relations.find(|relation| relation.oid == each.relation)?;
        if relation.descendants != each.descendants_before {
            return None;
        }
        relation.descendants.clone_from(&each.descendants);
        if relation.storage == each.storage_before {
            relation.storage.clone_from(&each.storage);
        }
    }
    Some(state)
}

/// Whether none of the tables has held a row, since a deleted one keeps its page for a while.
pub(crate) async fn have_no_pages(session: &Session, tables: &[u32]) -> Result<bool> {
    let sql = "SELECT coalesce(sum(pg_relation_size(oid)), 0) = 0 FROM unnest($1) oid";
    session.value(sql, &[&tables]).await
}

/// The table that this one is a partition of, or first inherits from.
pub async fn parent_of(session: &Session, table: &Table) -> Result<Option<Table>> {
    let sql = "SELECT inhparent FROM pg_inherits WHERE inhrelid = $1 AND inhseqno = 1";
    match session.column(sql, &[&table.oid]).await?.pop() {
        Some(parent) => Table::by_oid(session, parent).await,
        None => Ok(None),
    }
}

/// A warning for each included table that is only a part of another.
pub async fn included_partitions(session: &Session, source: &SourceQuery) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    for watch in &source.routes.watches {
        let sql =
            "SELECT inhparent::regclass::text FROM pg_inherits JOIN pg_class ON oid = inhrelid
                   WHERE inhrelid = $1 AND relispartition";
        let parents: Vec<String> = session.column(sql, &[&watch.table.oid]).await?;
        warnings.extend(parents.iter().map(|parent| {
            format!(
                "{} is one partition of {parent}, so the rows of the others are left out; \
                 include {parent} to have them all",
                watch.table.name
            )
        }));
    }
    warnings.dedup();
    Ok(warnings)
}
