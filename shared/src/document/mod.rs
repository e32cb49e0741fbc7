//! The one document builder: a pure function of a row, the pinned rules and the code version.

pub mod columns;
pub mod definition;
mod json;
pub mod openverse;
mod readable;
pub mod version;

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

pub use self::json::Object;
use crate::fingerprint::{Probe, Rule};
use crate::key::KeyType;
use crate::settings::{Collection, Shape};
use crate::terms::Matcher;

pub const TASK_TAG: &str = "recommendation.tag/exists";
pub const DIGEST_FIELD: &str = "freshet.digest";

/// The rules that an index is built with.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Pin {
    /// The SHA-256 of the terms list.
    pub terms: String,
    pub fingerprints: Vec<Rule>,
}

/// A pin, ready to apply.
#[derive(Clone, Default)]
pub struct Rules {
    pub matcher: Option<Arc<Matcher>>,
    pub fingerprints: Vec<Rule>,
}

/// What is known of every row, whatever its shape.
pub struct Subject<'a> {
    pub key: &'a str,
    pub key_type: KeyType,
    pub identifier: &'a str,
    pub user_reported: bool,
    pub has_task: bool,
}

/// One value of a text field, as it is indexed. Each tag is a text of its own.
pub struct Text<'a> {
    pub field: &'a str,
    pub value: Cow<'a, str>,
}

/// What a shape found while it wrote its fields.
#[derive(Default)]
pub struct Findings<'a> {
    pub texts: Vec<Text<'a>>,
    pub provider: Option<Cow<'a, str>>,
    pub source: Option<Cow<'a, str>>,
    pub provider_flag: bool,
    /// Values that the index cannot take.
    pub values_left_out: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sensitivity {
    pub sensitive_text: bool,
    pub user_reported_sensitivity: bool,
    pub provider_supplied_sensitivity: bool,
    pub any: bool,
}

impl Sensitivity {
    pub fn new(sensitive_text: bool, user_reported: bool, provider_supplied: bool) -> Self {
        Self {
            sensitive_text,
            user_reported_sensitivity: user_reported,
            provider_supplied_sensitivity: provider_supplied,
            any: sensitive_text || user_reported || provider_supplied,
        }
    }

    /// As `Serialize` writes it, without testing the names for escapes in every row.
    fn write(self, mut object: Object<'_>) {
        object.put("sensitive_text", &self.sensitive_text);
        object.put("user_reported_sensitivity", &self.user_reported_sensitivity);
        object.put("provider_supplied_sensitivity", &self.provider_supplied_sensitivity);
        object.put("any", &self.any);
        object.close();
    }

    pub fn of(document: &serde_json::Value) -> Option<Self> {
        Self::deserialize(&document["sensitivity"]).ok()
    }
}

/// Adds the fields that every shape has and closes the document. Returns its sensitivity and digest.
pub fn finish(
    mut document: Object<'_>,
    collection: &Collection,
    rules: &Rules,
    subject: &Subject<'_>,
    findings: &Findings<'_>,
) -> (Sensitivity, u64) {
    let exempt =
        findings.source.as_ref().is_some_and(|source| collection.exempt_sources.iter().any(|name| name == source));
    let mut scanned =
        findings.texts.iter().filter(|text| collection.text_fields.iter().any(|field| field == text.field));
    let sensitive_text =
        !exempt && rules.matcher.as_ref().is_some_and(|matcher| scanned.any(|text| matcher.occurs_in(&text.value)));
    let sensitivity = Sensitivity::new(sensitive_text, subject.user_reported, findings.provider_flag);
    sensitivity.write(Object::open(document.field("sensitivity")));

    let mut fingerprints = BTreeSet::new();
    for text in findings.texts.iter().filter(|_| !rules.fingerprints.is_empty()) {
        let probe = Probe::of_text(&text.value);
        let matching =
            rules.fingerprints.iter().filter(|rule| rule.matches(text.field, findings.provider.as_deref(), &probe));
        fingerprints.extend(matching.map(|rule| &rule.name));
    }
    if !fingerprints.is_empty() {
        document.put("fingerprints", &fingerprints);
    }
    if subject.has_task {
        document.put("weighted_tags", &[TASK_TAG]);
    }

    // 52 bits, so that every JSON reader holds it exactly.
    let digest = (xxh3_64(document.written()) ^ xxh3_64(subject.identifier.as_bytes())) >> 12;
    let mut bookkeeping = Object::open(document.field("freshet"));
    bookkeeping.put("digest", &digest);
    if collection.shape == Shape::Columns {
        match subject.key_type {
            KeyType::Integer => bookkeeping.put_raw("key", subject.key),
            KeyType::Uuid | KeyType::Text => bookkeeping.put("key", subject.key),
        }
        bookkeeping.put("identifier", subject.identifier);
    }
    bookkeeping.close();
    document.close();
    (sensitivity, digest)
}

/// A rank feature must be a positive, normal 32-bit float.
fn is_rank_feature(value: f64) -> bool {
    value > 0.0 && (value as f32).is_normal()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sensitivity_is_written_as_serde_writes_it() {
        for flags in 0..8 {
            let (sensitivity, mut buffer) = (Sensitivity::new(flags & 1 > 0, flags & 2 > 0, flags & 4 > 0), Vec::new());
            sensitivity.write(Object::open(&mut buffer));
            assert_eq!(buffer, serde_json::to_vec(&sensitivity).unwrap());
        }
    }
}
