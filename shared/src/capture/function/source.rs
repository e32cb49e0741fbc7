//! The PL/pgSQL of a table's own trigger function. Pure.
//!
//! A function tries up to three ways to read the written rows:
//!
//! 1. A query for exactly one row, which most statements write.
//! 2. A query for up to a thousand.
//! 3. The same query, written and planned anew. That is for more rows, whose plan should not be
//!    kept, and for a table whose columns have changed since the function was made.
//!
//! Whatever can fail runs inside an exception block. A block that writes uses up a transaction id,
//! and over 64 of those in one transaction slow the whole server. So for up to a thousand rows, the
//! insert comes after the block.

use super::queries::{IS_SHOWN, Operation, Queries, Queue};
use crate::postgres::quote_text;
use crate::store::missed_writes;

/// What a trigger fires once for.
#[derive(Clone, Copy)]
pub(super) enum Level {
    Statement,
    Row,
}

const VARIABLES: &str = "
    source regclass;
    keys text[];
    identifiers text[];
    purge boolean;
    has_task boolean;
    is_shown boolean;
    batches jsonb;
    settings jsonb;
    failure text;";

const SETTINGS_FOR_MANY_ROWS: &str =
    r#"{"jit": "off", "work_mem": "64MB", "enable_mergejoin": "off"}"#;

impl Level {
    /// What stands before a query, so that it sees `old_rows` and `new_rows`.
    fn written_rows(self) -> &'static str {
        match self {
            Self::Statement => "",
            Self::Row => "WITH old_rows AS (SELECT OLD.*), new_rows AS (SELECT NEW.*) ",
        }
    }
}

pub(super) fn body(queries: &Queries, operations: &[Operation], level: Level) -> String {
    let mut statements = String::new();
    for operation in operations {
        let steps = one_row(queries, *operation, level) + &any_rows(queries, *operation, level);
        statements += &match operations {
            [_] => steps,
            _ => format!("\nIF TG_OP = '{}' THEN{steps}\nEND IF;", operation.name()),
        };
    }
    let ending = insert_or_record_failure(queries);
    format!("\n#variable_conflict use_column\nDECLARE{VARIABLES}\nBEGIN{statements}{ending}\nEND\n")
}

/// It returns from the function, unless the statement was not so simple.
fn one_row(queries: &Queries, operation: Operation, level: Level) -> String {
    let Queries {
        is_heard,
        check_when_planned,
        ..
    } = queries;
    let Queue { table, columns, .. } = &queries.queue;
    let query = &queries.of(operation).one_row;
    let values = Vec::from_iter(query.selected.iter().map(|each| each.sql.as_str())).join(", ");
    let variables = Vec::from_iter(query.selected.iter().map(|each| each.variable));
    let unless_shown = if variables.contains(&IS_SHOWN) {
        format!("\n        IF NOT {IS_SHOWN} THEN RETURN NULL; END IF;")
    } else {
        String::new()
    };
    let rows = match operation {
        Operation::Insert => "new_rows n",
        Operation::Update => "old_rows o, new_rows n",
        Operation::Delete => "old_rows o",
    };
    // Without the limit, a plan that was first made for many rows would be compiled on each call.
    format!(
        "
    <<one_row>> BEGIN
        BEGIN
            {}SELECT {values} INTO STRICT {} FROM {rows}
            WHERE {is_heard} AND {check_when_planned}
                AND (has_table_privilege('{table}'::regclass, 'INSERT') AND {} OR freshet.give_up())
                AND (current_setting('lock_timeout') = '0' OR freshet.lock_for_insert('{table}'))
            LIMIT 2;
        EXCEPTION
            WHEN no_data_found THEN RETURN NULL;
            WHEN OTHERS THEN EXIT one_row;
        END;{unless_shown}
        INSERT INTO {table} ({columns}) VALUES ({});
        RETURN NULL;
    END;",
        level.written_rows(),
        variables.join(", "),
        query.is_simple,
        query.values
    )
}

/// It sets `batches` for a few rows, inserts many itself, and sets `failure` if it can do neither.
fn any_rows(queries: &Queries, operation: Operation, level: Level) -> String {
    let Queries {
        is_heard,
        check_when_planned,
        write_query,
        ..
    } = queries;
    let Queue {
        table,
        columns,
        batch_values,
        ..
    } = &queries.queue;
    let with = level.written_rows();
    let rows = if operation == Operation::Delete {
        "old_rows"
    } else {
        "new_rows"
    };
    let source = queries.source.as_deref().unwrap_or("NULL");
    let planned = &queries.of(operation).any_rows;
    let new_query = format!("freshet.written_rows_sql(TG_LEVEL) || {write_query}");
    let insert_from = quote_text(&format!(
        "INSERT INTO {table} ({columns}) SELECT {batch_values} FROM (SELECT $3) written (source), ("
    ));
    // The insert of nothing meets whatever the real one would: a missing column, a policy, a lock.
    format!(
        "
    IF NOT ({is_heard}) THEN RETURN NULL; END IF;
    BEGIN
        source := {source};
        {} WHERE false;
        IF EXISTS ({with}SELECT FROM {rows} OFFSET 1000) THEN
            settings := freshet.swap_settings('{SETTINGS_FOR_MANY_ROWS}');
            EXECUTE {insert_from} || {new_query} || ') batch' USING OLD, NEW, source;
            PERFORM freshet.swap_settings(settings);
            RETURN NULL;
        END IF;
        BEGIN
            SELECT jsonb_agg(batch) INTO batches FROM ({with}{planned}) batch
            WHERE {check_when_planned};
        EXCEPTION WHEN OTHERS THEN
            EXECUTE 'SELECT jsonb_agg(batch) FROM (' || {new_query} || ') batch' INTO batches USING OLD, NEW;
        END;
        IF batches IS NOT NULL AND row_security_active('{table}'::regclass) THEN
            RAISE 'a policy on {table} applies to the owner of the triggers';
        END IF;
    EXCEPTION WHEN OTHERS THEN
        failure := SQLERRM;
    END;",
        insert_batches(&queries.queue)
    )
}

fn insert_batches(queue: &Queue) -> String {
    let Queue {
        table,
        columns,
        batch_columns,
        batch_values,
    } = queue;
    format!(
        "INSERT INTO {table} ({columns}) SELECT {batch_values}
        FROM (SELECT source) written (source), jsonb_to_recordset(batches) batch ({batch_columns})"
    )
}

fn insert_or_record_failure(queries: &Queries) -> String {
    format!(
        "
    IF failure IS NOT NULL THEN
        BEGIN
            INSERT INTO {} (collection, table_name, reason)
            VALUES ({}, TG_RELID::regclass::text, failure);
        EXCEPTION WHEN OTHERS THEN
            RAISE WARNING 'freshet missed a write to %: %', TG_TABLE_NAME, failure
                USING HINT = 'Run \"freshet doctor\", then \"freshet verify --repair\".';
        END;
    ELSIF batches IS NOT NULL THEN
        {};
    END IF;
    RETURN NULL;",
        missed_writes::TABLE,
        quote_text(&queries.collection),
        insert_batches(&queries.queue)
    )
}
