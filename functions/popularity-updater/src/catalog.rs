//! The table that takes the scores. It may be in another database, which is called the catalog. It
//! touches only Postgres.

use anyhow::Result;
use freshet_shared::key::KeySpec;
use freshet_shared::postgres::{Param, Postgres, Row, Session, Transaction, migrate};
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::{Collection, Popularity};
use freshet_shared::source::{Table, TableKind};
use freshet_shared::usage;

/// A collection's table of scores, and the way to it.
pub struct Catalog<'a> {
    pub(crate) postgres: Postgres,
    pub(crate) collection: &'a Collection,
    pub(crate) settings: &'a Popularity,
    pub(crate) table: Table,
    pub(crate) key: KeySpec,
    /// The table or view that the index is built from, where these scores are part of it.
    pub(crate) indexed_table: Option<u32>,
    pub(crate) is_keyed_by_identifier: bool,
    /// Finding a row by `ctid` spares the index, but a grant on single columns does not cover it.
    pub(crate) sees_places: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Planner {
    Default,
    /// It cannot know how few distinct values a metric has, and would sort every row to group them.
    NeverSorts,
}

impl<'a> Catalog<'a> {
    /// Refuses a collection with no popularity settings, and a table that cannot take scores.
    pub async fn open(delivery: &'a Delivery, collection: &'a Collection) -> Result<Self> {
        let Some(settings) = &collection.popularity else {
            return Err(usage!(
                "add a [collections.{}.popularity] section to the settings",
                collection.name
            ));
        };
        let separate = delivery.catalog_postgres()?;
        let is_named_separately = separate.is_some();
        let postgres = match separate {
            Some(postgres) => postgres,
            None => delivery.postgres()?,
        };
        let session = postgres.source_session(collection).await?;
        let table = Table::require(
            &session,
            settings.table.as_ref().unwrap_or(&collection.table),
        )
        .await?;
        if !matches!(table.kind, TableKind::Plain | TableKind::Partitioned) {
            return Err(usage!(
                "{} cannot take scores; name the table under it in popularity.table",
                table.name
            ));
        }

        let is_same_database = !is_named_separately
            || is_same_installation(&session, &delivery.session().await?).await?;
        let indexed = if is_same_database {
            Table::find(&session, &collection.table).await?
        } else {
            None
        };
        let indexed =
            indexed.filter(|indexed| indexed.oid == table.oid || indexed.kind == TableKind::View);
        let key_name = key_column(collection, settings, &table);
        Ok(Self {
            postgres,
            collection,
            settings,
            key: table.key(key_name)?,
            indexed_table: indexed.map(|indexed| indexed.oid),
            is_keyed_by_identifier: key_name == collection.identifier && key_name != collection.key,
            sees_places: may_read_whole_table(&session, &table).await?,
            table,
        })
    }

    /// The metrics table, once both it and the score column are known to exist.
    pub async fn metrics_table(&self) -> Result<Table> {
        let Popularity {
            score_column,
            metrics_table,
            ..
        } = self.settings;
        let remedy = format!(
            "add it with `freshet popularity {} --setup`",
            self.collection.name
        );
        if !self.table.has(score_column) {
            return Err(usage!(
                "{} has no column {score_column:?}; {remedy}",
                self.table.name
            ));
        }
        let table = Table::find(&self.session().await?, metrics_table).await?;
        table.ok_or_else(|| usage!("there is no table {metrics_table:?}; {remedy}"))
    }

    /// Refuses a role that may not write the scores and `metrics`.
    pub async fn check_privileges(&self, metrics: &Table) -> Result<()> {
        let sql = "
            SELECT has_column_privilege($1, $2, 'UPDATE')
                AND has_table_privilege($3, 'INSERT') AND has_table_privilege($3, 'UPDATE')";
        let session = self.session().await?;
        if session
            .value(
                sql,
                &[&self.table.oid, &self.settings.score_column, &metrics.oid],
            )
            .await?
        {
            return Ok(());
        }
        Err(usage!(
            "this role cannot write scores; grant UPDATE on {}, and INSERT and UPDATE on {}",
            self.table.name,
            metrics.name
        ))
    }

    pub(crate) async fn session(&self) -> Result<Session> {
        self.postgres.source_session(self.collection).await
    }

    /// A transaction that gives way to locks. Run it inside `Postgres::retry_while_locked`.
    pub(crate) async fn begin(&self) -> Result<Transaction> {
        let transaction = self.postgres.begin_on_source(self.collection).await?;
        transaction.script("SET LOCAL enable_seqscan = off").await?;
        Ok(transaction)
    }

    /// One query, tried again while the table is locked.
    pub(crate) async fn read(
        &self,
        planner: Planner,
        sql: &str,
        params: &[&dyn Param],
    ) -> Result<Vec<Row>> {
        let attempt = || async move {
            let transaction = self.begin().await?;
            if planner == Planner::NeverSorts {
                transaction.script("SET LOCAL enable_sort = off").await?;
            }
            let rows = transaction.rows(sql, params).await?;
            transaction.commit().await?;
            Ok(rows)
        };
        self.postgres.retry_while_locked(attempt).await
    }
}

fn key_column<'a>(collection: &'a Collection, settings: &'a Popularity, table: &Table) -> &'a str {
    if let Some(key) = &settings.key {
        return key;
    }
    if let Some(base) = collection
        .base_tables
        .iter()
        .find(|base| base.on.is_empty() && Some(&base.table) == settings.table.as_ref())
    {
        return &base.key;
    }
    // A catalog may know its rows only by their public identifiers.
    if table.key(&collection.key).is_ok() {
        &collection.key
    } else {
        &collection.identifier
    }
}

/// A catalog need not have schema `freshet` at all.
async fn is_same_installation(catalog: &Session, own: &Session) -> Result<bool> {
    let of_catalog = migrate::installation(catalog).await.ok();
    Ok(of_catalog == Some(migrate::installation(own).await?))
}

async fn may_read_whole_table(session: &Session, table: &Table) -> Result<bool> {
    session
        .value("SELECT has_table_privilege($1, 'SELECT')", &[&table.oid])
        .await
}
