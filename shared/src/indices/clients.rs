//! The clients that reading an index's rows, and writing its documents, take. It sends no request
//! of its own.

use std::sync::Arc;

use anyhow::Result;

use crate::document::{CompiledRules, Pin};
use crate::postgres::Postgres;
use crate::refused;
use crate::runtime::Delivery;
use crate::search::Engine;
use crate::settings::{Collection, Settings};
use crate::source::Reader;
use crate::store;
use crate::store::indices::Index;
use crate::terms::MatcherCache;

/// For code that touches Postgres and the search engine, and no queue.
#[non_exhaustive]
pub struct IndexClients<'a> {
    /// It also carries the deadline.
    pub postgres: Postgres,
    /// The search engine.
    pub engine: Arc<Engine>,
    /// Those of every collection.
    pub settings: &'a Settings,
}

impl<'a> IndexClients<'a> {
    /// Fails if either service's variable is unset. It connects to nothing yet.
    pub fn of(delivery: &'a Delivery) -> Result<Self> {
        Ok(Self {
            postgres: delivery.postgres()?,
            engine: delivery.engine()?,
            settings: &delivery.settings,
        })
    }
}

/// Opens readers with the rules that an index has pinned. It touches only Postgres.
pub struct Readers<'a> {
    postgres: Postgres,
    settings: &'a Settings,
    matchers: &'a MatcherCache,
}

impl<'a> Readers<'a> {
    /// It connects to nothing yet.
    pub fn of(delivery: &'a Delivery) -> Result<Self> {
        Ok(Self {
            postgres: delivery.postgres()?,
            settings: &delivery.settings,
            matchers: delivery.matchers(),
        })
    }

    /// A reader of the index's own table, with its own rules.
    pub async fn of_index(&self, collection: &Collection, index: &Index) -> Result<Reader> {
        self.with_pin(collection, index, index.pin.as_ref()).await
    }

    /// A reader for the index under other rules than its own.
    pub async fn with_pin(
        &self,
        collection: &Collection,
        index: &Index,
        pin: Option<&Pin>,
    ) -> Result<Reader> {
        self.try_with_pin(collection, index, pin)
            .await?
            .ok_or_else(|| {
                refused!(
                    "the table that {} was built from has been dropped; run `freshet refresh {}`",
                    index.name,
                    collection.name
                )
            })
    }

    /// `None` if the index's table is gone, or freshet did not make the index.
    pub async fn try_with_pin(
        &self,
        collection: &Collection,
        index: &Index,
        pin: Option<&Pin>,
    ) -> Result<Option<Reader>> {
        index.require_alias_of(collection)?;
        let (Some(table), Some(pin)) = (index.table, pin) else {
            return Ok(None);
        };
        let rules = self.compile(pin).await?;
        let mut reader = self.of_table(collection, table, rules).await?;
        if let Some(reader) = &mut reader {
            super::vectors::use_model_of(reader, index).await?;
        }
        Ok(reader)
    }

    /// A reader of the table with this OID. `None` if that is gone.
    pub async fn of_table(
        &self,
        collection: &Collection,
        table: u32,
        rules: CompiledRules,
    ) -> Result<Option<Reader>> {
        Reader::of_table(&self.postgres, self.settings, collection, table, rules).await
    }

    /// A process loads and compiles each terms list only once.
    pub async fn compile(&self, pin: &Pin) -> Result<CompiledRules> {
        let load_list =
            async { store::rules::term_list(&self.postgres.session().await?, &pin.terms).await };
        let matcher = self.matchers.get(&pin.terms, load_list).await?;
        Ok(CompiledRules {
            matcher: Some(matcher),
            fingerprints: pin.fingerprints.clone(),
        })
    }
}
