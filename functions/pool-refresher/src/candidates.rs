//! Takes random keys from the live index, and reads their rows from Postgres. It writes nothing.

use anyhow::{Context, Result};
use freshet_shared::indices::{Index, IndexClients, Readers};
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use freshet_shared::source::{ReadCursor, Reader};
use freshet_shared::usage;
use serde::Serialize;
use serde_json::{Value, json};

/// A row, as a recommender is given it.
#[derive(Clone, Default, Serialize)]
pub(crate) struct Candidate {
    pub identifier: String,
    pub revision: String,
    pub texts: Vec<String>,
    pub tags: Vec<String>,
}

/// The live index and its table.
pub(crate) struct CandidateSource<'a> {
    pub clients: IndexClients<'a>,
    readers: Readers<'a>,
    pub collection: &'a Collection,
    pub index: Index,
}

impl<'a> CandidateSource<'a> {
    pub async fn open(delivery: &'a Delivery, collection: &'a Collection) -> Result<Self> {
        let index = Index::live(&delivery.session().await?, &collection.name).await?;
        Ok(Self {
            clients: IndexClients::of(delivery)?,
            readers: Readers::of(delivery)?,
            collection,
            index,
        })
    }

    /// It keeps each row's texts and tags.
    pub async fn reader(&self) -> Result<Reader> {
        let collection = self.collection;
        let tags = &collection.pool.tags_field;
        let mut reader = self.readers.of_index(collection, &self.index).await?;
        if !reader.source.text_fields().contains(tags) {
            return Err(usage!(
                "{} has no text field {tags:?}; name the column of its tags in pool.tags_field",
                collection.name
            ));
        }
        reader.kept_fields = collection
            .text_fields
            .iter()
            .chain([tags])
            .cloned()
            .collect();
        Ok(reader)
    }

    pub async fn search(&self, body: &Value) -> Result<Value> {
        self.clients
            .engine
            .search(&self.index.name, body)
            .await?
            .context("the live index has been deleted")
    }

    /// `pool.sample_size` rows that are not sensitive, and the same ones each time.
    pub async fn sample(&self) -> Result<Vec<Candidate>> {
        let fixed_order = json!({"seed": 1, "field": self.collection.key_field()});
        let keys = self
            .shuffled_keys(self.collection.pool.sample_size, &[], &[], fixed_order)
            .await?;
        self.read(&keys).await
    }

    /// Keys of documents that are not sensitive, in another order each time.
    pub async fn random_keys(
        &self,
        size: usize,
        filter: &[Value],
        must_not: &[Value],
    ) -> Result<Vec<String>> {
        self.shuffled_keys(size, filter, must_not, json!({})).await
    }

    /// The rows with these keys that Postgres, too, holds to be indexed and not sensitive. They
    /// have no revision yet.
    pub async fn read(&self, keys: &[String]) -> Result<Vec<Candidate>> {
        let mut reader = self.reader().await?;
        let mut cursor = ReadCursor::keys(keys);
        let mut candidates = Vec::new();
        while let Some(page) = reader.next(&mut cursor).await? {
            for entry in page
                .entries
                .into_iter()
                .filter(|entry| !entry.sensitivity.any)
            {
                let mut candidate = Candidate {
                    identifier: entry.identifier,
                    ..Candidate::default()
                };
                for (field, text) in entry.texts {
                    if field == self.collection.pool.tags_field {
                        candidate.tags.push(text);
                    } else {
                        candidate.texts.push(text);
                    }
                }
                candidates.push(candidate);
            }
        }
        Ok(candidates)
    }

    async fn shuffled_keys(
        &self,
        size: usize,
        filter: &[Value],
        must_not: &[Value],
        random_score: Value,
    ) -> Result<Vec<String>> {
        let must_not = [must_not, &[json!({"term": {"sensitivity.any": true}})]].concat();
        let query = json!({"function_score": {
            "query": {"bool": {"filter": filter, "must_not": must_not}},
            "random_score": random_score,
            "boost_mode": "replace",
        }});
        let answer = self
            .search(&json!({"size": size, "_source": false, "query": query}))
            .await?;
        let hits = answer["hits"]["hits"].as_array().into_iter().flatten();
        Ok(hits
            .filter_map(|hit| hit["_id"].as_str().map(String::from))
            .collect())
    }
}
