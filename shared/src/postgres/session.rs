//! One connection, and the statements sent on it. It touches only Postgres.
//!
//! On a *guarded* session, which every job uses, each statement is a transaction of its own, sent
//! together with its `COMMIT`. Its locks and its snapshot therefore end without waiting for this
//! process.

use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use deadpool_postgres::Object;
use futures::future::{Either, select};
use futures::{Stream, TryStreamExt};
use tokio_postgres::types::FromSqlOwned;
use tokio_postgres::{Row, SimpleQueryMessage};

use super::error::{self, explain};
use super::guard::{ExpectedTable, Guard, OnLock, RowSecurity};
use super::params::{Param, typed};
use super::{Database, LockRetry, Transaction, locks};

type RowHandler<'a> = &'a mut (dyn FnMut(Row) -> Result<()> + Send);

/// One connection, which goes back to its pool when it is dropped.
pub struct Session {
    connection: Option<Object>,
    database: Database,
    guard: Option<Guard>,
    is_in_transaction: AtomicBool,
    /// Its transaction goes back to a savepoint after each statement.
    undoes_each_statement: bool,
    /// Still set on drop if a statement was abandoned.
    is_mid_statement: AtomicBool,
    /// The server process of a transaction that gives way; otherwise 0.
    server_process: AtomicI32,
}

impl Session {
    pub(super) fn new(connection: Object, database: Database) -> Self {
        Self {
            connection: Some(connection),
            database,
            guard: None,
            is_in_transaction: AtomicBool::new(false),
            undoes_each_statement: false,
            is_mid_statement: AtomicBool::new(false),
            server_process: AtomicI32::new(0),
        }
    }

    /// From now on, each statement ends after `time_limit`, gives way to locks, and refuses
    /// row-level security.
    pub(crate) fn guarded(mut self, time_limit: Duration) -> Self {
        self.guard = Some(Guard::new(time_limit));
        self
    }

    pub(super) fn set_source_options(
        &mut self,
        row_security: RowSecurity,
        lock_patience: Duration,
    ) {
        if let Some(guard) = &mut self.guard {
            guard.row_security = row_security;
            guard.lock_patience = lock_patience;
        }
    }

    /// Makes each later statement fail if `name` has come to stand for another table, and run under
    /// `more_settings`.
    pub(crate) fn expect_table(&mut self, name: &str, oid: u32, more_settings: &'static str) {
        if let Some(guard) = &mut self.guard {
            guard.table = Some(ExpectedTable {
                name: name.to_owned(),
                oid,
            });
            guard.more_settings = more_settings;
        }
    }

    /// The driver's own client, for `COPY`. Nothing sent through it is guarded.
    pub fn client(&self) -> &tokio_postgres::Client {
        self.connection
            .as_ref()
            .expect("the connection is taken only on drop")
    }

    pub(super) fn client_mut(&mut self) -> &mut tokio_postgres::Client {
        self.connection
            .as_mut()
            .expect("the connection is taken only on drop")
    }

    pub(super) fn database(&self) -> &Database {
        &self.database
    }

    /// The schemas that the connection string names for tables, if it names any.
    pub(crate) fn named_schemas(&self) -> Vec<String> {
        self.database.schemas().to_vec()
    }

    pub(super) fn server_process(&self) -> i32 {
        self.server_process.load(Relaxed)
    }

    /// Every row of one statement. Outside a transaction, a guarded session tries it again after a
    /// lock.
    pub async fn rows(&self, sql: &str, params: &[&dyn Param]) -> Result<Vec<Row>> {
        let mut retry = self.lock_retry();
        loop {
            let mut rows = Vec::new();
            let mut keep = |row| {
                rows.push(row);
                Ok(())
            };
            match self.each_row(sql, params, &mut keep).await {
                Ok(_) => return Ok(rows),
                Err(error) if self.can_repeat_a_statement() => retry.pause_after(error).await?,
                Err(error) => return Err(error),
            }
        }
    }

    /// Not guarded, so it is only for freshet's own tables.
    pub async fn stream(
        &self,
        sql: &str,
        params: &[&dyn Param],
    ) -> Result<impl Stream<Item = Result<Row>> + use<>> {
        Ok(self
            .client()
            .query_typed_raw(sql, typed(params))
            .await
            .map_err(explain)?
            .map_err(explain))
    }

    /// The first of those rows.
    pub async fn first(&self, sql: &str, params: &[&dyn Param]) -> Result<Option<Row>> {
        Ok(self.rows(sql, params).await?.into_iter().next())
    }

    /// A query's one row. Having none is an error.
    pub async fn row(&self, sql: &str, params: &[&dyn Param]) -> Result<Row> {
        self.first(sql, params)
            .await?
            .context("a query that must give a row gave none")
    }

    /// The only column of the first row.
    pub async fn value<T: FromSqlOwned>(&self, sql: &str, params: &[&dyn Param]) -> Result<T> {
        Ok(self.row(sql, params).await?.try_get(0)?)
    }

    /// The only column of every row.
    pub async fn column<T: FromSqlOwned>(
        &self,
        sql: &str,
        params: &[&dyn Param],
    ) -> Result<Vec<T>> {
        self.rows(sql, params)
            .await?
            .iter()
            .map(|row| Ok(row.try_get(0)?))
            .collect()
    }

    /// Returns the number of rows affected.
    pub async fn execute(&self, sql: &str, params: &[&dyn Param]) -> Result<u64> {
        let mut retry = self.lock_retry();
        loop {
            match self.each_row(sql, params, &mut |_| Ok(())).await {
                Err(error) if self.can_repeat_a_statement() => retry.pause_after(error).await?,
                result => return result,
            }
        }
    }

    /// As `execute`, where the number does not matter.
    pub(crate) async fn run(&self, sql: &str, params: &[&dyn Param]) -> Result<()> {
        self.execute(sql, params).await?;
        Ok(())
    }

    /// Several statements with no parameters. Not guarded, unless a guarded transaction is open.
    pub async fn script(&self, sql: &str) -> Result<()> {
        self.client().batch_execute(sql).await.map_err(explain)
    }

    /// The server ends a statement, and the transaction of a client that vanished, after `limit`.
    /// This transaction waits for locks as long, so jobs use `begin_short` or `begin_giving_way`.
    pub async fn begin(self, limit: Duration) -> Result<Transaction> {
        let transaction = self.into_transaction();
        transaction.begin_unguarded(limit).await?;
        Ok(transaction)
    }

    /// A transaction that may touch the application's tables. It fails at once on a lock: run it
    /// under a `LockRetry`.
    pub(super) async fn begin_giving_way(self) -> Result<Transaction> {
        self.begin_guarded(OnLock::GiveWay).await?;
        Ok(self.into_transaction())
    }

    /// For many reads that should count as one transaction. As outside one, each has its own snapshot,
    /// keeps no lock, and fails alone.
    pub(super) async fn begin_reading(mut self) -> Result<Transaction> {
        self.begin_guarded(OnLock::GiveWay).await?;
        self.script("SET TRANSACTION READ ONLY; SAVEPOINT start")
            .await?;
        self.undoes_each_statement = true;
        Ok(self.into_transaction())
    }

    /// A transaction that has not started. Until it does, each statement commits by itself.
    pub(crate) fn into_transaction(self) -> Transaction {
        Transaction::new(self)
    }

    pub(crate) fn lock_retry(&self) -> LockRetry<'_> {
        LockRetry::new(
            &self.database,
            self.guard
                .as_ref()
                .map_or(Duration::ZERO, |guard| guard.lock_patience),
        )
    }

    /// One attempt at a statement, without holding its rows in memory. Returns the number of rows
    /// affected.
    pub(crate) async fn each_row(
        &self,
        sql: &str,
        params: &[&dyn Param],
        on_row: RowHandler<'_>,
    ) -> Result<u64> {
        let Some(guard) = &self.guard else {
            return self.send(sql, params, on_row).await;
        };
        self.is_mid_statement.store(true, Relaxed);
        let statement = Box::pin(async {
            if self.undoes_each_statement {
                let undo = self.script("ROLLBACK TO start");
                let (affected, undone) = futures::join!(self.send(sql, params, on_row), undo);
                return affected.and_then(|affected| undone.map(|()| affected));
            }
            if self.is_in_transaction() {
                return self.send(sql, params, on_row).await;
            }
            self.send_in_own_transaction(guard, sql, params, on_row)
                .await
        });
        let result = match select(statement, Box::pin(locks::watch(self))).await {
            Either::Left((result, _)) => result,
            Either::Right(((), cancelled)) => cancelled.await.map_err(|_| error::gave_way()),
        };
        self.is_mid_statement.store(false, Relaxed);
        result
    }

    pub(super) fn is_in_transaction(&self) -> bool {
        self.is_in_transaction.load(Relaxed)
    }

    pub(crate) async fn begin_unguarded(&self, limit: Duration) -> Result<()> {
        let limit = limit.as_millis().max(1000);
        self.is_in_transaction.store(true, Relaxed);
        self.script(&format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL statement_timeout = {limit}; \
             SET LOCAL idle_in_transaction_session_timeout = {limit}; SET LOCAL jit = off; \
             SET LOCAL max_parallel_workers_per_gather = 0; SET LOCAL timezone = 'UTC'{}",
            self.database.search_path_sql()
        ))
        .await
    }

    pub(super) async fn begin_guarded(&self, on_lock: OnLock) -> Result<()> {
        let guard = self
            .guard
            .as_ref()
            .context("only a guarded session starts a guarded transaction")?;
        self.is_in_transaction.store(true, Relaxed);
        self.send_begin(guard, on_lock).await
    }

    pub(super) async fn end_transaction(&self) -> Result<()> {
        self.script("COMMIT").await?;
        self.is_in_transaction.store(false, Relaxed);
        Ok(())
    }

    fn can_repeat_a_statement(&self) -> bool {
        self.undoes_each_statement || (self.guard.is_some() && !self.is_in_transaction())
    }

    async fn send_begin(&self, guard: &Guard, on_lock: OnLock) -> Result<()> {
        self.server_process.store(0, Relaxed);
        let sql = guard.begin_sql(on_lock) + &self.database.search_path_sql();
        let process = self.first_text(&sql).await?;
        self.server_process.store(
            process.and_then(|text| text.parse().ok()).unwrap_or(0),
            Relaxed,
        );
        Ok(())
    }

    /// `join!` polls in order, and the driver sends each request when it is first polled.
    async fn send_in_own_transaction(
        &self,
        guard: &Guard,
        sql: &str,
        params: &[&dyn Param],
        on_row: RowHandler<'_>,
    ) -> Result<u64> {
        let (begun, affected, checked, committed) = futures::join!(
            self.send_begin(guard, OnLock::GiveWay),
            self.send(sql, params, on_row),
            self.check_table(guard.table.as_ref()),
            self.script("COMMIT")
        );
        if committed.is_err() {
            // The connection may still be inside the transaction, so it must not go back to the
            // pool.
            self.is_in_transaction.store(true, Relaxed);
        }
        begun
            .and(affected)
            .and_then(|affected| checked.and(committed).map(|()| affected))
    }

    async fn check_table(&self, table: Option<&ExpectedTable>) -> Result<()> {
        let Some(table) = table else { return Ok(()) };
        let is_same = self.first_text(&table.check_sql()).await?.as_deref() == Some("t");
        ensure!(
            is_same,
            "{} was swapped for another table just now",
            table.name
        );
        Ok(())
    }

    async fn send(&self, sql: &str, params: &[&dyn Param], on_row: RowHandler<'_>) -> Result<u64> {
        let mut rows = pin!(
            self.client()
                .query_typed_raw(sql, typed(params))
                .await
                .map_err(explain)?
        );
        while let Some(row) = rows.try_next().await.map_err(explain)? {
            on_row(row)?;
        }
        Ok(rows.rows_affected().unwrap_or(0))
    }

    async fn first_text(&self, script: &str) -> Result<Option<String>> {
        let messages = self.client().simple_query(script).await.map_err(explain)?;
        Ok(messages.iter().find_map(|message| match message {
            SimpleQueryMessage::Row(row) => row.get(0).map(String::from),
            _ => None,
        }))
    }
}

impl Drop for Session {
    /// Closing the connection rolls back at any point, even in the middle of a reply.
    fn drop(&mut self) {
        if self.is_in_transaction() || self.is_mid_statement.load(Relaxed) {
            drop(self.connection.take().map(Object::take));
        }
    }
}
