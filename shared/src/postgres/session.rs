//! Statements whose parameters carry their types, so that none needs preparing.

use std::ops::Deref;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use chrono::{DateTime, Utc};
use deadpool_postgres::Object;
use futures::{Stream, TryStreamExt};
pub use tokio_postgres::Row;
use tokio_postgres::error::SqlState;
pub use tokio_postgres::types::Json;
use tokio_postgres::types::{FromSqlOwned, ToSql, Type};

use crate::usage;

pub trait Typed {
    const TYPE: Type;
}

macro_rules! typed {
    ($($rust:ty => $sql:ident),* $(,)?) => { $(impl Typed for $rust { const TYPE: Type = Type::$sql; })* };
}

typed! {
    bool => BOOL, i16 => INT2, i32 => INT4, i64 => INT8, u32 => OID, f64 => FLOAT8, str => TEXT, String => TEXT,
    DateTime<Utc> => TIMESTAMPTZ, serde_json::Value => JSONB,
    [String] => TEXT_ARRAY, [&str] => TEXT_ARRAY, [Option<String>] => TEXT_ARRAY, [i64] => INT8_ARRAY,
    [f64] => FLOAT8_ARRAY, [&[u8]] => BYTEA_ARRAY,
}

impl<T: Typed + ?Sized> Typed for &T {
    const TYPE: Type = T::TYPE;
}

impl<T: Typed> Typed for Option<T> {
    const TYPE: Type = T::TYPE;
}

impl<T> Typed for Vec<T>
where
    [T]: Typed,
{
    const TYPE: Type = <[T]>::TYPE;
}

impl<T> Typed for Json<T> {
    const TYPE: Type = Type::JSONB;
}

pub trait Param: Sync {
    fn typed(&self) -> (&(dyn ToSql + Sync), Type);
}

impl<T: Typed + ToSql + Sync> Param for T {
    fn typed(&self) -> (&(dyn ToSql + Sync), Type) {
        (self, T::TYPE)
    }
}

fn typed<'a>(params: &[&'a dyn Param]) -> Vec<(&'a (dyn ToSql + Sync), Type)> {
    params.iter().map(|param| param.typed()).collect()
}

pub struct Session(Option<Object>);

impl Session {
    pub(super) fn new(connection: Object) -> Self {
        Self(Some(connection))
    }

    pub fn client(&self) -> &tokio_postgres::Client {
        self.0.as_ref().expect("the connection is taken only on drop")
    }

    pub(super) fn client_mut(&mut self) -> &mut tokio_postgres::Client {
        self.0.as_mut().expect("the connection is taken only on drop")
    }

    pub async fn rows(&self, sql: &str, params: &[&dyn Param]) -> Result<Vec<Row>> {
        self.client().query_typed(sql, &typed(params)).await.map_err(explain)
    }

    pub async fn stream(&self, sql: &str, params: &[&dyn Param]) -> Result<impl Stream<Item = Result<Row>> + use<>> {
        Ok(self.client().query_typed_raw(sql, typed(params)).await.map_err(explain)?.map_err(explain))
    }

    pub async fn first(&self, sql: &str, params: &[&dyn Param]) -> Result<Option<Row>> {
        Ok(self.rows(sql, params).await?.into_iter().next())
    }

    pub async fn row(&self, sql: &str, params: &[&dyn Param]) -> Result<Row> {
        self.first(sql, params).await?.context("a query that must give a row gave none")
    }

    pub async fn value<T: FromSqlOwned>(&self, sql: &str, params: &[&dyn Param]) -> Result<T> {
        Ok(self.row(sql, params).await?.try_get(0)?)
    }

    pub async fn column<T: FromSqlOwned>(&self, sql: &str, params: &[&dyn Param]) -> Result<Vec<T>> {
        self.rows(sql, params).await?.iter().map(|row| Ok(row.try_get(0)?)).collect()
    }

    /// Returns the number of rows affected.
    pub async fn execute(&self, sql: &str, params: &[&dyn Param]) -> Result<u64> {
        self.client().execute_typed(sql, &typed(params)).await.map_err(explain)
    }

    pub async fn script(&self, sql: &str) -> Result<()> {
        self.client().batch_execute(sql).await.map_err(explain)
    }

    /// The server ends a statement, and the transaction of a client that vanished, after `limit`.
    pub async fn begin(self, limit: Duration) -> Result<Transaction> {
        let limit = limit.as_millis().max(1000);
        let transaction = Transaction { session: self, is_open: true };
        let begin = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL statement_timeout = {limit}; \
             SET LOCAL idle_in_transaction_session_timeout = {limit}; SET LOCAL jit = off; \
             SET LOCAL max_parallel_workers_per_gather = 0; SET LOCAL timezone = 'UTC'"
        );
        transaction.script(&begin).await?;
        Ok(transaction)
    }
}

pub struct Transaction {
    session: Session,
    is_open: bool,
}

impl Transaction {
    pub async fn commit(mut self) -> Result<()> {
        self.script("COMMIT").await?;
        self.is_open = false;
        Ok(())
    }

    /// Waits for a named lock, and holds it until the transaction ends.
    pub async fn lock(&self, name: &str) -> Result<()> {
        self.execute("SELECT pg_advisory_xact_lock(hashtextextended('freshet ' || $1, 0))", &[&name]).await.map(drop)
    }

    pub async fn try_lock(&self, name: &str) -> Result<bool> {
        self.value("SELECT pg_try_advisory_xact_lock(hashtextextended('freshet ' || $1, 0))", &[&name]).await
    }

    /// A role named freshet would otherwise create the host's tables in freshet's own schema.
    pub async fn use_host_schemas(&self) -> Result<()> {
        let sql = "SELECT set_config('search_path', coalesce(string_agg(quote_ident(schema), ','), ''), true)
                   FROM unnest(array_remove(current_schemas(false), 'freshet')) schema";
        self.execute(sql, &[]).await.map(drop)
    }

    /// Tells a collection's triggers that this transaction queues its own changes.
    pub async fn silence_triggers(&self, collection: &str) -> Result<()> {
        self.script(&format!("SET LOCAL freshet.queues_itself = {}", super::quote_text(collection))).await
    }
}

impl Deref for Transaction {
    type Target = Session;

    fn deref(&self) -> &Session {
        &self.session
    }
}

impl Drop for Transaction {
    /// Closing the connection rolls back at any point, even in the middle of a reply.
    fn drop(&mut self) {
        if self.is_open {
            drop(self.session.0.take().map(Object::take));
        }
    }
}

/// Keeps the server's message and drops its detail, which may quote a row or a term.
fn explain(error: tokio_postgres::Error) -> anyhow::Error {
    let Some(server) = error.as_db_error() else { return anyhow::Error::from(error).context("Postgres") };
    if *server.code() == SqlState::UNDEFINED_TABLE && server.message().contains("\"freshet.") {
        return usage!("schema freshet is missing or out of date; run `freshet migrate`");
    }
    anyhow!("Postgres: {}", server.message())
}
