//! One cheap query that tells whether any source may have changed. It reads the catalog, and a few
//! rows of schema `freshet`.

use anyhow::Result;

use crate::postgres::Session;
use crate::store::{captures, indices, missed_writes, source_states, unsettled_decisions};

/// Each catalog that describes a relation, with its column for the relation's OID.
const CATALOGS: [[&str; 2]; 9] = [
    ["pg_class", "oid"],
    ["pg_attribute", "attrelid"],
    ["pg_trigger", "tgrelid"],
    ["pg_inherits", "inhparent"],
    ["pg_rewrite", "ev_class"],
    ["pg_constraint", "conrelid"],
    ["pg_index", "indrelid"],
    ["pg_policy", "polrelid"],
    ["pg_subscription_rel", "srrelid"],
];

/// A text that changes with the definition of anything that an index is made from, and whenever a
/// collection needs upkeep. While a decision is unsettled, it changes every five seconds.
pub async fn catalog_version(session: &Session) -> Result<String> {
    let versions_in =
        |rows: &str| format!("(SELECT concat(count(*), ':', sum(xmin::text::int8)) FROM {rows})");
    let mut parts = Vec::new();
    for [catalog, column] in CATALOGS {
        parts.push(versions_in(&format!(
            "{catalog} WHERE {column} = ANY (ARRAY(TABLE watched))"
        )));
    }
    let functions = source_states::FUNCTIONS_SQL;
    parts.push(versions_in(&format!(
        "pg_proc WHERE proname = ANY (ARRAY({functions})::name[])"
    )));
    parts.push(versions_in("pg_namespace WHERE nspname !~ '^pg_'"));
    parts.push(versions_in(&format!(
        "{} WHERE state <> 'gone'",
        indices::TABLE
    )));
    parts.extend(["pg_enum", captures::TABLE, source_states::TABLE].map(versions_in));
    parts.push(format!("(SELECT max(id) FROM {})", missed_writes::TABLE));
    parts.push(format!(
        "(SELECT extract(epoch FROM now())::int8 / 5 FROM {} LIMIT 1)",
        unsettled_decisions::TABLE
    ));
    let sql = format!(
        "WITH RECURSIVE watched (oid) AS (
            {} UNION SELECT inhrelid FROM watched JOIN pg_inherits ON inhparent = oid)
         SELECT concat_ws(' ', {})",
        source_states::RELATIONS_SQL,
        parts.join(", ")
    );
    session.value(&sql, &[]).await
}
