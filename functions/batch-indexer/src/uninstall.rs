//! Finds and removes the triggers and indices of every collection that the database knows. It
//! touches Postgres and the search engine.

use anyhow::Result;
use freshet_shared::indices::ownership::{self, Owner};
use freshet_shared::indices::{Index, IndexClients, IndexState};
use freshet_shared::internal::capture::ChangeCapture;
use freshet_shared::ledger::Run;
use freshet_shared::refused;
use freshet_shared::store::collections;

use crate::aliases;

/// What freshet has made for its collections, outside its schema.
#[derive(Default)]
#[non_exhaustive]
pub struct Installed {
    /// Those of the database and those of the settings, each once.
    pub collections: Vec<String>,
    /// Each once.
    pub tables_with_triggers: Vec<String>,
    /// The indices that `remove` deletes.
    pub indices: Vec<String>,
    /// Those that the database knows, and that are or may be somebody else's.
    pub indices_left: Vec<String>,
    records: Vec<IndexRecord>,
}

struct IndexRecord {
    collection: String,
    index: Index,
}

impl Installed {
    /// It changes nothing. It refuses while another settings file runs a collection.
    pub async fn find(clients: &IndexClients<'_>) -> Result<Self> {
        let session = clients.postgres.session().await?;
        let configured = &clients.settings.collections;
        let mut installed = Self::default();
        let mut records = Vec::new();
        installed.collections.extend(configured.keys().cloned());
        for known in collections::known_except(&session, &[]).await? {
            let name = known.name;
            if known.is_kept && !configured.contains_key(&name) {
                return Err(refused!(
                    "another settings file runs the collection {name}, which needs the schema; if it \
                     is to go too, run `freshet collections forget {name} --delete-indices` first"
                ));
            }
            for index in Index::all(&session, &name).await? {
                records.push(IndexRecord {
                    collection: name.clone(),
                    index,
                });
            }
            installed
                .tables_with_triggers
                .extend(known.tables_with_triggers);
            installed.collections.push(name);
        }
        for names in [
            &mut installed.collections,
            &mut installed.tables_with_triggers,
        ] {
            names.sort();
            names.dedup();
        }
        installed.add_indices(clients, records).await?;
        Ok(installed)
    }

    /// It is safe to repeat.
    pub async fn remove(&self, clients: &IndexClients<'_>) -> Result<()> {
        for name in &self.collections {
            ChangeCapture::disable(&clients.postgres, name).await?;
            Run::cancel_all(&clients.postgres.session().await?, name).await?;
        }
        for IndexRecord { collection, index } in &self.records {
            aliases::delete_index(clients, collection, index).await?;
        }
        Ok(())
    }

    /// This database may be a copy, unless the settings give the aliases of its indices. Then an
    /// index is taken for its own only if the settings give its alias.
    async fn add_indices(
        &mut self,
        clients: &IndexClients<'_>,
        records: Vec<IndexRecord>,
    ) -> Result<()> {
        let has_our_alias = |record: &IndexRecord| {
            let collection = clients.settings.collections.get(&record.collection)?;
            Some(record.index.is_for_alias_of(collection))
        };
        let answers = Vec::from_iter(records.iter().filter_map(has_our_alias));
        let may_be_a_copy = answers.is_empty() || answers.contains(&false);
        for record in records {
            let name = &record.index.name;
            if !has_our_alias(&record).unwrap_or(!may_be_a_copy) {
                self.indices_left.push(name.clone());
                continue;
            }
            let session = clients.postgres.session().await?;
            let owner = Owner::of_collection(&session, &record.collection).await?;
            if record.index.foreign_aliases.is_some() {
                refuse_to_take_its_alias(clients, &record).await?;
                self.indices_left.push(name.clone());
            } else if let Some(info) = clients.engine.describe(&[name]).await?.get(name) {
                match ownership::check_owner(&record.index, name, info, &owner) {
                    Ok(()) => self.indices.push(name.clone()),
                    Err(_) => self.indices_left.push(name.clone()),
                }
            }
            self.records.push(record);
        }
        Ok(())
    }
}

/// The application had this alias before freshet came, and it would go with freshet's index.
async fn refuse_to_take_its_alias(clients: &IndexClients<'_>, record: &IndexRecord) -> Result<()> {
    let IndexRecord { collection, index } = record;
    let name = &index.name;
    if index.state == IndexState::Former && clients.engine.exists(name).await? {
        return Err(refused!(
            "the alias of {collection} was on your index {name}, and would go with freshet's; run \
             `freshet rollback {collection}` first, or delete {name} if nothing needs the alias"
        ));
    }
    Ok(())
}
