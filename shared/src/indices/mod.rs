//! The indices of a collection, and the ways to write them from the truth.

pub mod compare;
mod features;
pub mod ownership;
pub mod rules;
pub mod stamps;
mod write;

use std::time::SystemTime;

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

pub use self::features::store_features;
pub use self::write::{record_refusals, record_refusals_with, write_keys, write_keys_at};
use crate::document::Pin;
use crate::document::version::Version;
use crate::ledger::Run;
use crate::postgres::{Json, Param, Session};
use crate::refused;
use crate::runtime::Call;
use crate::search::AliasLink;
use crate::settings::Collection;
use crate::source::Reader;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum IndexState {
    Building,
    /// Complete, and not yet behind the aliases.
    Held,
    Live,
    /// Kept for `rollback`.
    Former,
    /// To be deleted, if freshet made it.
    Retired,
    Gone,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Index {
    pub id: i64,
    pub name: String,
    pub state: IndexState,
    /// The OID of the table that it is built from.
    #[serde(skip_serializing)]
    pub table: Option<u32>,
    #[serde(skip_serializing)]
    pub pin: Option<Pin>,
    /// Set only for an index that freshet did not make.
    #[serde(skip_serializing)]
    pub foreign_aliases: Option<Vec<AliasLink>>,
    #[serde(skip_serializing)]
    pub applied: Option<String>,
    pub created_at: DateTime<Utc>,
}

/// Writes go through an alias, because a write to a missing alias cannot create an index.
pub fn write_alias(index: &str) -> String {
    format!("{index}-write")
}

/// Take it before reading the targets, the rules and the rows that it will carry.
/// It is durable once `session` has committed, so take it outside any open transaction.
pub async fn take_version(session: &Session) -> Result<Version> {
    let expires_at = SystemTime::now() + Version::LIFETIME;
    Ok(Version::new(session.value("SELECT freshet.take_version()", &[]).await?, expires_at))
}

impl Index {
    /// `rest` follows `WHERE`.
    pub async fn select(session: &Session, rest: &str, params: &[&dyn Param]) -> Result<Vec<Index>> {
        let sql = format!(
            "SELECT to_jsonb(i) || jsonb_build_object('table', source::oid::int8) FROM freshet.indices i WHERE {rest}"
        );
        Ok(session.column(&sql, params).await?.into_iter().map(|Json(index)| index).collect())
    }

    /// Every index that takes changes, the live one first.
    pub async fn targets(session: &Session, collection: &str) -> Result<Vec<Index>> {
        Self::select(
            session,
            "collection = $1 AND state <> 'gone' AND state <> 'retired' ORDER BY state <> 'live', id",
            &[&collection],
        )
        .await
    }

    pub async fn in_state(session: &Session, collection: &str, state: IndexState) -> Result<Option<Index>> {
        Ok(Self::targets(session, collection).await?.into_iter().find(|index| index.state == state))
    }

    /// The live index, which must be one that freshet made.
    pub async fn live(session: &Session, collection: &str) -> Result<Index> {
        let live = Self::in_state(session, collection, IndexState::Live).await?.filter(|index| index.pin.is_some());
        live.ok_or_else(|| {
            refused!("{collection} has no live index that freshet made; run `freshet refresh {collection}`")
        })
    }

    pub async fn of_run(session: &Session, run: &Run) -> Result<Index> {
        let index =
            Self::select(session, "id = $1 AND state NOT IN ('retired', 'gone')", &[&run.index_id]).await?.pop();
        index.ok_or_else(|| refused!("its index has been replaced; start it again"))
    }

    pub fn write_alias(&self) -> String {
        write_alias(&self.name)
    }

    /// A reader of its table with these rules. `None` if the table is gone, or was never known.
    pub async fn try_reader(&self, call: &Call, collection: &Collection, pin: Option<&Pin>) -> Result<Option<Reader>> {
        self.require_alias_of(collection)?;
        let Some((table, pin)) = self.table.zip(pin) else { return Ok(None) };
        Reader::open(call, collection, table, rules::load(call, pin).await?).await
    }

    pub async fn reader(&self, call: &Call, collection: &Collection, pin: Option<&Pin>) -> Result<Reader> {
        self.try_reader(call, collection, pin).await?.ok_or_else(|| {
            refused!(
                "the table that {} was built from has been dropped; run `freshet refresh {}`",
                self.name,
                collection.name
            )
        })
    }
}
