//! A page of documents, held in one buffer. Pure.

use std::ops::Range;

use super::checksum::{Checksum, HEAD_ROWS};
use super::vectors::NeededVector;
use crate::document::Sensitivity;
use crate::key::KeyRange;
use crate::refusal::Refusal;

/// What is known of one document. `Page::document` gives its JSON.
pub struct BuiltDocument {
    /// The row's key, which is the document's id.
    pub key: String,
    /// The row's public identifier. Empty where that is NULL.
    pub identifier: String,
    /// As it is written in the document.
    pub sensitivity: Sensitivity,
    /// A hash of the document, which the document holds too.
    pub digest: u64,
    /// The field's name and the text, for each text of the reader's `kept_fields`.
    pub texts: Vec<(String, String)>,
    /// Kept only with `texts`.
    pub provider: Option<String>,
    pub(super) span: Range<usize>,
    /// `None` where it has no text for a model.
    pub(crate) vector: Option<NeededVector>,
}

/// The documents of one read, in the order of their keys.
#[derive(Default)]
pub struct Page {
    /// One for each key.
    pub entries: Vec<BuiltDocument>,
    /// Of all the rows that were read.
    pub checksum: Checksum,
    /// Values that the index cannot take, and that the documents therefore lack.
    pub values_left_out: usize,
    /// The keys that the page accounts for: a key in here with no entry has no document.
    pub covers: KeyRange,
    /// Rows that Postgres cannot read, which have no entry, and keys that several rows have, which
    /// have one.
    pub refused: Vec<Refusal>,
    /// The checksum of its first rows.
    pub(super) head: Checksum,
    pub(super) documents: Vec<u8>,
}

impl Page {
    /// The size of all its documents.
    pub fn bytes(&self) -> usize {
        self.documents.len()
    }

    /// One line of JSON. `entry` must be one of this page's.
    pub fn document(&self, entry: &BuiltDocument) -> &[u8] {
        &self.documents[entry.span.clone()]
    }

    pub(super) fn with_capacity(bytes: usize) -> Self {
        Self {
            documents: Vec::with_capacity(bytes),
            ..Self::default()
        }
    }

    pub(super) fn last_key(&self) -> Option<&str> {
        self.entries.last().map(|entry| entry.key.as_str())
    }

    pub(super) fn count_row(&mut self, hash: i64) {
        self.checksum.add(Checksum { rows: 1, hash });
        if self.checksum.rows <= HEAD_ROWS {
            self.head = self.checksum;
        }
    }

    /// Adds a page of higher keys.
    pub(super) fn append(&mut self, other: Page) {
        let shift = self.documents.len();
        self.documents.extend(other.documents);
        for entry in other.entries {
            let span = entry.span.start + shift..entry.span.end + shift;
            self.entries.push(BuiltDocument { span, ..entry });
        }
        self.refused.extend(other.refused);
        self.checksum.add(other.checksum);
        self.values_left_out += other.values_left_out;
    }

    /// Of rows with one key, the lowest digest is kept, so that their order does not matter.
    pub(super) fn push(&mut self, entry: BuiltDocument) {
        let Some(earlier) = self
            .entries
            .last_mut()
            .filter(|earlier| earlier.key == entry.key)
        else {
            return self.entries.push(entry);
        };
        let reason =
            "several rows have this key, and only one of them is indexed; make the key unique";
        self.refused.push(Refusal {
            key: entry.key.clone(),
            field: None,
            reason: reason.into(),
            is_indexed: true,
        });
        if entry.digest < earlier.digest {
            *earlier = entry;
        }
    }
}
