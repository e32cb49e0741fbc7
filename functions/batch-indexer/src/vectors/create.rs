//! What a new index needs for its vectors. It touches Postgres, the search engine and the model.

use anyhow::Result;
use freshet_shared::document::CompiledRules;
use freshet_shared::document::vectors::VectorSupport;
use freshet_shared::indices::{Index, Readers};
use freshet_shared::internal::embedding::{
    MAX_DIMENSIONS, ModelError, Recipe, add_vector_mapping, text_recipe,
};
use freshet_shared::internal::stored_vectors::vectors::{self, Embedded};
use freshet_shared::internal::stored_vectors::{PageTexts, index_models};
use freshet_shared::refused;
use freshet_shared::runtime::Delivery;
use freshet_shared::search::{Engine, Method};
use freshet_shared::settings::Collection;
use freshet_shared::source::ReadCursor;
use serde_json::Value;

use super::fetch::Fetcher;

/// Refuses an engine that cannot search by vector. It passes one that the role may not ask.
pub async fn check_engine(engine: &Engine, collection: &Collection) -> Result<()> {
    if collection.embedding.is_none() {
        return Ok(());
    }
    let Some(version) = engine.check_supported().await? else {
        return Ok(());
    };
    match version.vector_support() {
        VectorSupport::Knn | VectorSupport::KnnWithDerivedSource => check_plugin(engine).await,
        // The first whose search takes `knn`.
        _ if (version.major, version.minor) < (8, 4) => Err(refused!(
            "the table `embedding` needs a search by vector, which {version} lacks; upgrade it to 8.4 or later"
        )),
        _ => Ok(()),
    }
}

async fn check_plugin(engine: &Engine) -> Result<()> {
    let path =
        "_nodes/plugins?filter_path=nodes.*.version,nodes.*.plugins.name,nodes.*.modules.name";
    let reply = engine.request(Method::GET, path, None).await?;
    let answer: Value = reply.parse().unwrap_or_default();
    let has_plugin = |node: &Value| {
        let lists = [&node["plugins"], &node["modules"]];
        let mut parts = lists.into_iter().filter_map(Value::as_array).flatten();
        parts.any(|part| {
            part["name"]
                .as_str()
                .is_some_and(|name| name.contains("knn"))
        })
    };
    // A hosted cluster may not list what its nodes have.
    let lists_any = |node: &&Value| node.get("plugins").or(node.get("modules")).is_some();
    let nodes = answer["nodes"]
        .as_object()
        .into_iter()
        .flat_map(|nodes| nodes.values());
    if nodes.filter(lists_any).all(has_plugin) {
        return Ok(());
    }
    Err(refused!(
        "the table `embedding` needs the k-NN plugin, which this OpenSearch lacks; install \
         opensearch-knn on each node"
    ))
}

/// Records the index's recipe, and adds its vector field to `definition`. Call it just before the index
/// is created.
pub(crate) async fn prepare(
    delivery: &Delivery,
    collection: &Collection,
    table: u32,
    index: &Index,
    definition: &mut Value,
) -> Result<()> {
    let Some(recipe) = text_recipe(collection) else {
        return Ok(());
    };
    let dimensions = match find_dimensions(delivery, collection, &recipe, table).await {
        Err(error) if matches!(error.downcast_ref(), Some(ModelError::Misconfigured(_))) => {
            return Err(refused!("{error}"));
        }
        other => other?,
    };
    if dimensions > MAX_DIMENSIONS as usize {
        return Err(refused!(
            "the model's vectors have {dimensions} numbers; set embedding.dimensions to at most {MAX_DIMENSIONS}"
        ));
    }
    add_vector_mapping(definition, dimensions);
    index_models::set(&delivery.session().await?, index.id, &recipe, dimensions).await
}

/// From the settings, or else from a vector that has to be paid for anyway.
async fn find_dimensions(
    delivery: &Delivery,
    collection: &Collection,
    recipe: &Recipe,
    table: u32,
) -> Result<usize> {
    if let Some(given) = recipe.model.as_ref().and_then(|model| model.dimensions) {
        return Ok(given.try_into()?);
    }
    let readers = Readers::of(delivery)?;
    let page = match readers
        .of_table(collection, table, CompiledRules::default())
        .await?
    {
        Some(mut reader) => reader.next(&mut ReadCursor::default()).await?,
        None => None,
    };
    let PageTexts { mut unsent, known } = page.map(PageTexts::from).unwrap_or_default();
    let fetcher = Fetcher::new(delivery, collection, recipe, None)?;
    unsent.truncate(1);
    let hashes = Vec::from_iter(known.iter().chain(&unsent).map(|input| input.hash));
    if known.is_empty() {
        fetcher.fetch(unsent).await?;
    }
    let stored = vectors::find(&delivery.session().await?, &hashes, None).await?;
    let length = stored.values().find_map(|embedded| match embedded {
        Embedded::Vector(vector) => Some(vector.len()),
        Embedded::Refused(_) => None,
    });
    match length {
        Some(length) => Ok(length),
        None => fetcher.check_model().await,
    }
}
