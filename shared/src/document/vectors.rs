//! The mapping of a vector, which each engine spells in its own way. Pure.

use serde_json::{Value, json};

/// What an engine does with vectors.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum VectorSupport {
    /// Elasticsearch 7 stores them, and scores them only by script.
    Stored,
    /// Elasticsearch 8 to 9.1.
    DenseVector,
    /// OpenSearch 2, with its k-NN plugin.
    Knn,
    /// OpenSearch 3. Unless told not to, it takes vectors out of the stored document and prints
    /// them anew.
    KnnWithDerivedSource,
    /// Elasticsearch from 9.2. Unless told not to, it leaves vectors out of the stored document.
    DenseVectorOutsideSource,
}

/// Rewrites the vector fields of an index definition, which are bare `dense_vector`s until then.
pub fn adapt(definition: &mut Value, support: VectorSupport) {
    if adapt_fields(&mut definition["mappings"], support) == 0 {
        return;
    }
    if matches!(
        support,
        VectorSupport::Knn | VectorSupport::KnnWithDerivedSource
    ) {
        definition["settings"]["index.knn"] = true.into();
    }
    if support == VectorSupport::KnnWithDerivedSource {
        definition["settings"]["index.knn.derived_source.enabled"] = false.into();
    }
    if support == VectorSupport::DenseVectorOutsideSource {
        definition["settings"]["index.mapping.exclude_source_vectors"] = false.into();
    }
}

/// Returns the number of vector fields, those of a definition file included.
fn adapt_fields(mapping: &mut Value, support: VectorSupport) -> usize {
    let dimensions = mapping["dims"].clone();
    if *mapping == json!({"type": "dense_vector", "dims": dimensions}) {
        *mapping = vector_mapping(&dimensions, support);
        return 1;
    }
    let types = [
        "knn_vector",
        "dense_vector",
        "sparse_vector",
        "rank_vectors",
    ];
    let own = usize::from(types.iter().any(|name| mapping["type"] == *name));
    let fields = mapping
        .get_mut("properties")
        .and_then(Value::as_object_mut)
        .into_iter()
        .flatten();
    own + fields
        .map(|(_, field)| adapt_fields(field, support))
        .sum::<usize>()
}

fn vector_mapping(dimensions: &Value, support: VectorSupport) -> Value {
    match support {
        VectorSupport::Stored => json!({"type": "dense_vector", "dims": dimensions}),
        VectorSupport::DenseVector | VectorSupport::DenseVectorOutsideSource => {
            json!({
                "type": "dense_vector",
                "dims": dimensions,
                "index": true,
                "similarity": "cosine",
            })
        }
        // Lucene needs no native library.
        VectorSupport::Knn | VectorSupport::KnnWithDerivedSource => json!({
            "type": "knn_vector",
            "dimension": dimensions,
            "method": {"name": "hnsw", "engine": "lucene", "space_type": "cosinesimil"},
        }),
    }
}
