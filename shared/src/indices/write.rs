//! Writes given keys of an index again from their rows.

use std::collections::HashSet;

use anyhow::Result;

use super::ownership::{self, Presence};
use super::{Index, compare};
use crate::document::version::Version;
use crate::postgres::Session;
use crate::refusal::Refusal;
use crate::runtime::Call;
use crate::search::{Batch, Pace, Written};
use crate::source::{Reader, Selection};
use crate::store::refusals;

/// Indexes each key that has a document and deletes every other. The caller voids the stamps.
pub async fn write_keys(
    call: &Call,
    index: &Index,
    reader: &mut Reader,
    version: Version,
    keys: &[String],
) -> Result<Written> {
    write_keys_at(Pace::Change, call, index, reader, version, keys).await
}

pub async fn write_keys_at(
    pace: Pace,
    call: &Call,
    index: &Index,
    reader: &mut Reader,
    version: Version,
    keys: &[String],
) -> Result<Written> {
    if ownership::prepare_for_writes(call, &reader.source.collection, index).await? == Presence::Missing {
        return Ok(Written { index_is_gone: true, ..Written::default() });
    }
    let mut without_document: HashSet<&str> = keys.iter().map(String::as_str).collect();
    let mut selection = Selection::keys(keys);
    let mut total = Written::default();
    let mut refused_rows = Vec::new();
    while let Some(mut page) = reader.next(&mut selection).await? {
        refused_rows.append(&mut page.refused);
        let mut batch = Batch::new(version);
        for entry in &page.entries {
            without_document.remove(entry.key.as_str());
            batch.index(&entry.key, page.document(entry));
        }
        drop(page);
        if selection.is_exhausted {
            without_document.iter().for_each(|key| batch.delete(key));
        }
        total.add(call.engine()?.write(&index.write_alias(), batch, pace, call.time_left()).await?);
    }
    // The index was there a moment ago, so it may be only its write alias that went.
    anyhow::ensure!(!total.index_is_gone, "{} or its write alias was removed just now", index.name);
    if !total.refused.is_empty() {
        // After a column has changed its type, the mapping is at fault and not the rows.
        compare::check_mapping(call, index, &reader.source).await?;
    }
    record_refusals_with(call, &call.session().await?, index, Some(version), keys, &total, refused_rows).await?;
    if pace == Pace::Urgent && !total.refused.is_empty() {
        // Their older copies have just been deleted.
        call.engine()?.refresh(&index.name).await?;
    }
    Ok(total)
}

/// Brings the record of refusals up to date for `keys`, which were just written.
/// With a `version`, a refused document's older copy is deleted, since it is stale.
pub async fn record_refusals(
    call: &Call,
    session: &Session,
    index: &Index,
    version: Option<Version>,
    keys: &[String],
    written: &Written,
) -> Result<()> {
    record_refusals_with(call, session, index, version, keys, written, Vec::new()).await
}

/// The same, together with the rows that the reader refused.
pub async fn record_refusals_with(
    call: &Call,
    session: &Session,
    index: &Index,
    version: Option<Version>,
    keys: &[String],
    written: &Written,
    mut refused: Vec<Refusal>,
) -> Result<()> {
    refused.extend(written.refused.iter().map(|(key, reason)| Refusal::by_engine(key, reason)));
    refusals::replace(session, index.id, keys, &refused).await?;
    if let Some(first) = refused.first() {
        tracing::warn!(index = index.name, rows = refused.len(), "{}; see `freshet status`", first.headline());
    }
    let Some(version) = version else { return Ok(()) };
    let mut batch = Batch::new(version);
    written.refused.iter().for_each(|(key, _)| batch.delete(key));
    call.engine()?.write(&index.write_alias(), batch, Pace::Change, call.time_left()).await.map(drop)
}
