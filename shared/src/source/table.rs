//! What the catalog says of a table. It reads only the catalog.

use anyhow::Result;

use crate::key::{KeyColumn, KeySpec, KeyType, composite};
use crate::postgres::{Row, Session, quote_name};
use crate::settings::table_name;
use crate::usage;

/// What decides how a table is planned and followed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TableKind {
    /// An ordinary table, with or without children that inherit.
    Plain,
    /// The parent of partitions.
    Partitioned,
    /// A view or a foreign table: it has no pages to sample.
    View,
    /// A materialized view, which takes no triggers.
    Materialized,
}

/// A table or a view, as the catalog had it when it was read.
#[derive(Clone, Debug)]
pub struct Table {
    /// It stays the same through a rename.
    pub oid: u32,
    /// Qualified and quoted.
    pub name: String,
    /// What sort of relation it is.
    pub kind: TableKind,
    /// In the table's own order.
    pub columns: Vec<Column>,
}

/// One column of a table or a view.
#[derive(Clone, Debug)]
pub struct Column {
    /// Without quotes.
    pub name: String,
    /// As SQL spells it, with its length or precision.
    pub declared_type: String,
    /// The type under any domain or array; `enum` for every enum.
    pub base_type: String,
    /// Whether it holds an array of `base_type`.
    pub is_array: bool,
    /// It is `NOT NULL`.
    pub is_required: bool,
    /// It has a default, or is an identity column.
    pub has_default: bool,
    /// It comes first in an index with no condition.
    pub is_indexed: bool,
    /// Such an index is unique, and has only this column.
    pub is_unique: bool,
    /// It is the whole primary key.
    pub is_primary: bool,
    pub(super) collation: Option<String>,
    /// False where its collation takes some different texts for equal.
    pub(super) is_deterministic: bool,
    /// The schema of `base_type`, quoted. An extension's functions are there too.
    pub(super) type_schema: String,
}

/// Every range runs it. Subqueries are planned and run in half the time of the same joins.
const COLUMNS: &str = "
    SELECT a.attname::text AS name,
        format_type(a.atttypid, a.atttypmod) AS declared_type,
        base.name AS base_type,
        base.schema AS type_schema,
        whole.is_array,
        a.attnotnull AS is_required,
        a.atthasdef OR a.attidentity <> '' AS has_default,
        (a.attnum = ANY (i.indexed)) IS TRUE AS is_indexed,
        (a.attnum = ANY (i.unique_alone)) IS TRUE AS is_unique,
        (a.attnum = ANY (i.primary_alone)) IS TRUE AS is_primary,
        nullif(a.attcollation, 0)::regcollation::text AS collation,
        (SELECT collisdeterministic FROM pg_collation WHERE oid = a.attcollation) IS NOT FALSE
            AS is_deterministic
    FROM (
        SELECT array_agg(indkey[0]) AS indexed,
            array_agg(indkey[0]) FILTER (WHERE indisunique AND indnkeyatts = 1) AS unique_alone,
            array_agg(indkey[0]) FILTER (WHERE indisprimary AND indnkeyatts = 1) AS primary_alone
        FROM pg_index WHERE indrelid = $1 AND indpred IS NULL
    ) i, pg_attribute a, LATERAL (
        SELECT typcategory = 'A' AS is_array,
            CASE WHEN typcategory = 'A' THEN typelem ELSE oid END AS element
        FROM pg_type
        WHERE oid = (SELECT coalesce(nullif(typbasetype, 0), oid) FROM pg_type
                     WHERE oid = a.atttypid)
        OFFSET 0
    ) whole, LATERAL (
        SELECT CASE WHEN typtype = 'e' THEN 'enum' ELSE typname::text END AS name,
            typnamespace::regnamespace::text AS schema
        FROM pg_type
        WHERE oid = (SELECT coalesce(nullif(typbasetype, 0), oid) FROM pg_type
                     WHERE oid = whole.element)
        OFFSET 0
    ) base
    WHERE a.attrelid = $1 AND a.attnum > 0 AND NOT a.attisdropped
    ORDER BY a.attnum";

/// Parameter 1 is tried in every schema before parameter 2. A role named freshet has freshet's own
/// tables first on its search path, so that schema is passed over. Parameter 3, unless it is empty,
/// stands in for the search path.
const FIND_OID: &str = "
    SELECT (
        SELECT found::oid
        FROM unnest(ARRAY[$1, $2]) WITH ORDINALITY s (spelling, rank),
            unnest(coalesce(nullif($3, '{}'), array_remove(current_schemas(false), 'freshet')::text[])
                || ''::text)
                WITH ORDINALITY p (schema, place),
            to_regclass(CASE
                WHEN cardinality(parse_ident(spelling)) > 1 THEN spelling
                WHEN schema <> '' THEN quote_ident(schema) || '.' || spelling END) found
        WHERE found IS NOT NULL ORDER BY rank, place LIMIT 1)";

impl Column {
    fn from_row(row: &Row) -> Self {
        Self {
            name: row.get("name"),
            declared_type: row.get("declared_type"),
            base_type: row.get("base_type"),
            is_array: row.get("is_array"),
            is_required: row.get("is_required"),
            has_default: row.get("has_default"),
            is_indexed: row.get("is_indexed"),
            is_unique: row.get("is_unique"),
            is_primary: row.get("is_primary"),
            collation: row.get("collation"),
            is_deterministic: row.get("is_deterministic"),
            type_schema: row.get("type_schema"),
        }
    }

    fn as_key(&self) -> Option<KeyColumn> {
        let key_type = KeyType::of(&self.base_type).filter(|_| !self.is_array)?;
        let mut sql_type = key_type.sql().to_owned();
        if key_type == KeyType::CaseInsensitiveText {
            sql_type = format!("{}.{sql_type}", self.type_schema);
        }
        let is_enum = self.base_type == "enum";
        let collation = if is_enum {
            Some("\"C\"".into())
        } else {
            self.collation.clone()
        };
        Some(KeyColumn {
            name: self.name.clone(),
            key_type,
            sql_type,
            collation,
            is_enum,
        })
    }
}
impl Table {
    /// Takes `name` or `schema.name`: as it is spelled, else in lower case, or with SQL's own
    /// quotes.
    pub async fn find(session: &Session, name: &str) -> Result<Option<Table>> {
        match Self::find_oid(session, name).await? {
            Some(oid) => Self::by_oid(session, oid).await,
            None => Ok(None),
        }
    }

    /// The OID of the table or view with this name. It reads no columns.
    pub async fn find_oid(session: &Session, name: &str) -> Result<Option<u32>> {
        table_name::check("the table", name)?;
        let schemas = session.named_schemas();
        if name.contains('"') {
            return session.value(FIND_OID, &[&name, &name, &schemas]).await;
        }
        let quoted = |name: &str| {
            name.splitn(2, '.')
                .map(quote_name)
                .collect::<Vec<_>>()
                .join(".")
        };
        let in_lower_case = quoted(&name.to_lowercase());
        session
            .value(FIND_OID, &[&quoted(name), &in_lower_case, &schemas])
            .await
    }

    /// As `find`, where a missing table is a mistake in the settings.
    pub async fn require(session: &Session, name: &str) -> Result<Table> {
        let missing = || {
            usage!("there is no table or view {name:?}; check the settings and the database's URL")
        };
        Self::find(session, name).await?.ok_or_else(missing)
    }

    /// `None` once the table has been dropped.
    pub async fn by_oid(session: &Session, oid: u32) -> Result<Option<Table>> {
        let sql = "
            SELECT format('%s.%I', relnamespace::regnamespace, relname) AS name,
                relkind::text AS kind
            FROM pg_class WHERE oid = $1 AND relkind IN ('r', 'p', 'v', 'm', 'f')";
        let Some(row) = session.first(sql, &[&oid]).await? else {
            return Ok(None);
        };
        let kind = match row.get("kind") {
            "r" => TableKind::Plain,
            "p" => TableKind::Partitioned,
            "m" => TableKind::Materialized,
            _ => TableKind::View,
        };
        let columns = session
            .rows(COLUMNS, &[&oid])
            .await?
            .iter()
            .map(Column::from_row)
            .collect();
        Ok(Some(Table {
            oid,
            name: row.get("name"),
            kind,
            columns,
        }))
    }

    /// Whether it has a column of exactly this name.
    pub fn has(&self, name: &str) -> bool {
        self.columns.iter().any(|column| column.name == name)
    }

    /// A missing column is a `Fault` that lists those that there are.
    pub fn column(&self, name: &str) -> Result<&Column> {
        self.columns
            .iter()
            .find(|column| column.name == name)
            .ok_or_else(|| {
                let names: Vec<_> = self
                    .columns
                    .iter()
                    .map(|column| column.name.as_str())
                    .collect();
                usage!(
                    "{} has no column {name:?}; it has: {}",
                    self.name,
                    names.join(", ")
                )
            })
    }

    /// The column as SQL, for a query that calls this table `t`.
    pub fn sql(&self, name: &str) -> Result<String> {
        Ok(format!("t.{}", quote_name(&self.column(name)?.name)))
    }

    /// The column as a key or an identifier, or the columns of a name like `a|b`. A type that
    /// cannot be one is a `Fault`.
    pub fn key(&self, name: &str) -> Result<KeySpec> {
        let names = composite::split(name).filter(|names| names.len() > 1 && !self.has(name));
        self.key_of(&names.unwrap_or_else(|| vec![name.to_owned()]))
    }

    /// The key that is made of these columns, one or more.
    pub fn key_of(&self, names: &[String]) -> Result<KeySpec> {
        let mut columns = Vec::new();
        for name in names {
            let column = self.column(name)?;
            let table = &self.name;
            let declared = &column.declared_type;
            columns.push(column.as_key().ok_or_else(|| {
                usage!(
                    "{table}.{name} is {declared}; a key or an identifier must be an integer, a UUID, text, \
                     an enum, a date, a timestamp, a numeric or a boolean"
                )
            })?);
        }
        Ok(KeySpec::of_columns(columns))
    }
}
