//! Postgres, with no session state and no named statements, so that a transaction pooler can stand in between.

mod connect;
pub mod migrate;
mod session;

use std::sync::Arc;

use anyhow::Result;

pub use self::connect::Database;
pub use self::session::{Json, Param, Row, Session, Transaction};
use crate::runtime::{Call, Services};

pub fn quote_name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// For statements that take no parameters, such as a trigger's definition.
pub fn quote_text(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

impl Services {
    pub fn database(&self) -> Result<Arc<Database>> {
        self.keep(|| Database::new(&self.variables, "DATABASE_URL"))
    }

    pub async fn session(&self) -> Result<Session> {
        self.database()?.session().await
    }
}

impl Call {
    pub async fn begin(&self) -> Result<Transaction> {
        self.session().await?.begin(self.time_left()).await
    }
}
