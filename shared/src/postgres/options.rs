//! What each option of a connection string means to freshet. Frameworks keep their own options in
//! `DATABASE_URL`, beside libpq's. Pure.

use crate::postgres_text::unquote_name;

/// These only tune another program's pool or driver. freshet always reads UTF-8.
const OF_OTHER_PROGRAMS: &str = "
    connection_limit pool_timeout pgbouncer socket_timeout statement_cache_size
    max_connection_lifetime max_idle_connection_lifetime
    pool timeout checkout_timeout idle_timeout reaping_frequency prepared_statements statement_limit
    advisory_locks min_messages reconnect max_connections min_connections max_age
    encoding client_encoding charset serverversion supa
    conn_max_age conn_health_checks atomic_requests disable_server_side_cursors
    pool_size max_overflow pool_recycle pool_pre_ping prepared_statement_cache_size prepare_threshold
    async_fallback queue_target queue_interval
    preparethreshold preparedstatementcachequeries preparedstatementcachesizemib preferquerymode
    rewritebatchedinserts defaultrowfetchsize sockettimeout logintimeout tcpkeepalive stringtype
    assumeminserverversion autosave loggerlevel useunicode characterencoding servertimezone
    pool_max_conns pool_min_conns pool_max_conn_lifetime pool_max_conn_idle_time
    pool_health_check_period default_query_exec_mode statement_cache_capacity
    statement_timeout query_timeout idle_in_transaction_session_timeout uselibpqcompat timezone
    fallback_application_name sslcompression sslsni krbsrvname gsslib";

/// How freshet takes one option.
#[derive(Debug, PartialEq)]
pub(super) enum Meaning {
    /// The driver gets it, and refuses it if it is unknown.
    ForDriver,
    /// The driver gets it under this name.
    Renamed(&'static str),
    /// It decides how TLS is used, and is kept under this name.
    Tls(&'static str),
    /// Tables are looked for in these schemas.
    Schemas(Vec<String>),
    Ignored,
}

pub(super) fn meaning_of(name: &str, value: &str) -> Result<Meaning, &'static str> {
    Ok(match name {
        "sslmode" => Meaning::Tls("sslmode"),
        "sslrootcert" => Meaning::Tls("sslrootcert"),
        "sslcert" => Meaning::Tls("sslcert"),
        "sslkey" => Meaning::Tls("sslkey"),
        "ssl" => Meaning::Tls("ssl"),
        "sslaccept" => Meaning::Tls("sslaccept"),
        "sslfactory" => Meaning::Tls("sslfactory"),
        "schema" | "currentSchema" | "schema_search_path" | "search_path" if value.is_empty() => {
            Meaning::Ignored
        }
        // Prisma takes the name as it is spelled.
        "schema" => Meaning::Schemas(vec![value.to_owned()]),
        "currentSchema" | "schema_search_path" | "search_path" => {
            Meaning::Schemas(value.split(',').map(schema_name).collect())
        }
        "gssencmode" | "gssEncMode" if value == "require" => {
            return Err("gssencmode=require asks for Kerberos, which freshet lacks; use sslmode");
        }
        "gssencmode" | "gssEncMode" => Meaning::Ignored,
        "targetServerType" if ["primary", "master", "preferPrimary"].contains(&value) => {
            Meaning::Renamed("target_session_attrs")
        }
        "targetServerType" if value == "any" => Meaning::Ignored,
        "ApplicationName" => Meaning::Renamed("application_name"),
        "connectTimeout" => Meaning::Renamed("connect_timeout"),
        "channelBinding" => Meaning::Renamed("channel_binding"),
        "keepalives_count" => Meaning::Renamed("keepalives_retries"),
        "username" => Meaning::Renamed("user"),
        _ if is_of_another_program(name) => Meaning::Ignored,
        _ => Meaning::ForDriver,
    })
}

/// The value as the driver spells it, for an option that it gets under `name`.
pub(super) fn driver_value<'a>(name: &str, value: &'a str) -> &'a str {
    match (name, value) {
        ("target_session_attrs", "primary" | "master" | "preferPrimary") => "read-write",
        _ => value,
    }
}

fn is_of_another_program(name: &str) -> bool {
    let mut known = OF_OTHER_PROGRAMS.split_whitespace();
    known.any(|each| each.eq_ignore_ascii_case(name))
}

/// As `search_path` reads it: in lower case, unless it is in quotes.
fn schema_name(written: &str) -> String {
    unquote_name(written.trim())
}
