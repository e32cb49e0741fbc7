//! A page of documents, and how a row becomes one.

use std::ops::Range;

use anyhow::Result;
use tokio_postgres::types::{FromSql, Type};

use super::Reader;
use super::checksum::{Checksum, HEAD_ROWS};
use crate::document::openverse::{self, Medium};
use crate::document::{self, Object, Sensitivity, Subject, columns};
use crate::key::KeyRange;
use crate::postgres::Row;
use crate::refusal::Refusal;
use crate::settings::Shape;

pub struct Entry {
    pub key: String,
    pub identifier: String,
    pub sensitivity: Sensitivity,
    pub digest: u64,
    /// These two are kept only for the reader's `kept_fields`.
    pub texts: Vec<(String, String)>,
    pub provider: Option<String>,
    span: Range<usize>,
}

#[derive(Default)]
pub struct Page {
    pub entries: Vec<Entry>,
    pub checksum: Checksum,
    pub values_left_out: usize,
    /// The keys that the page accounts for: a key in here with no entry has no document.
    pub covers: KeyRange,
    /// Rows that Postgres cannot read, which have no entry, and keys that several rows have, which have one.
    pub refused: Vec<Refusal>,
    /// The checksum of its first rows.
    pub(super) head: Checksum,
    documents: Vec<u8>,
}

impl Page {
    pub fn bytes(&self) -> usize {
        self.documents.len()
    }

    pub fn document(&self, entry: &Entry) -> &[u8] {
        &self.documents[entry.span.clone()]
    }

    pub(super) fn with_capacity(bytes: usize) -> Self {
        Self { documents: Vec::with_capacity(bytes), ..Self::default() }
    }

    pub(super) fn last_key(&self) -> Option<&str> {
        self.entries.last().map(|entry| entry.key.as_str())
    }

    /// Adds a page of higher keys.
    pub(super) fn append(&mut self, other: Page) {
        let shift = self.documents.len();
        self.documents.extend(other.documents);
        let shifted = |entry: Entry| Entry { span: entry.span.start + shift..entry.span.end + shift, ..entry };
        self.entries.extend(other.entries.into_iter().map(shifted));
        self.refused.extend(other.refused);
        self.checksum.add(other.checksum);
        self.values_left_out += other.values_left_out;
    }

    /// Of rows with one key, the lowest digest stands, so that the choice does not depend on their order.
    fn push(&mut self, entry: Entry) {
        let Some(earlier) = self.entries.last_mut().filter(|earlier| earlier.key == entry.key) else {
            return self.entries.push(entry);
        };
        let reason = "several rows have this key, and only one of them is indexed; make the key unique".into();
        self.refused.push(Refusal { key: entry.key.clone(), field: None, reason, is_indexed: true });
        if entry.digest < earlier.digest {
            *earlier = entry;
        }
    }
}

impl Reader {
    pub(super) fn build(&self, row: &Row, page: &mut Page) -> Result<()> {
        let collection = &self.source.collection;
        let subject = Subject {
            key: row.try_get(0)?,
            key_type: self.source.key.key_type,
            identifier: row.try_get(1)?,
            user_reported: row.try_get(2)?,
            has_task: row.try_get(3)?,
        };
        let start = page.documents.len();
        let mut object = Object::open(&mut page.documents);
        let findings = match collection.shape {
            Shape::Openverse(medium) => {
                openverse::write(&mut object, medium, collection.legacy_fields, &subject, &decode(row, medium)?)
            }
            Shape::Columns => {
                let cells = self.source.fields.iter().zip(4..).map(|(field, index)| (field, row.get(index)));
                columns::write(&mut object, collection, &subject, cells)
            }
        };
        let (sensitivity, digest) = document::finish(object, collection, &self.rules, &subject, &findings);
        let kept = findings.texts.iter().filter(|text| self.kept_fields.iter().any(|field| field == text.field));
        let texts: Vec<_> = kept.map(|text| (text.field.to_owned(), text.value.to_string())).collect();
        page.values_left_out += findings.values_left_out;
        page.checksum.add(Checksum { rows: 1, hash: row.try_get(row.len() - 1)? });
        if page.checksum.rows <= HEAD_ROWS {
            page.head = page.checksum;
        }
        page.push(Entry {
            key: subject.key.to_owned(),
            identifier: subject.identifier.to_owned(),
            sensitivity,
            digest,
            provider: findings.provider.filter(|_| !texts.is_empty()).map(String::from),
            texts,
            span: start..page.documents.len(),
        });
        Ok(())
    }
}

fn decode(row: &Row, medium: Medium) -> Result<openverse::Row<'_>> {
    let json = |index: usize| anyhow::Ok(row.try_get::<_, Option<JsonText<'_>>>(index)?.map(|json| json.0));
    let common = openverse::Row {
        // `infinity` does not decode, and is left out like any date that the index cannot take.
        created_on: row.try_get(4).ok(),
        license: row.try_get(5)?,
        provider: row.try_get(6)?,
        source: row.try_get(7)?,
        category: row.try_get(8)?,
        title: row.try_get(9)?,
        creator: row.try_get(10)?,
        url: row.try_get(11)?,
        popularity: row.try_get(12)?,
        description: json(13)?,
        mature: json(14)?,
        authority_boost: json(15)?,
        tags: json(16)?,
        ..openverse::Row::default()
    };
    Ok(match medium {
        Medium::Image => openverse::Row { width: row.try_get(17)?, height: row.try_get(18)?, ..common },
        Medium::Audio => {
            openverse::Row { duration: row.try_get(17)?, filetype: row.try_get(18)?, alt_files: json(19)?, ..common }
        }
    })
}

/// A `jsonb` value as it comes off the wire: a version byte, then its text.
struct JsonText<'a>(&'a str);

impl<'a> FromSql<'a> for JsonText<'a> {
    fn from_sql(_: &Type, raw: &'a [u8]) -> Result<Self, Box<dyn std::error::Error + Sync + Send>> {
        Ok(Self(str::from_utf8(raw.strip_prefix(&[1]).ok_or("unknown version of jsonb")?)?))
    }

    fn accepts(sql_type: &Type) -> bool {
        *sql_type == Type::JSONB
    }
}
