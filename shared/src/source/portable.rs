//! A hash of a source that `pg_upgrade` does not change. It reads only the catalog.
//!
//! A state tells a change by the transaction that wrote a row of the catalog, and `pg_upgrade`
//! writes them all anew. It keeps the OIDs of tables, types and labels, and the names of files.

use anyhow::Result;
use serde_json::json;
use xxhash_rust::xxh3::xxh3_64;

use super::state::FAMILY;
use crate::postgres::{self, Session};
use crate::source_state::SourceState;

/// Later versions print fewer qualifiers and brackets, so those are taken out of SQL.
const CONTENTS: &str = r#"
    SELECT concat_ws(' ',
        (SELECT string_agg(concat(root, ':', oid), ' ' ORDER BY root, oid) FROM family),
        (SELECT string_agg(enumlabel, ' ' ORDER BY oid) FROM pg_enum WHERE oid = ANY ($2)),
        (SELECT string_agg(concat(prosrc, text), ' ' ORDER BY proname, prosrc, text)
         FROM pg_proc, LATERAL (SELECT CASE WHEN prosrc = '' THEN pg_get_functiondef(oid) END) body (text)
         WHERE proname = ANY ($3::name[]) AND oid >= 16384),
        regexp_replace(concat(
            (SELECT string_agg(pg_get_viewdef(oid), ' ' ORDER BY oid)
             FROM read JOIN pg_class USING (oid) WHERE relkind = 'v'),
            (SELECT string_agg(pg_get_expr(polqual, polrelid), ' ' ORDER BY polrelid, polname)
             FROM read JOIN pg_policy ON polrelid = read.oid WHERE $4),
            (SELECT string_agg(pg_get_expr(adbin, adrelid), ' ' ORDER BY adrelid, adnum)
             FROM read JOIN pg_attrdef ON adrelid = read.oid
             JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum) WHERE attgenerated <> '')),
            '(''[^'']*'')|([[:alpha:]_][[:alnum:]_]*|"[^"]*")[.]|[[:space:]()]', E'\\1', 'g'))"#;

/// Empty where it cannot be told: while a view's tables are locked, and for a materialized view,
/// which can be refreshed in place.
pub(super) async fn hash(
    session: &Session,
    state: &SourceState,
    has_policies: bool,
) -> Result<String> {
    if state.relations.iter().any(|each| !each.contents.is_empty()) {
        return Ok(String::new());
    }
    let mut relations = Vec::new();
    let mut labels = Vec::new();
    let mut layout = Vec::new();
    for relation in &state.relations {
        relations.push(relation.oid);
        layout.push(json!(relation.storage));
        for (name, column) in &relation.columns {
            // What follows the type is the OID of a collation, which is not kept.
            let mut type_and_members = Vec::from_iter(column.sql_type.split(' '));
            type_and_members.remove(1.min(type_and_members.len() - 1));
            layout.push(json!([name, column.number, type_and_members]));
            labels.extend(
                column
                    .labels
                    .keys()
                    .filter_map(|oid| oid.parse::<u32>().ok()),
            );
        }
    }
    let functions = Vec::from_iter(state.functions.keys().map(String::as_str));
    let sql = format!("WITH RECURSIVE read (oid) AS (SELECT unnest($1)), {FAMILY} {CONTENTS}");
    let mut contents = String::new();
    let mut keep = |row: postgres::Row| {
        contents = row.try_get(0)?;
        Ok(())
    };
    let params: [&dyn postgres::Param; 4] = [&relations, &labels, &functions, &has_policies];
    match session.each_row(&sql, &params, &mut keep).await {
        Err(error) if postgres::is_locked(&error) => return Ok(String::new()),
        other => drop(other?),
    }
    let all = json!([layout, contents]).to_string();
    Ok(format!("{:016x}", xxh3_64(all.as_bytes())))
}
