//! Turns a connection string, as libpq users write it, into a pool of checked connections.

use std::time::Duration;

use anyhow::{Context, Result};
use deadpool_postgres::{Manager, ManagerConfig, Pool, PoolError, QueueMode, RecyclingMethod, Runtime};
use percent_encoding::percent_decode_str;
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::Session;
use crate::tls::{self, Verification};
use crate::usage;
use crate::variables::Variables;

pub struct Database {
    pool: Pool,
    variable: &'static str,
}

impl Database {
    pub fn new(variables: &Variables, variable: &'static str) -> Result<Self> {
        let address = Address::parse(variables.require(variable, "postgres://user:password@host/database")?);
        let mut config: tokio_postgres::Config = address.rest.parse().map_err(|error| {
            let cause = anyhow::Error::new::<tokio_postgres::Error>(error);
            usage!("{variable} cannot be read ({cause:#}); write it like postgres://user:password@host/database")
        })?;

        let authority = address.root_certificate.as_deref().or(variables.get("DATABASE_CA_CERT"));
        let roots = || tls::roots("sslrootcert or DATABASE_CA_CERT", authority.filter(|named| *named != "system"));
        let default_mode = if authority == Some("system") { "verify-full" } else { "prefer" };
        let (mode, verification) = match address.mode.as_deref().unwrap_or(default_mode) {
            "disable" => (SslMode::Disable, Verification::Partial(None)),
            "allow" | "prefer" => (SslMode::Prefer, Verification::Partial(None)),
            "require" if authority.is_none() => (SslMode::Require, Verification::Partial(None)),
            "require" | "verify-ca" => (SslMode::Require, Verification::Partial(Some(roots()?))),
            "verify-full" => (SslMode::Require, Verification::Full(roots()?)),
            other => {
                return Err(usage!(
                    "{variable} has sslmode={other}; use disable, prefer, require, verify-ca or verify-full"
                ));
            }
        };
        config.ssl_mode(mode).keepalives_idle(Duration::from_secs(60));
        if config.get_application_name().is_none() {
            config.application_name("freshet");
        }
        if config.get_password().is_none()
            && let Some(password) = variables.get("PGPASSWORD")
        {
            config.password(password);
        }

        // A connection may have died while the function was frozen, so each is tried before it is reused.
        let manager_config = ManagerConfig { recycling_method: RecyclingMethod::Verified };
        let manager =
            Manager::from_config(config, MakeRustlsConnect::new(tls::client_config(verification)?), manager_config);
        // The number of workers bounds the connections. A tight pool would deadlock those that hold two.
        let pool = Pool::builder(manager)
            .max_size(1000)
            // The connection used last has the server's caches warm.
            .queue_mode(QueueMode::Lifo)
            .runtime(Runtime::Tokio1)
            .create_timeout(Some(Duration::from_secs(10)))
            .recycle_timeout(Some(Duration::from_secs(3)))
            .build()?;
        Ok(Self { pool, variable })
    }

    pub async fn session(&self) -> Result<Session> {
        let connection = self.pool.get().await.map_err(|error| match error {
            PoolError::Backend(error) => anyhow::Error::from(error),
            other => other.into(),
        });
        Ok(Session::new(connection.with_context(|| format!("cannot connect to Postgres; check {}", self.variable))?))
    }
}

/// A connection string with the two options taken out that the driver would refuse.
#[derive(Debug, Default, PartialEq)]
struct Address {
    rest: String,
    mode: Option<String>,
    root_certificate: Option<String>,
}

impl Address {
    fn parse(text: &str) -> Self {
        let is_url = text.starts_with("postgres://") || text.starts_with("postgresql://");
        let (base, options) = if is_url { text.split_once('?').unwrap_or((text, "")) } else { ("", text) };
        let separator = if is_url { '&' } else { ' ' };
        let (mut address, mut kept, mut quoted) = (Address::default(), Vec::new(), false);
        let is_end = |character: char| {
            quoted ^= !is_url && character == '\'';
            character == separator && !quoted
        };
        let value = |raw: &str| {
            Some(if is_url {
                percent_decode_str(raw).decode_utf8_lossy().into()
            } else {
                raw.trim_matches('\'').into()
            })
        };
        for option in options.split(is_end).filter(|option| !option.is_empty()) {
            match option.split_once('=') {
                Some(("sslmode", raw)) => address.mode = value(raw),
                Some(("sslrootcert", raw)) => address.root_certificate = value(raw),
                _ => kept.push(option),
            }
        }
        let question_mark = if is_url && !kept.is_empty() { "?" } else { "" };
        address.rest = format!("{base}{question_mark}{}", kept.join(&separator.to_string()));
        address
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_give_up_their_tls_options() {
        for (text, rest) in [
            ("postgres://u@h/d?sslmode=verify-full&port=1&sslrootcert=%2Fa%20b.pem", "postgres://u@h/d?port=1"),
            ("host=h sslmode=verify-full password='x y' sslrootcert='/a b.pem'", "host=h password='x y'"),
        ] {
            let expected = Address {
                rest: rest.into(),
                mode: Some("verify-full".into()),
                root_certificate: Some("/a b.pem".into()),
            };
            assert_eq!(Address::parse(text), expected);
        }
    }
}
