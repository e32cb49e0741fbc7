//! The Postgres client. It keeps no session state and no named statements, so that a transaction
//! pooler can stand in between. Of freshet's tables it touches only those of `migrate`.

mod address;
mod client;
pub(crate) mod connect;
mod copies;
mod error;
mod guard;
mod locks;
pub mod migrate;
mod options;
mod params;
pub(crate) mod readiness;
pub mod removal;
mod session;
pub(crate) mod source_session;
mod transaction;

pub use tokio_postgres::Row;
pub use tokio_postgres::types::Json;

pub use self::client::Postgres;
pub use self::connect::Database;
pub(crate) use self::error::{code_of, is_out_of_date, names_what_is_missing, ran_out_of_time};
pub use self::error::{is_locked, is_wrong_statement, may_come_from_a_row};
pub(crate) use self::locks::LockRetry;
pub use self::params::Param;
pub use self::session::Session;
pub use self::transaction::Transaction;

pub use crate::postgres_text::{quote_name, quote_text};
