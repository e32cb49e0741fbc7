//! Turns the engine's hits into what a caller sees. Pure.

use freshet_shared::document::Sensitivity;
use freshet_shared::internal::access::key_columns;
use freshet_shared::settings::Collection;
use serde_json::{Value, json};

use crate::access::HiddenFields;
use crate::projection::VECTOR;

/// What a result keeps of the object `freshet`.
const SHOWN_BOOKKEEPING: [&str; 2] = ["identifier", "key"];

/// One page of results.
pub(crate) struct ResultPage {
    pub body: Value,
    /// Those whose invalidation must remove a cached copy of it.
    pub identifiers: Vec<String>,
    /// Further ones that it rests on and does not show.
    pub sources: Vec<String>,
}

impl ResultPage {
    /// It takes the documents out of `answer`, since copying them would cost more than all else here.
    pub fn new(
        collection: &Collection,
        hidden: &HiddenFields,
        answer: &mut Value,
        page: usize,
        size: usize,
    ) -> Self {
        let mut results = Vec::new();
        let mut identifiers = Vec::new();
        for hit in answer["hits"]["hits"].as_array_mut().into_iter().flatten() {
            let document = hit["_source"].take();
            identifiers.extend(collection.identifier_of(&document));
            results.push(public_form(collection, hidden, document));
        }
        let mut page = Self {
            body: json!({"page_size": size, "page": page}),
            identifiers,
            sources: Vec::new(),
        };
        page.body["results"] = results.into();
        page.set_count(answer["hits"]["total"]["value"].as_u64().unwrap_or(0));
        page
    }

    pub fn set_count(&mut self, count: u64) {
        let size = self.body["page_size"].as_u64().unwrap_or(1);
        self.body["result_count"] = count.into();
        self.body["page_count"] = count.div_ceil(size).into();
    }

    pub fn results(&mut self) -> impl Iterator<Item = &mut Value> {
        self.body["results"].as_array_mut().into_iter().flatten()
    }

    /// Whether it counts rows that are not on it.
    pub fn counts_other_rows(&self) -> bool {
        let shown = self.body["results"].as_array().map_or(0, Vec::len);
        self.body["result_count"] != shown
    }
}

pub(crate) fn public_form(
    collection: &Collection,
    hidden: &HiddenFields,
    mut document: Value,
) -> Value {
    let by_mature_alone = Sensitivity::new(false, document["mature"] == true, false);
    let flags = Sensitivity::of(&document).unwrap_or(by_mature_alone);
    let designations = [
        flags.sensitive_text.then_some("sensitive_text"),
        flags
            .user_reported_sensitivity
            .then_some("user_reported_sensitivity"),
        flags
            .provider_supplied_sensitivity
            .then_some("provider_supplied_sensitivity"),
    ];
    if !hidden.reveals_any("sensitivity") {
        document["unstable__sensitivity"] = designations.into_iter().flatten().collect();
    }
    hidden.remove_from(&mut document);
    collection.shape.make_public(&mut document);

    // It changes without an invalidation, so a cached copy would be wrong.
    if let Some(fields) = document.as_object_mut() {
        fields.remove("weighted_tags");
    }
    // With an `embedding` table, the engine sends it only where `fields` asks.
    if collection.embedding.is_some()
        && let Some(vector) = document.pointer_mut("/freshet/vector").map(Value::take)
    {
        document[VECTOR] = vector;
    }
    if let Some(bookkeeping) = document.get_mut("freshet").and_then(Value::as_object_mut) {
        bookkeeping.retain(|name, _| SHOWN_BOOKKEEPING.contains(&name.as_str()));
        if !hidden.is_empty()
            && key_columns(collection)
                .iter()
                .any(|column| hidden.covers(column))
        {
            bookkeeping.remove("key");
        }
    }
    document
}
