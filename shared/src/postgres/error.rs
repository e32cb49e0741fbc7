//! Postgres's errors, and what each kind means for the caller. Pure.

use tokio_postgres::error::SqlState;

use crate::usage;

pub(super) const OUT_OF_DATE: &str =
    "schema freshet is missing or out of date; run `freshet migrate`";

/// The server's message without its detail, which may quote a row or a term.
#[derive(Debug, thiserror::Error)]
#[error("Postgres: {message}")]
struct ServerError {
    code: SqlState,
    message: String,
}

pub(super) fn explain(error: tokio_postgres::Error) -> anyhow::Error {
    let Some(server) = error.as_db_error() else {
        return anyhow::Error::from(error).context("Postgres");
    };
    let code = server.code().clone();
    let names_our_table =
        code == SqlState::UNDEFINED_TABLE && server.message().contains("\"freshet.");
    let names_our_function =
        code == SqlState::UNDEFINED_FUNCTION && server.message().contains(" freshet.");
    if names_our_table || names_our_function {
        return usage!("{OUT_OF_DATE}");
    }
    if code == SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE
        && server.routine() == Some("ExecOpenScanRelation")
    {
        return usage!(
            "{}; fill it with REFRESH MATERIALIZED VIEW",
            server.message()
        );
    }
    let remedy = if server.routine() == Some("check_enable_rls") {
        "; give freshet's role BYPASSRLS or, to index only the rows that the policy shows, set \
         row_security = true"
    } else if code == SqlState::READ_ONLY_SQL_TRANSACTION {
        "; connect to the primary, and turn default_transaction_read_only off for freshet's role"
    } else if code == SqlState::UNTRANSLATABLE_CHARACTER {
        "; the database's encoding cannot hold this text"
    } else {
        ""
    };
    ServerError {
        code,
        message: format!("{}{remedy}", server.message()),
    }
    .into()
}

/// For a statement that was cancelled because another process waited for its lock.
pub(super) fn gave_way() -> anyhow::Error {
    ServerError {
        code: SqlState::LOCK_NOT_AVAILABLE,
        message: "the statement gave way to a migration".into(),
    }
    .into()
}

pub(crate) fn code_of(error: &anyhow::Error) -> Option<&SqlState> {
    error
        .downcast_ref::<ServerError>()
        .map(|server| &server.code)
}

/// Whether the statement gave way to a lock, and its transaction can simply be tried again.
pub fn is_locked(error: &anyhow::Error) -> bool {
    matches!(
        code_of(error),
        Some(&SqlState::LOCK_NOT_AVAILABLE | &SqlState::T_R_DEADLOCK_DETECTED)
    )
}

/// Whether the values of a single row can cause this error.
pub fn may_come_from_a_row(error: &anyhow::Error) -> bool {
    // Too many rows from a subquery, bad data, a constraint, a limit, and a function's own error.
    const CLASSES: [&str; 5] = ["21", "22", "23", "54", "P0"];
    code_of(error).is_some_and(|code| CLASSES.iter().any(|class| code.code().starts_with(class)))
}

/// Whether Postgres refused the statement itself, for a wrong name, a wrong type or a missing
/// privilege.
pub fn is_wrong_statement(error: &anyhow::Error) -> bool {
    let is_refused = code_of(error)
        .is_some_and(|code| code.code().starts_with("42") || code.code().starts_with("0A"));
    is_refused || may_come_from_a_row(error)
}

/// Whether the statement names a column, table, function, type or label that does not exist, or
/// uses one as the type that it no longer has.
pub(crate) fn names_what_is_missing(error: &anyhow::Error) -> bool {
    const CODES: [SqlState; 7] = [
        SqlState::UNDEFINED_COLUMN,
        SqlState::UNDEFINED_TABLE,
        SqlState::UNDEFINED_FUNCTION,
        SqlState::UNDEFINED_OBJECT,
        SqlState::INVALID_TEXT_REPRESENTATION,
        SqlState::DATATYPE_MISMATCH,
        SqlState::CANNOT_COERCE,
    ];
    code_of(error).is_some_and(|code| CODES.contains(code))
}

pub(crate) fn ran_out_of_time(error: &anyhow::Error) -> bool {
    code_of(error) == Some(&SqlState::QUERY_CANCELED)
}

/// Whether `freshet migrate` would fix it.
pub(crate) fn is_out_of_date(error: &anyhow::Error) -> bool {
    error.root_cause().to_string() == OUT_OF_DATE
}
