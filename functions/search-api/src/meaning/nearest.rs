//! The live index's vector field, and the request for the rows nearest to a vector, which each engine
//! spells in its own way. Pure.

use freshet_shared::internal::embedding::{RECIPE_KEY, Recipe};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::clauses::Clauses;
use crate::live_index::LiveIndex;

/// With fewer candidates, the engine's graph misses more of the nearest rows.
const FEWEST_CANDIDATES: usize = 200;

/// As the index was built, which may be with another model than today's settings name.
#[derive(Debug, PartialEq)]
pub(crate) struct VectorField {
    pub recipe: Recipe,
    pub dimensions: usize,
    spelling: Spelling,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Spelling {
    OpenSearch,
    Elasticsearch,
}

/// A row that is near in meaning.
#[derive(Debug)]
pub(super) struct Neighbour {
    /// The document's.
    pub id: String,
    /// The cosine.
    pub similarity: f64,
}

impl VectorField {
    /// `None` for an index that was built with no `embedding` table.
    pub fn of_mappings(mappings: &Value) -> Option<Self> {
        let recipe = Recipe::deserialize(&mappings["_meta"][RECIPE_KEY]).ok()?;
        let steps = recipe.vector_field().split('.');
        let mapping = steps.fold(mappings, |outer, step| &outer["properties"][step]);
        let (spelling, length) = match mapping["type"].as_str()? {
            "knn_vector" => (Spelling::OpenSearch, &mapping["dimension"]),
            "dense_vector" => (Spelling::Elasticsearch, &mapping["dims"]),
            _ => return None,
        };
        Some(Self {
            dimensions: usize::deserialize(length).ok()?,
            recipe,
            spelling,
        })
    }

    /// `None` also where a vector would tell of a field that the caller may not see.
    pub fn visible_in<'a>(index: &'a LiveIndex<'_>) -> Option<&'a Self> {
        index.collection.embedding.as_ref()?;
        let field = index.mapping().vector_field.as_ref()?;
        let mut sources = field.recipe.fields.iter().chain(&field.recipe.column);
        let tells_of_hidden = sources.any(|name| index.hidden.reveals_any(name));
        (!tells_of_hidden).then_some(field)
    }

    pub(super) fn vector_of(&self, document: &Value) -> Option<Vec<f32>> {
        let steps = self.recipe.vector_field().split('.');
        let vector = Vec::deserialize(steps.fold(document, |outer, step| &outer[step])).ok()?;
        (vector.len() == self.dimensions).then_some(vector)
    }

    /// The engine applies `clauses` while it searches, so it finds `size` rows however few meet them.
    pub(super) fn request(&self, vector: &[f32], clauses: &Clauses, size: usize) -> Value {
        let path = self.recipe.vector_field();
        let filter = json!({"bool": clauses});
        let candidates = size.max(FEWEST_CANDIDATES);
        match self.spelling {
            Spelling::OpenSearch => json!({
                "size": size,
                "query": {"knn": {path: {"vector": vector, "k": candidates, "filter": filter}}},
            }),
            Spelling::Elasticsearch => json!({
                "size": size,
                "knn": {"field": path, "query_vector": vector, "k": size, "num_candidates": 2 * candidates, "filter": filter},
            }),
        }
    }
}

/// Those of the engine's answer that are similar enough, the nearest first.
pub(super) fn neighbours(answer: &Value, lowest_similarity: f64) -> Vec<Neighbour> {
    let neighbour = |hit: &Value| {
        Some(Neighbour {
            id: hit["_id"].as_str()?.into(),
            // Both engines score a cosine from 0 to 1.
            similarity: 2.0 * hit["_score"].as_f64()? - 1.0,
        })
    };
    let hits = answer["hits"]["hits"].as_array().into_iter().flatten();
    let all = hits.filter_map(neighbour);
    all.filter(|each| each.similarity >= lowest_similarity)
        .collect()
}
