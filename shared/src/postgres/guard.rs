//! The settings under which every statement of a job runs, whatever the database or the role has
//! set. Pure.

use std::time::Duration;

use super::quote_text;

/// The first group keeps plans simple. The second fixes how values are printed, so that a document
/// depends on no setting.
const FIXED_SETTINGS: &str = "SET LOCAL jit = off; SET LOCAL max_parallel_workers_per_gather = 0; \
    SET LOCAL timezone = 'UTC'; SET LOCAL extra_float_digits = 1; SET LOCAL DateStyle = 'ISO'; \
    SET LOCAL IntervalStyle = 'postgres'; SET LOCAL bytea_output = 'hex'; SET LOCAL quote_all_identifiers = off";

/// No transaction of a job waits for another service, so only a frozen process stays idle for this
/// long.
const IDLE_MILLISECONDS: u32 = 5000;

/// A process looks for a deadlock once it has waited for `deadlock_timeout`. By then freshet must
/// have let go.
const GIVE_WAY: &str = "SELECT pg_backend_pid(), set_config('lock_timeout', \
    greatest(1, least(50, extract(epoch FROM current_setting('deadlock_timeout')::interval) * 100))::int4::text, true)";

/// What a statement does about row-level security.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum RowSecurity {
    /// It fails where a policy could hide a row, since a hidden row would look deleted.
    Refuse,
    Apply,
}

/// What a statement does about a lock that it cannot have at once.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum OnLock {
    /// Only for transactions on freshet's own tables, whose locks are all short.
    Wait,
    GiveWay,
}

#[derive(Clone, Debug)]
pub(super) struct Guard {
    pub time_limit: Duration,
    /// How long a single statement is tried again while a lock is in its way.
    pub lock_patience: Duration,
    pub row_security: RowSecurity,
    /// More `SET LOCAL` commands, each ending in a semicolon.
    pub more_settings: &'static str,
    pub table: Option<ExpectedTable>,
}

/// A name that must still stand for this table after each statement.
#[derive(Clone, Debug)]
pub(super) struct ExpectedTable {
    pub name: String,
    pub oid: u32,
}

impl Guard {
    pub fn new(time_limit: Duration) -> Self {
        Self {
            time_limit,
            lock_patience: time_limit,
            row_security: RowSecurity::Refuse,
            more_settings: "",
            table: None,
        }
    }

    /// With `OnLock::GiveWay`, its only row holds the server's process id.
    pub fn begin_sql(&self, on_lock: OnLock) -> String {
        let limit = self.time_limit.as_millis().max(1000);
        let row_security = self.row_security == RowSecurity::Apply;
        let give_way = if on_lock == OnLock::GiveWay {
            GIVE_WAY
        } else {
            "SET LOCAL lock_timeout = 0"
        };
        format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL statement_timeout = {limit}; \
             SET LOCAL idle_in_transaction_session_timeout = {IDLE_MILLISECONDS}; \
             SET LOCAL row_security = {row_security}; {FIXED_SETTINGS}; {} {give_way}",
            self.more_settings
        )
    }
}

impl ExpectedTable {
    /// Gives `t` if the name still stands for the table.
    pub fn check_sql(&self) -> String {
        format!(
            "SELECT to_regclass({})::oid = {}",
            quote_text(&self.name),
            self.oid
        )
    }
}
