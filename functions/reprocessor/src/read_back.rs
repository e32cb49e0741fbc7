//! Reads back the part of the index that a page covers, and names the keys that may differ. It only
//! searches.

use std::collections::{BTreeSet, HashMap};

use anyhow::Result;
use freshet_shared::document::DIGEST_FIELD;
use freshet_shared::indices::{Index, compare};
use freshet_shared::search::{Engine, Hit, ids_query, key_range_query};
use freshet_shared::source::{BuiltDocument, Page, SourceQuery};
use serde_json::{Value, json};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Comparison {
    /// Trusts the digest in each document, which reads back several times as fast.
    Digest,
    WholeDocument,
}

pub(crate) struct ReadBack<'a> {
    pub engine: &'a Engine,
    pub index: &'a Index,
    pub comparison: Comparison,
    /// Where only one provider's rows are read.
    pub provider: Option<&'a str>,
}

impl ReadBack<'_> {
    /// Sorted. `IndexComparer` looks at each again before anything is written or reported.
    pub async fn keys_to_compare(&self, source: &SourceQuery, page: &Page) -> Result<Vec<String>> {
        let key_field = source.collection.key_field();
        let mut unseen: HashMap<&str, &BuiltDocument> = page
            .entries
            .iter()
            .map(|entry| (entry.key.as_str(), entry))
            .collect();
        let mut doubtful = BTreeSet::new();
        let mut scroll = self
            .engine
            .scroll(&self.index.name, self.search(source, page));
        while let Some(hits) = scroll.next().await? {
            for hit in hits {
                let key = key_of(&hit, key_field);
                let is_right = unseen
                    .remove(key.as_str())
                    .is_some_and(|entry| self.is_same(page, entry, &hit));
                if !is_right {
                    doubtful.insert(key);
                }
            }
        }
        doubtful.extend(unseen.into_keys().map(String::from));
        Ok(Vec::from_iter(doubtful))
    }

    fn search(&self, source: &SourceQuery, page: &Page) -> Value {
        let collection = &source.collection;
        let key_field = collection.key_field();
        let mut filter = vec![if source.key.orders_like_the_engine() {
            key_range_query(key_field, &page.covers)
        } else {
            // The engine has no such range, so `orphaned_ids` looks for the documents that have no
            // row.
            ids_query(page.entries.iter().map(|entry| &entry.key))
        }];
        if let (Some(field), Some(provider)) = (&collection.provider_field, self.provider) {
            filter.push(json!({"term": {collection.exact_field(field): provider}}));
        }
        let mut search = json!({"query": {"bool": {"filter": filter}}});
        if self.comparison == Comparison::Digest {
            search["stored_fields"] = json!("_none_");
            search["docvalue_fields"] = json!([key_field, DIGEST_FIELD]);
        }
        search
    }

    fn is_same(&self, page: &Page, entry: &BuiltDocument, hit: &Hit) -> bool {
        match self.comparison {
            Comparison::Digest => {
                first_value(hit, DIGEST_FIELD).and_then(Value::as_u64) == Some(entry.digest)
            }
            Comparison::WholeDocument => compare::is_same(page.document(entry), hit),
        }
    }
}

/// A hit with no stored fields has no id.
fn key_of(hit: &Hit, key_field: &str) -> String {
    match first_value(hit, key_field) {
        Some(Value::String(key)) => key.clone(),
        Some(key) => key.to_string(),
        None => hit.id.clone(),
    }
}

fn first_value<'a>(hit: &'a Hit, field: &str) -> Option<&'a Value> {
    hit.fields.get(field)?.first()
}
