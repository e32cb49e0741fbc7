//! The table that takes the scores, which may be in another database.

use std::sync::Arc;

use anyhow::Result;
use freshet_shared::postgres::{Database, LockRetry, Param, Row, Session, Transaction, migrate, quote_name};
use freshet_shared::runtime::Call;
use freshet_shared::settings::{Collection, Popularity};
use freshet_shared::source::{Column, Key, Table, TableKind};
use freshet_shared::usage;

const VARIABLE: &str = "CATALOG_DATABASE_URL";

struct CatalogDatabase(Arc<Database>);

pub struct Catalog<'a> {
    pub(crate) call: &'a Call,
    pub(crate) collection: &'a Collection,
    pub(crate) settings: &'a Popularity,
    pub(crate) table: Table,
    pub(crate) key: Key,
    /// The table or view that the index is built from, where these scores are part of it.
    pub(crate) indexed_table: Option<u32>,
    pub(crate) is_keyed_by_identifier: bool,
    /// Finding a row by `ctid` spares the index, but a grant on single columns does not cover it.
    pub(crate) sees_places: bool,
    database: Arc<Database>,
}

impl<'a> Catalog<'a> {
    pub async fn open(call: &'a Call, collection: &'a Collection) -> Result<Self> {
        let name = &collection.name;
        let settings = collection
            .popularity
            .as_ref()
            .ok_or_else(|| usage!("add a [collections.{name}.popularity] section to the settings"))?;
        let database = match call.variables.get(VARIABLE) {
            Some(_) => call.keep(|| Ok(CatalogDatabase(Database::new(&call.variables, VARIABLE)?.into())))?.0.clone(),
            None => call.database()?,
        };
        let session = call.source_session_on(&database, collection).await?;
        let table = Table::require(&session, settings.table.as_ref().unwrap_or(&collection.table)).await?;
        if !matches!(table.kind, TableKind::Plain | TableKind::Partitioned) {
            return Err(usage!("{} cannot take scores; name the table under it in popularity.table", table.name));
        }
        let base = collection.base_tables.iter().find(|base| Some(&base.table) == settings.table.as_ref());
        // Openverse's catalog has no integer id.
        let fallback = if table.has(&collection.key) { &collection.key } else { &collection.identifier };
        let key_name = settings.key.as_ref().or(base.map(|base| &base.key)).unwrap_or(fallback);

        let is_same_database = call.variables.get(VARIABLE).is_none()
            || migrate::installation(&session).await.ok() == Some(migrate::installation(&call.session().await?).await?);
        let indexed = if is_same_database { Table::find(&session, &collection.table).await? } else { None };
        let indexed = indexed.filter(|indexed| indexed.oid == table.oid || indexed.kind == TableKind::View);
        Ok(Self {
            call,
            collection,
            settings,
            key: table.key(key_name)?,
            indexed_table: indexed.map(|indexed| indexed.oid),
            is_keyed_by_identifier: *key_name == collection.identifier && *key_name != collection.key,
            sees_places: session.value("SELECT has_table_privilege($1, 'SELECT')", &[&table.oid]).await?,
            table,
            database,
        })
    }

    pub(crate) async fn session(&self) -> Result<Session> {
        self.call.source_session_on(&self.database, self.collection).await
    }

    /// A transaction that gives way to locks. Run it inside `retry_while_locked`.
    pub(crate) async fn begin(&self) -> Result<Transaction> {
        let transaction = self.session().await?.begin_giving_way().await?;
        transaction.script("SET LOCAL enable_seqscan = off").await?;
        Ok(transaction)
    }

    pub(crate) async fn retry_while_locked<T, F>(&self, attempt: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        LockRetry::new(&self.database, self.call.lock_patience()).run(attempt).await
    }

    /// One query, after `settings`.
    pub(crate) async fn read(&self, settings: &str, sql: &str, params: &[&dyn Param]) -> Result<Vec<Row>> {
        let attempt = || async move {
            let transaction = self.begin().await?;
            if !settings.is_empty() {
                transaction.script(settings).await?;
            }
            let rows = transaction.rows(sql, params).await?;
            transaction.commit().await.map(|()| rows)
        };
        self.retry_while_locked(attempt).await
    }

    /// The metrics table, once both it and the score column are known to exist.
    pub async fn metrics_table(&self) -> Result<Table> {
        let mend = format!("add it with `freshet popularity {} --setup`", self.collection.name);
        if !self.table.has(&self.settings.score_column) {
            return Err(usage!("{} has no column {:?}; {mend}", self.table.name, self.settings.score_column));
        }
        let table = Table::find(&self.session().await?, &self.settings.metrics_table).await?;
        table.ok_or_else(|| usage!("there is no table {:?}; {mend}", self.settings.metrics_table))
    }

    pub async fn check_privileges(&self, metrics: &Table) -> Result<()> {
        let sql = "SELECT has_column_privilege($1, $2, 'UPDATE') AND has_table_privilege($3, 'INSERT') AND has_table_privilege($3, 'UPDATE')";
        if self.session().await?.value(sql, &[&self.table.oid, &self.settings.score_column, &metrics.oid]).await? {
            return Ok(());
        }
        Err(usage!(
            "this role cannot write scores; grant UPDATE on {}, and INSERT and UPDATE on {}",
            self.table.name,
            metrics.name
        ))
    }

    /// The condition for `score` to be worth writing over `old`.
    pub(crate) fn score_differs_from(&self, old: &str) -> Result<String> {
        // Compared as the column would store it, or a `real` column would be written again on every run.
        let stored = format!("score::{}", self.table.column(&self.settings.score_column)?.declared_type);
        let tolerance = self.settings.tolerance;
        Ok(format!(
            "({stored} IS DISTINCT FROM {old} AND coalesce(abs(score - {old}) >= '{tolerance:e}'::float8, true))"
        ))
    }

    /// The bytes by which rows differ. The size of the whole row would fetch every value that is stored out of line.
    pub(crate) fn size_sql(&self) -> String {
        let varies =
            |column: &&Column| column.is_array || ["text", "varchar", "json", "jsonb"].contains(&&*column.base_type);
        let columns = self.table.columns.iter().filter(varies);
        columns.fold("0".into(), |sum, column| {
            format!("{sum} + coalesce(pg_column_size(t.{}), 0)", quote_name(&column.name))
        })
    }

    pub(crate) fn provider_sql(&self) -> Result<String> {
        self.settings
            .provider_column
            .as_ref()
            .map_or(Ok("'all'::text".into()), |column| Ok(format!("{}::text", self.table.sql(column)?)))
    }
}
