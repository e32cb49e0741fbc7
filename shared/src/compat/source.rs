//! Released paths of `source`.

use anyhow::Result;

use crate::document::CompiledRules;
use crate::key::KeySpec;
use crate::postgres::{Session, Transaction};
use crate::runtime::Delivery;
use crate::settings::Collection;
use crate::source::{
    BuiltDocument, Column, ModerationTable, ReadCursor, Reader, SourceQuery, flag_sql,
};
use crate::store::decisions::Aspect;

#[deprecated(note = "use `SourceQuery`")]
pub type Source = SourceQuery;
#[deprecated(note = "use `key::KeySpec`")]
pub type Key = KeySpec;
#[deprecated(note = "use `BuiltDocument`")]
pub type Entry = BuiltDocument;
#[deprecated(note = "use `ReadCursor`")]
pub type Selection<'a> = ReadCursor<'a>;

#[deprecated(note = "use `SourceQuery::is_marked_sql`")]
pub async fn moderation_flag(
    session: &Session,
    collection: &Collection,
    identifier: &KeySpec,
    aspect: &str,
) -> Result<String> {
    let aspect = Aspect::named(aspect);
    let host = ModerationTable::find(session, collection, aspect).await?;
    Ok(flag_sql(collection, host.as_ref(), identifier, aspect))
}

#[doc(hidden)]
impl Column {
    #[deprecated(note = "use `suggested_cast`")]
    pub fn mending_cast(&self) -> Option<String> {
        self.suggested_cast()
    }
}

#[doc(hidden)]
impl Reader {
    #[deprecated(note = "use `of_table`")]
    pub async fn open(
        delivery: &Delivery,
        collection: &Collection,
        oid: u32,
        rules: CompiledRules,
    ) -> Result<Option<Reader>> {
        Self::of_table(
            &delivery.postgres()?,
            &delivery.settings,
            collection,
            oid,
            rules,
        )
        .await
    }

    #[deprecated(note = "drop it instead")]
    pub async fn close(self) -> Result<()> {
        self.transaction.commit().await
    }

    #[deprecated(note = "use `find_by_keys` and `find_by_identifiers`")]
    pub async fn works(
        &self,
        keys: &[String],
        identifiers: &[String],
    ) -> Result<Vec<(String, String)>> {
        let mut found = self.find_by_keys(keys).await?;
        found.extend(self.find_by_identifiers(identifiers).await?);
        Ok(found
            .into_iter()
            .map(|row| (row.key, row.identifier))
            .collect())
    }
}

#[doc(hidden)]
impl Transaction {
    #[deprecated(note = "use `Capture::silence`")]
    pub async fn silence_triggers(&self, collection: &str) -> Result<()> {
        crate::capture::silence(self, collection).await
    }
}
