//! Tells a fault of one document from a fault of the index, by a write that can never change
//! anything. It touches only the search engine.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use serde_json::{Value, json};

use super::{Engine, Method, segment};

pub(super) const TOO_LARGE: &str = "the document is larger than a request may be";

/// A bulk item that passes through blocks, pipelines and the mapping, and then conflicts: no
/// document has this term.
pub(super) fn harmless_write(document: &str) -> String {
    let action = r#"{"index":{"_id":"freshet-guard","routing":"freshet-guard","if_seq_no":0,"if_primary_term":4503599627370496}}"#;
    format!("{action}\n{}\n", document.replace(['\n', '\r'], " "))
}

/// The engine's kind of error, which stands before the colon in a reason.
fn kind_of(reason: &str) -> &str {
    reason.split(':').next().unwrap_or(reason)
}

impl Engine {
    /// Why the index would refuse to take again a document that it holds, if it would. It prefers
    /// the one with `id`. An empty index is tried with an empty document. Nothing is written.
    pub async fn try_write(&self, alias: &str, id: Option<&str>) -> Result<Option<String>> {
        let document = self.stored_document(alias, id).await?;
        let path = format!("{}/_bulk?require_alias=true", segment(alias));
        let reply = self
            .send(Method::POST, &path, harmless_write(&document).into())
            .await?;
        if reply.status == 413 {
            return Ok(Some(TOO_LARGE.into()));
        }
        let reply: Value = reply.parse()?;
        let outcome = &reply["items"][0]["index"];
        let text = |name: &str| outcome["error"][name].as_str().unwrap_or_default();
        Ok((outcome["status"] != 409).then(|| format!("{}: {}", text("type"), text("reason"))))
    }

    /// Fails if the index refuses what it already holds in the same way, since then no document is
    /// at fault.
    pub(super) async fn check_refusals_are_the_documents_fault(
        &self,
        alias: &str,
        refused: &[(String, String)],
    ) -> Result<()> {
        let example_keys: BTreeMap<&str, &str> = refused
            .iter()
            .map(|(key, reason)| (kind_of(reason), &**key))
            .collect();
        for (kind, key) in example_keys {
            let reason = self.try_write(alias, Some(key)).await?;
            if reason.is_some_and(|reason| kind_of(&reason) == kind) {
                bail!(
                    "{alias} refuses even the documents that it holds ({kind}), so none is taken to be at fault; \
                     check its default_pipeline and its mapping, or see `freshet doctor`"
                );
            }
        }
        Ok(())
    }

    async fn stored_document(&self, alias: &str, id: Option<&str>) -> Result<String> {
        // An index that needs a routing value answers no lookup by id.
        let own = self
            .get(alias, &Vec::from_iter(id.map(String::from)))
            .await
            .unwrap_or_default();
        if let Some(source) = own.into_iter().find_map(|hit| hit.source) {
            return Ok(source.get().to_owned());
        }
        let found = self
            .search(alias, &json!({"size": 1}))
            .await?
            .unwrap_or_default();
        Ok(found
            .pointer("/hits/hits/0/_source")
            .map_or("{}".into(), Value::to_string))
    }
}
