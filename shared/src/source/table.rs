//! What the catalog says of a table, and SQL for its key.

use anyhow::Result;

use crate::key::{KeyRange, KeyType};
use crate::postgres::{Session, quote_name};
use crate::usage;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TableKind {
    Plain,
    Partitioned,
    /// A view or a foreign table: it has no pages to sample.
    View,
    Materialized,
}

#[derive(Clone, Debug)]
pub struct Table {
    pub oid: u32,
    /// Qualified and quoted.
    pub name: String,
    pub kind: TableKind,
    pub columns: Vec<Column>,
}

#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    pub declared_type: String,
    /// The type under any domain or array; `enum` for every enum.
    pub base_type: String,
    pub is_array: bool,
    pub is_required: bool,
    pub has_default: bool,
    pub is_indexed: bool,
    pub is_unique: bool,
    pub is_primary: bool,
    collation: Option<String>,
}

/// Every range runs it. Subqueries are planned and run in half the time of the same joins.
const COLUMNS: &str = "
    SELECT a.attname::text, format_type(a.atttypid, a.atttypmod),
           (SELECT CASE WHEN typtype = 'e' THEN 'enum' ELSE typname::text END FROM pg_type
            WHERE oid = (SELECT coalesce(nullif(typbasetype, 0), oid) FROM pg_type WHERE oid = whole.element)),
           whole.is_array, a.attnotnull, a.atthasdef OR a.attidentity <> '', (a.attnum = ANY (i.indexed)) IS TRUE,
           (a.attnum = ANY (i.unique_alone)) IS TRUE, (a.attnum = ANY (i.primary_alone)) IS TRUE,
           nullif(a.attcollation, 0)::regcollation::text
    FROM (
        SELECT array_agg(indkey[0]) AS indexed,
               array_agg(indkey[0]) FILTER (WHERE indisunique AND indnkeyatts = 1) AS unique_alone,
               array_agg(indkey[0]) FILTER (WHERE indisprimary AND indnkeyatts = 1) AS primary_alone
        FROM pg_index WHERE indrelid = $1 AND indpred IS NULL
    ) i, pg_attribute a, LATERAL (
        SELECT typcategory = 'A' AS is_array, CASE WHEN typcategory = 'A' THEN typelem ELSE oid END AS element FROM pg_type
        WHERE oid = (SELECT coalesce(nullif(typbasetype, 0), oid) FROM pg_type WHERE oid = a.atttypid) OFFSET 0
    ) whole
    WHERE a.attrelid = $1 AND a.attnum > 0 AND NOT a.attisdropped ORDER BY a.attnum";

impl Table {
    /// Takes `name` or `schema.name`: as it is spelled, else in lower case, or with SQL's own quotes.
    pub async fn find(session: &Session, name: &str) -> Result<Option<Table>> {
        match Self::find_oid(session, name).await? {
            Some(oid) => Self::by_oid(session, oid).await,
            None => Ok(None),
        }
    }

    /// The same, without reading the columns.
    pub async fn find_oid(session: &Session, name: &str) -> Result<Option<u32>> {
        let quoted = |name: &str| name.splitn(2, '.').map(quote_name).collect::<Vec<_>>().join(".");
        let spellings =
            if name.contains('"') { [name.into(), name.into()] } else { [quoted(name), quoted(&name.to_lowercase())] };
        // A role named freshet has freshet's own tables first on its search path.
        let sql = "SELECT (SELECT found::oid FROM unnest(ARRAY[$1, $2]) WITH ORDINALITY s (spelling, rank),
                       unnest(array_remove(current_schemas(false), 'freshet')::text[] || ''::text) WITH ORDINALITY p (schema, place),
                       to_regclass(CASE WHEN cardinality(parse_ident(spelling)) > 1 THEN spelling
                                        WHEN schema <> '' THEN quote_ident(schema) || '.' || spelling END) found
                   WHERE found IS NOT NULL ORDER BY rank, place LIMIT 1)";
        session.value(sql, &[&spellings[0], &spellings[1]]).await
    }

    pub async fn require(session: &Session, name: &str) -> Result<Table> {
        let missing = || usage!("there is no table or view {name:?}; check the settings and the database's URL");
        Self::find(session, name).await?.ok_or_else(missing)
    }

    pub async fn by_oid(session: &Session, oid: u32) -> Result<Option<Table>> {
        let sql = "SELECT format('%s.%I', relnamespace::regnamespace, relname), relkind::text FROM pg_class
                   WHERE oid = $1 AND relkind IN ('r', 'p', 'v', 'm', 'f')";
        let Some(row) = session.first(sql, &[&oid]).await? else { return Ok(None) };
        let kind = match row.get(1) {
            "r" => TableKind::Plain,
            "p" => TableKind::Partitioned,
            "m" => TableKind::Materialized,
            _ => TableKind::View,
        };
        let column = |row: &crate::postgres::Row| Column {
            name: row.get(0),
            declared_type: row.get(1),
            base_type: row.get(2),
            is_array: row.get(3),
            is_required: row.get(4),
            has_default: row.get(5),
            is_indexed: row.get(6),
            is_unique: row.get(7),
            is_primary: row.get(8),
            collation: row.get(9),
        };
        let columns = session.rows(COLUMNS, &[&oid]).await?.iter().map(column).collect();
        Ok(Some(Table { oid, name: row.get(0), kind, columns }))
    }

    pub fn has(&self, name: &str) -> bool {
        self.columns.iter().any(|column| column.name == name)
    }

    pub fn column(&self, name: &str) -> Result<&Column> {
        self.columns.iter().find(|column| column.name == name).ok_or_else(|| {
            let names: Vec<_> = self.columns.iter().map(|column| column.name.as_str()).collect();
            usage!("{} has no column {name:?}; it has: {}", self.name, names.join(", "))
        })
    }

    /// The column as SQL, for a query that calls this table `t`.
    pub fn sql(&self, name: &str) -> Result<String> {
        Ok(format!("t.{}", quote_name(&self.column(name)?.name)))
    }

    pub fn key(&self, name: &str) -> Result<Key> {
        let column = self.column(name)?;
        let key_type = match column.base_type.as_str() {
            "int2" | "int4" | "int8" if !column.is_array => KeyType::Integer,
            "uuid" if !column.is_array => KeyType::Uuid,
            "text" | "varchar" if !column.is_array => KeyType::Text,
            _ => {
                let (table, declared) = (&self.name, &column.declared_type);
                return Err(usage!(
                    "{table}.{name} is {declared}; a key or an identifier must be an integer, a UUID or text"
                ));
            }
        };
        Ok(Key { sql: self.sql(name)?, key_type, collation: column.collation.clone() })
    }
}

/// A key or identifier column, in a query that calls its table `t`.
#[derive(Clone, Debug)]
pub struct Key {
    pub sql: String,
    pub key_type: KeyType,
    collation: Option<String>,
}

impl Key {
    /// Whether Postgres orders these keys as the search engine does.
    pub fn orders_like_the_engine(&self) -> bool {
        matches!(self.collation.as_deref(), None | Some("\"C\"" | "\"POSIX\""))
    }

    /// A text expression as a value that compares like the column.
    pub fn cast(&self, text: &str) -> String {
        let collate = self.collation.as_ref().map(|collation| format!(" COLLATE {collation}")).unwrap_or_default();
        format!("({text}::{}{collate})", self.key_type.sql())
    }

    /// The column as text that compares with freshet's own tables.
    pub fn text(&self) -> String {
        format!("{}::text COLLATE \"C\"", self.sql)
    }

    /// The condition for a range whose ends are parameters 1 and 2.
    pub fn within(&self, range: &KeyRange) -> String {
        let Key { sql, .. } = self;
        match (&range.after, &range.through) {
            (None, None) => format!("{sql} IS NOT NULL"),
            (Some(_), None) => format!("{sql} > {}", self.cast("$1")),
            (None, Some(_)) => format!("{sql} <= {}", self.cast("$2")),
            (Some(_), Some(_)) => format!("{sql} > {} AND {sql} <= {}", self.cast("$1"), self.cast("$2")),
        }
    }

    /// The condition for a text array of well-formed values.
    pub fn among(&self, parameter: &str) -> String {
        format!("{} = ANY ({parameter}::{}[])", self.sql, self.key_type.sql())
    }
}
