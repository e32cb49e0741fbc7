//! Draws random works from the index, and reads them from Postgres.

use anyhow::{Context, Result};
use freshet_shared::indices::Index;
use freshet_shared::runtime::Call;
use freshet_shared::settings::Collection;
use freshet_shared::source::{Reader, Selection};
use freshet_shared::usage;
use serde::Serialize;
use serde_json::{Value, json};

#[derive(Clone, Default, Serialize)]
pub(crate) struct Work {
    pub identifier: String,
    pub revision: String,
    pub texts: Vec<String>,
    pub tags: Vec<String>,
}

/// The live index and its table.
pub(crate) struct Shelf<'a> {
    pub call: &'a Call,
    pub collection: &'a Collection,
    pub index: Index,
}

impl<'a> Shelf<'a> {
    pub async fn open(call: &'a Call, collection: &'a Collection) -> Result<Self> {
        Ok(Self { call, collection, index: Index::live(&call.session().await?, &collection.name).await? })
    }

    pub async fn reader(&self) -> Result<Reader> {
        let (collection, tags) = (self.collection, &self.collection.pool.tags_field);
        let mut reader = self.index.reader(self.call, collection, self.index.pin.as_ref()).await?;
        if !reader.source.text_fields().contains(tags) {
            return Err(usage!(
                "{} has no text field {tags:?}; name the column of its tags in pool.tags_field",
                collection.name
            ));
        }
        reader.kept_fields = collection.text_fields.iter().chain([tags]).cloned().collect();
        Ok(reader)
    }

    pub async fn search(&self, body: &Value) -> Result<Value> {
        self.call.engine()?.search(&self.index.name, body).await?.context("the live index has been deleted")
    }

    /// Keys of works that are not sensitive, in random order. With `is_repeatable`, the order is the same each time.
    pub async fn draw(
        &self,
        size: usize,
        filter: &[Value],
        must_not: &[Value],
        is_repeatable: bool,
    ) -> Result<Vec<String>> {
        let must_not = [must_not, &[json!({"term": {"sensitivity.any": true}})]].concat();
        let random = if is_repeatable { json!({"seed": 1, "field": self.collection.key_field()}) } else { json!({}) };
        let query = json!({"query": {"bool": {"filter": filter, "must_not": must_not}}, "random_score": random, "boost_mode": "replace"});
        let answer = self.search(&json!({"size": size, "_source": false, "query": {"function_score": query}})).await?;
        Ok(answer["hits"]["hits"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|hit| hit["_id"].as_str().map(String::from))
            .collect())
    }

    /// The works with these keys that Postgres, too, holds to be indexed and not sensitive. They have no revision yet.
    pub async fn read(&self, keys: &[String]) -> Result<Vec<Work>> {
        let (mut reader, mut selection, mut works) = (self.reader().await?, Selection::keys(keys), Vec::new());
        while let Some(page) = reader.next(&mut selection).await? {
            for entry in page.entries.into_iter().filter(|entry| !entry.sensitivity.any) {
                let mut work = Work { identifier: entry.identifier, ..Work::default() };
                for (field, text) in entry.texts {
                    (if field == self.collection.pool.tags_field { &mut work.tags } else { &mut work.texts })
                        .push(text);
                }
                works.push(work);
            }
        }
        reader.close().await?;
        Ok(works)
    }
}
