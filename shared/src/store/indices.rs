//! `freshet.indices`: every index of every collection, and the part that it plays.

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::runs::Run;
use crate::alias_link::AliasLink;
use crate::document::Pin;
use crate::postgres::{Json, Param, Session};
use crate::refused;

pub(crate) const TABLE: &str = "freshet.indices";

/// The part that an index plays. It takes changes until it is `Retired`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum IndexState {
    /// A refresh is loading or checking it.
    Building,
    /// Complete, and not yet behind the aliases.
    Held,
    /// Behind the aliases.
    Live,
    /// Kept for `rollback`.
    Former,
    /// To be deleted, if freshet made it.
    Retired,
    /// Deleted, or let go of.
    Gone,
}

/// One row of the table. The field names are those of its columns.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Index {
    /// What stamps, runs and refusals know it by.
    pub id: i64,
    /// Its name in the search engine.
    pub name: String,
    /// As it was when the row was read.
    pub state: IndexState,
    /// The OID of the table that it is built from.
    #[serde(skip_serializing)]
    pub table: Option<u32>,
    /// The rules that its documents are built with. Only an index that freshet made has them.
    #[serde(skip_serializing)]
    pub pin: Option<Pin>,
    /// Set only for an index that freshet did not make: how the aliases pointed at it.
    #[serde(skip_serializing)]
    pub foreign_aliases: Option<Vec<AliasLink>>,
    /// The signature of the `BuildInputs` that every document is known to follow.
    #[serde(skip_serializing)]
    pub applied: Option<String>,
    /// When its refresh began, or when it was found.
    pub created_at: DateTime<Utc>,
}

/// An index that a refresh is about to build.
pub struct NewIndex<'a> {
    /// The collection's name.
    pub collection: &'a str,
    /// The name that it will have in the search engine.
    pub name: &'a str,
    /// The OID of the table to build it from.
    pub table: u32,
    /// The rules to build it with.
    pub pin: &'a Pin,
    /// See `Index::applied`.
    pub applied: &'a str,
}

/// `rest` follows `WHERE`.
pub(crate) async fn select(
    session: &Session,
    rest: &str,
    params: &[&dyn Param],
) -> Result<Vec<Index>> {
    let sql = format!(
        "SELECT to_jsonb(i) || jsonb_build_object('table', source::oid::int8)
         FROM freshet.indices i WHERE {rest}"
    );
    let indices = session.column(&sql, params).await?;
    Ok(indices.into_iter().map(|Json(index)| index).collect())
}

/// Those of `names` that no index of this database has or ever had.
pub async fn unrecorded_names(session: &Session, names: &[String]) -> Result<Vec<String>> {
    let sql = "SELECT unnest($1) EXCEPT SELECT name FROM freshet.indices ORDER BY 1";
    session.column(sql, &[&names]).await
}

/// Finding indices.
impl Index {
    /// Every index that takes changes, the live one first.
    pub async fn targets(session: &Session, collection: &str) -> Result<Vec<Index>> {
        let rest = "
            collection = $1 AND state <> 'gone' AND state <> 'retired'
            ORDER BY state <> 'live', id";
        select(session, rest, &[&collection]).await
    }

    /// The targets and the retired ones, the oldest first.
    pub async fn all(session: &Session, collection: &str) -> Result<Vec<Index>> {
        select(
            session,
            "collection = $1 AND state <> 'gone' ORDER BY id",
            &[&collection],
        )
        .await
    }

    /// The first target in this state.
    pub async fn in_state(
        session: &Session,
        collection: &str,
        state: IndexState,
    ) -> Result<Option<Index>> {
        let targets = Self::targets(session, collection).await?;
        Ok(targets.into_iter().find(|index| index.state == state))
    }

    /// The live index, which must be one that freshet made.
    pub async fn live(session: &Session, collection: &str) -> Result<Index> {
        match Self::in_state(session, collection, IndexState::Live).await? {
            Some(index) if index.pin.is_some() => Ok(index),
            _ => Err(refused!(
                "{collection} has no live index that freshet made; \
                 run `freshet refresh {collection}`"
            )),
        }
    }

    /// The index that the run works on, unless that has been retired.
    pub async fn of_run(session: &Session, run: &Run) -> Result<Index> {
        let mut found = select(
            session,
            "id = $1 AND state NOT IN ('retired', 'gone')",
            &[&run.index_id],
        )
        .await?;
        found
            .pop()
            .ok_or_else(|| refused!("its index has been replaced; start it again"))
    }

    pub(crate) async fn is_still_building(&self, session: &Session) -> Result<bool> {
        let found = select(session, "id = $1 AND state = 'building'", &[&self.id]).await?;
        Ok(!found.is_empty())
    }
}

/// Adding indices, and moving them from state to state. None of these touches the search engine.
impl Index {
    /// Returns its id.
    pub async fn add_building(session: &Session, new: NewIndex<'_>) -> Result<i64> {
        let sql = "
            INSERT INTO freshet.indices (collection, name, state, source, pin, applied)
            VALUES ($1, $2, 'building', $3::regclass, $4, $5) RETURNING id";
        session
            .value(
                sql,
                &[
                    &new.collection,
                    &new.name,
                    &new.table,
                    &Json(new.pin),
                    &new.applied,
                ],
            )
            .await
    }

    /// Adds, as held, an index that freshet did not make. Returns its id.
    pub async fn add_foreign(
        session: &Session,
        collection: &str,
        name: &str,
        links: &[AliasLink],
    ) -> Result<i64> {
        let sql = "
            INSERT INTO freshet.indices (collection, name, state, foreign_aliases)
            VALUES ($1, $2, 'held', $3) RETURNING id";
        session
            .value(sql, &[&collection, &name, &Json(links)])
            .await
    }

    /// Returns whether the live index has this name, and so has taken the links.
    pub async fn set_links_of_live(
        session: &Session,
        collection: &str,
        name: &str,
        links: &[AliasLink],
    ) -> Result<bool> {
        let sql = "
            UPDATE freshet.indices SET foreign_aliases = $3
            WHERE collection = $1 AND name = $2 AND state = 'live'";
        Ok(session
            .execute(sql, &[&collection, &name, &Json(links)])
            .await?
            > 0)
    }

    /// The live index becomes the former, and the former is retired. It is safe to repeat.
    pub async fn make_live(session: &Session, collection: &str, id: i64) -> Result<()> {
        let sql = "
            UPDATE freshet.indices
            SET state = CASE WHEN id = $2 THEN 'live'
                WHEN state = 'live' THEN 'former' ELSE 'retired' END
            WHERE collection = $1 AND (id = $2 OR state IN ('live', 'former'))
                AND NOT EXISTS (SELECT FROM freshet.indices WHERE id = $2 AND state = 'live')";
        session.run(sql, &[&collection, &id]).await
    }

    /// Does nothing unless it is being built.
    pub async fn hold(&self, session: &Session) -> Result<()> {
        let sql = "UPDATE freshet.indices SET state = 'held' WHERE id = $1 AND state = 'building'";
        session.run(sql, &[&self.id]).await
    }

    /// From any state but `Gone`.
    pub async fn retire(&self, session: &Session) -> Result<()> {
        let sql = "UPDATE freshet.indices SET state = 'retired' WHERE id = $1 AND state <> 'gone'";
        session.run(sql, &[&self.id]).await
    }

    /// Retires the collection's held indices, and returns their ids.
    pub async fn retire_held(session: &Session, collection: &str) -> Result<Vec<i64>> {
        let sql = "
            UPDATE freshet.indices SET state = 'retired'
            WHERE collection = $1 AND state = 'held' RETURNING id";
        session.column(sql, &[&collection]).await
    }

    pub(crate) async fn retire_if_building(session: &Session, id: i64) -> Result<()> {
        let sql = "
            UPDATE freshet.indices SET state = 'retired' WHERE id = $1 AND state = 'building'";
        session.run(sql, &[&id]).await
    }

    /// Call it in the transaction that deletes its stamps and other records.
    pub async fn mark_gone(&self, session: &Session) -> Result<()> {
        session
            .run(
                "UPDATE freshet.indices SET state = 'gone' WHERE id = $1",
                &[&self.id],
            )
            .await
    }

    /// From now on its documents come from the table or view with this OID.
    pub async fn set_table(&self, session: &Session, table: u32) -> Result<()> {
        let sql = "UPDATE freshet.indices SET source = $2::regclass WHERE id = $1";
        session.run(sql, &[&self.id, &table]).await
    }

    /// Every later write uses these rules, and the documents are no longer known to follow any.
    pub async fn set_pin(&self, session: &Session, pin: &Pin) -> Result<()> {
        let sql = "UPDATE freshet.indices SET pin = $2, applied = NULL WHERE id = $1";
        session.run(sql, &[&self.id, &Json(pin)]).await
    }

    /// Records that every document follows `signature`, unless a newer run has pinned other rules.
    pub async fn set_applied(&self, session: &Session, signature: &str, pin: &Pin) -> Result<()> {
        let sql = "UPDATE freshet.indices SET applied = $2 WHERE id = $1 AND pin = $3";
        session.run(sql, &[&self.id, &signature, &Json(pin)]).await
    }
}
