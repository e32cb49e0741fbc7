//! Turns a connection string, as libpq users write it, into a pool of checked connections. It
//! touches only Postgres.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use deadpool_postgres::{
    Manager, ManagerConfig, Pool, PoolError, QueueMode, RecyclingMethod, Runtime,
};
use rustls::ClientConfig;
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::address::{Address, TLS_OPTIONS};
use super::{Session, quote_name};
use crate::tls::{self, Verification};
use crate::usage;
use crate::variables::Variables;

/// A pool of connections to one database. Clones share it.
#[derive(Clone)]
pub struct Database {
    pool: Pool,
    variable: &'static str,
    tls: MakeRustlsConnect,
    schemas: Arc<[String]>,
}

/// Closes the pool's free connections that were last taken longer ago than `age`.
pub fn close_idle_connections(database: &Database, age: Duration) {
    database.pool.retain(|_, usage| usage.last_used() < age);
}

/// The user and the password replace those of the URL, since they rotate. The rest only fills in
/// what the URL leaves out, since that may name a proxy or a tunnel.
fn complete(config: &mut tokio_postgres::Config, variables: &Variables) -> Result<()> {
    if let Some(user) = variables.get("FRESHET_DATABASE_USER") {
        config.user(user);
    }
    // As it is, with any spaces at its ends.
    if let Some(password) = variables
        .0
        .get("FRESHET_DATABASE_PASSWORD")
        .filter(|text| !text.is_empty())
    {
        config.password(password);
    }
    if let Some(name) = variables
        .get("FRESHET_DATABASE_NAME")
        .filter(|_| config.get_dbname().is_none())
    {
        config.dbname(name);
    }
    let Some(host) = variables
        .get("FRESHET_DATABASE_HOST")
        .filter(|_| config.get_hosts().is_empty())
    else {
        return Ok(());
    };
    config.host(host);
    if let Some(port) = variables
        .get("FRESHET_DATABASE_PORT")
        .filter(|_| config.get_ports().is_empty())
    {
        config.port(
            port.parse().map_err(|_| {
                usage!("FRESHET_DATABASE_PORT is {port:?}; use a number up to 65535")
            })?,
        );
    }
    Ok(())
}

impl Database {
    /// Reads the connection string in `variable`. It connects to nothing yet.
    pub fn new(variables: &Variables, variable: &'static str) -> Result<Self> {
        let example = "postgres://user:password@host/database";
        let unreadable =
            |cause: &str| usage!("{variable} cannot be read ({cause}); write it like {example}");
        let address = Address::parse(variables.require(variable, example)?).map_err(unreadable)?;
        let parsed = address.rest.parse::<tokio_postgres::Config>();
        let mut config =
            parsed.map_err(|error| unreadable(&format!("{:#}", anyhow::Error::new(error))))?;
        let (mode, tls_config) = tls_settings(&address, variables, variable)?;
        let tls = MakeRustlsConnect::new(tls_config);
        config
            .ssl_mode(mode)
            .keepalives_idle(Duration::from_secs(60));
        if config.get_application_name().is_none() {
            config.application_name("freshet");
        }
        if variable == "DATABASE_URL" {
            complete(&mut config, variables)?;
        }
        if config.get_password().is_none()
            && let Some(password) = variables.get("PGPASSWORD")
        {
            config.password(password);
        }

        // A connection may have died while the function was frozen, so each is tried before it is
        // reused.
        let manager_config = ManagerConfig {
            recycling_method: RecyclingMethod::Verified,
        };
        let manager = Manager::from_config(config, tls.clone(), manager_config);
        // The number of workers bounds the connections. A tight pool would deadlock those that hold
        // two.
        let pool = Pool::builder(manager)
            .max_size(1000)
            // The connection used last has the server's caches warm.
            .queue_mode(QueueMode::Lifo)
            .runtime(Runtime::Tokio1)
            .create_timeout(Some(Duration::from_secs(10)))
            .recycle_timeout(Some(Duration::from_secs(3)))
            .build()?;
        Ok(Self {
            pool,
            variable,
            tls,
            schemas: address.schemas.into(),
        })
    }

    /// Those that the connection string names. Tables are then looked for only there.
    pub(super) fn schemas(&self) -> &[String] {
        &self.schemas
    }

    /// A command for each transaction, since a pooler takes no setting for the session. It keeps
    /// `public`, where extensions usually have their functions and operators.
    pub(super) fn search_path_sql(&self) -> String {
        if self.schemas.is_empty() {
            return String::new();
        }
        let names = Vec::from_iter(self.schemas.iter().map(|name| quote_name(name)));
        format!("; SET LOCAL search_path = {}, public", names.join(", "))
    }

    /// A session with no time limit, which waits for locks. Jobs get theirs from `Postgres`.
    pub async fn session(&self) -> Result<Session> {
        let connection = Box::pin(self.pool.get())
            .await
            .map_err(|error| match error {
                PoolError::Backend(error) => anyhow::Error::from(error),
                other => other.into(),
            });
        let connection = connection
            .with_context(|| format!("cannot connect to Postgres; check {}", self.variable))?;
        Ok(Session::new(connection, self.clone()))
    }

    /// Asks the server to cancel the statement that runs on `client`.
    pub(super) async fn cancel(&self, client: &tokio_postgres::Client) -> Result<()> {
        Ok(client.cancel_token().cancel_query(self.tls.clone()).await?)
    }
}

/// The mode for the driver, and the checks that go with it.
fn tls_settings(
    address: &Address,
    variables: &Variables,
    variable: &str,
) -> Result<(SslMode, ClientConfig)> {
    let option = |name: &str| {
        let in_address = address
            .tls
            .get(name)
            .map(String::as_str)
            .filter(|value| !value.is_empty());
        let default = TLS_OPTIONS.iter().find(|(option, _)| *option == name);
        in_address.or_else(|| variables.get(default?.1))
    };
    let authority = match address.tls.get("sslrootcert") {
        Some(_) => option("sslrootcert"),
        None => variables.get("DATABASE_CA_CERT").or(option("sslrootcert")),
    };
    let roots = || {
        tls::roots(
            "sslrootcert or DATABASE_CA_CERT",
            authority.filter(|named| *named != "system"),
        )
    };
    let default_mode = if authority == Some("system") {
        "verify-full"
    } else {
        "prefer"
    };
    let (mode, verification) = match option("sslmode").unwrap_or(default_mode) {
        "disable" => (SslMode::Disable, Verification::Partial(None)),
        "allow" | "prefer" => (SslMode::Prefer, Verification::Partial(None)),
        "no-verify" => (SslMode::Require, Verification::Partial(None)),
        "require" if authority.is_none() => (SslMode::Require, Verification::Partial(None)),
        "require" | "verify-ca" => (SslMode::Require, Verification::Partial(Some(roots()?))),
        "verify-full" => (SslMode::Require, Verification::Full(roots()?)),
        other => {
            return Err(usage!(
                "{variable} or PGSSLMODE has sslmode={other}; \
                 use disable, prefer, require, verify-ca or verify-full"
            ));
        }
    };
    let mut config = tls::client_config(verification)?;
    match (option("sslcert"), option("sslkey")) {
        (None, None) => {}
        (Some(certificate), Some(key)) => tls::log_in_with(&mut config, certificate, key)?,
        _ => {
            return Err(usage!(
                "{variable} has only one of sslcert and sslkey; give both, or neither"
            ));
        }
    }
    Ok((mode, config))
}
