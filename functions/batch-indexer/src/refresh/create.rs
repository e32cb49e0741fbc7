//! Plans a refresh's ranges, and creates its index. It touches Postgres and the search engine.

use anyhow::Result;
use freshet_shared::document::{definition, vectors};
use freshet_shared::fault::Fault;
use freshet_shared::indices::ownership::{self, Owner};
use freshet_shared::indices::{Index, IndexClients, Readers};
use freshet_shared::internal::field_facts;
use freshet_shared::internal::sorted_texts;
use freshet_shared::key::KeyRange;
use freshet_shared::refused;
use freshet_shared::runtime::Delivery;
use freshet_shared::search::{Engine, Product};
use freshet_shared::settings::Collection;
use freshet_shared::source::{SourceQuery, plan};
use freshet_shared::store::source_states;
use serde_json::{Value, json};

use super::cluster::{self, MINIMUM_INTERVAL, REFRESH_INTERVAL};

const REPLICATION_TYPE: &str = "index.replication.type";
const REPLICAS: &str = "index.number_of_replicas";

/// Returns the ranges to load. It is safe to repeat.
pub(super) async fn plan_and_create(
    delivery: &Delivery,
    collection: &Collection,
    index: &Index,
) -> Result<Vec<KeyRange>> {
    let clients = &IndexClients::of(delivery)?;
    let readers = Readers::of(delivery)?;
    let reader = readers.of_index(collection, index).await?;
    let SourceQuery {
        table, key, fields, ..
    } = &reader.source;
    let range_rows = clients.settings.range_rows;
    let ranges = plan::ranges(reader.session(), table, key, range_rows).await?;

    let estimated_rows = ranges.len() as i64 * range_rows;
    let mut definition =
        definition::for_loading(collection, fields, key.key_type(), estimated_rows);
    sorted_texts::add_to_definition(&mut definition, collection, fields);
    definition["aliases"] = json!({index.write_alias(): {}});
    let owner = Owner::of_collection(&clients.postgres.session().await?, &collection.name).await?;
    definition["mappings"]["_meta"] = owner.added_to(&definition["mappings"]["_meta"]);
    field_facts::add_to_definition(reader.session(), &reader.source, &mut definition).await?;

    if !clients.engine.exists(&index.name).await? {
        crate::vectors::create::prepare(delivery, collection, table.oid, index, &mut definition)
            .await?;
        let hash = reader.source.definition_hash();
        source_states::set_definition(&clients.postgres.session().await?, index.id, &hash).await?;
    }
    create_as_the_cluster_allows(&clients.engine, collection, &index.name, definition).await?;
    ownership::require_writable(clients, collection, index).await?;
    cluster::rehearse(&clients.engine, collection, &index.name).await?;
    Ok(ranges)
}

/// freshet's own choices give way where the cluster refuses them.
async fn create_as_the_cluster_allows(
    engine: &Engine,
    collection: &Collection,
    name: &str,
    mut definition: Value,
) -> Result<()> {
    let version = engine.check_supported().await?;
    if let Some(version) = &version {
        vectors::adapt(&mut definition, version.vector_support());
    }
    // With segment replication a replica lags behind a refresh, and a search of it could refill a
    // cache with the old answer.
    let is_opensearch = version.is_some_and(|version| version.product == Product::OpenSearch);
    let mut asks_for_document_replication =
        is_opensearch && definition["settings"][REPLICATION_TYPE].is_null();
    if asks_for_document_replication {
        definition["settings"][REPLICATION_TYPE] = "DOCUMENT".into();
    }
    let replicas = collection.index.replicas;
    loop {
        let refusal = match engine.create_index(name, &definition).await {
            Err(error) if Fault::of(&error).is_some() => error.to_string(),
            other => return other,
        };
        let is_about_zones = refusal.contains("awareness");
        let pauses_refreshes = definition["settings"][REFRESH_INTERVAL] == "-1";
        if pauses_refreshes && refusal.contains(MINIMUM_INTERVAL) {
            definition["settings"]
                .as_object_mut()
                .map(|settings| settings.remove(REFRESH_INTERVAL));
        } else if sorted_texts::give_way_to(&refusal, &mut definition) {
            tracing::warn!(
                "the search engine lacks the module analysis-common, so accents count in a sort"
            );
        } else if is_about_zones && definition["settings"][REPLICAS] != replicas {
            definition["settings"][REPLICAS] = replicas.into();
        } else if is_about_zones {
            return Err(refused!(
                "{refusal}; set index.replicas so that the copies are a multiple of the zones, as \
                 2 is for three"
            ));
        } else if std::mem::take(&mut asks_for_document_replication) {
            definition["settings"]
                .as_object_mut()
                .map(|settings| settings.remove(REPLICATION_TYPE));
        } else if ["index.knn", "knn_vector", "geo_shape"]
            .iter()
            .any(|word| refusal.contains(word))
        {
            return Err(refused!(
                "{refusal}; a vector needs the engine's k-NN plugin and a shape its geo module, \
                 so add that, or cast the column to text in `columns`"
            ));
        } else {
            return Err(refused!("{refusal}"));
        }
    }
}
