//! Finds the indices that this installation built and its database has no record of, as after a
//! restore. It reads Postgres and the search engine.

use anyhow::Result;
use freshet_shared::internal::store::unrecorded_names;
use freshet_shared::postgres::migrate;
use freshet_shared::runtime::Delivery;
use freshet_shared::search::{Method, segment};
use serde_json::Value;

/// Their names. An index of another alias may be a copy's, and is left out.
pub async fn unrecorded_indices(delivery: &Delivery) -> Result<Vec<String>> {
    let session = delivery.session().await?;
    let installation = migrate::installation(&session).await?;
    let engine = delivery.engine()?;
    let mut ours = Vec::new();
    for collection in delivery.settings.collections.values() {
        let alias = &collection.alias;
        let path = format!("{}-*/_mapping?filter_path=*.mappings._meta", segment(alias));
        let indices = engine.json(Method::GET, &path, None).await?;
        let is_ours = |name: &str, index: &Value| {
            let has_alias = name
                .rsplit_once('-')
                .is_some_and(|(start, _)| start == alias);
            has_alias && index["mappings"]["_meta"]["freshet"]["installation"] == installation
        };
        for (name, index) in indices.as_object().into_iter().flatten() {
            if is_ours(name, index) {
                ours.push(name.clone());
            }
        }
    }
    unrecorded_names(&session, &ours).await
}
