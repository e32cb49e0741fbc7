//! Refuses the tables of extensions on which freshet's triggers cannot work. It reads only catalogs.

use anyhow::Result;

use super::SourceQuery;
use crate::postgres::Session;
use crate::usage;

/// Where an extension lists the tables that it manages.
struct Listing {
    /// `None` for any schema.
    schema: Option<&'static str>,
    relation: &'static str,
    /// The condition for its row `listed` to be about the table `c`.
    is_about: &'static str,
    what: &'static str,
}

const HYPERTABLE: &str =
    "a TimescaleDB hypertable, whose chunks take no triggers with transition tables";

const LISTINGS: [Listing; 3] = [
    Listing {
        schema: Some("_timescaledb_catalog"),
        relation: "hypertable",
        is_about: "(listed.schema_name, listed.table_name) = (nspname, relname)",
        what: HYPERTABLE,
    },
    Listing {
        schema: Some("timescaledb_information"),
        relation: "hypertables",
        is_about: "(listed.hypertable_schema, listed.hypertable_name) = (nspname, relname)",
        what: HYPERTABLE,
    },
    Listing {
        schema: None,
        relation: "pg_dist_partition",
        is_about: "listed.logicalrelid = c.oid",
        what: "distributed by Citus, which takes no triggers on it",
    },
];

/// Refuses a source whose own table, or one that it includes, is such a table.
pub async fn refuse_extension_tables(session: &Session, source: &SourceQuery) -> Result<()> {
    let mut tables = vec![source.table.oid];
    tables.extend(source.routes.watches.iter().map(|watch| watch.table.oid));
    refuse_any_of(session, &tables).await
}

pub(crate) async fn refuse_any_of(session: &Session, tables: &[u32]) -> Result<()> {
    let sql = "
        SELECT nspname::text AS schema, relname::text AS relation, format('%I.%I', nspname, relname) AS name
        FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
        WHERE relname = ANY ($1::name[]) AND has_schema_privilege(relnamespace, 'USAGE')
            AND has_table_privilege(pg_class.oid, 'SELECT')";
    let relations = LISTINGS.map(|listing| listing.relation).to_vec();
    for row in session.rows(sql, &[&relations]).await? {
        let is_this_one = |listing: &&Listing| {
            listing.relation == row.get::<_, &str>("relation")
                && listing
                    .schema
                    .is_none_or(|schema| schema == row.get::<_, &str>("schema"))
        };
        if let Some(listing) = LISTINGS.iter().find(is_this_one) {
            listing.refuse(session, row.get("name"), tables).await?;
        }
    }
    Ok(())
}

impl Listing {
    async fn refuse(&self, session: &Session, name: &str, tables: &[u32]) -> Result<()> {
        let sql = format!(
            "SELECT format('%I.%I', nspname, relname)
             FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
             WHERE c.oid = ANY ($1) AND EXISTS (SELECT FROM {name} listed WHERE {})",
            self.is_about
        );
        match session.column::<String>(&sql, &[&tables]).await?.pop() {
            Some(table) => Err(usage!(
                "{table} is {}, so freshet cannot follow it; index a materialized view of it, or \
                 a plain table that you fill from it",
                self.what
            )),
            None => Ok(()),
        }
    }
}
