//! Bulk writes with external versions, read item by item. It touches only the search engine.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use bytes::Bytes;
use serde::Deserialize;

use super::{Engine, Method, SHORT_PATIENCE, probe, segment};
use crate::document::version::Version;
use crate::waiting::{Wait, backoff};

const MAX_ID_BYTES: usize = 512;

/// The documents and deletes of one read, under that read's version.
pub struct Batch {
    version: Version,
    /// What follows the id in each action line.
    ending: String,
    body: Vec<u8>,
    items: Vec<Item>,
    refused: Vec<(String, String)>,
}

struct Item {
    key: String,
    is_delete: bool,
    span: Range<usize>,
}

/// Where and under which version to write a document that freshet did not place itself.
pub struct Placement<'a> {
    /// The routing value that the document was stored with.
    pub routing: Option<&'a str>,
    /// The version to write it under.
    pub versioning: Versioning,
}

/// Which version a write carries.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Versioning {
    /// The batch's own version.
    OfTheRead,
    /// For an index whose owner uses higher versions than freshet: this one, just above the stored
    /// document's.
    Above(i64),
    /// For the same, where the document was deleted and its version is unknown.
    Unversioned,
}

/// How a bulk write waits, and when searches show it.
#[derive(Clone, Copy, PartialEq)]
pub enum WriteMode {
    /// Shares the adaptive window with the process's other loads, and waits out a busy engine.
    Load,
    /// Goes at once and gives up early, since its changes stay queued.
    Change,
    /// Searches show the write on return. The shards refresh as part of it, where a
    /// separate request would queue behind the engine's flushes of an index that is being
    /// built.
    Urgent,
}

/// What came of a bulk write. An item that a newer write overtook is in none of the counts.
#[derive(Debug, Default)]
pub struct Written {
    /// Documents added or replaced.
    pub indexed: usize,
    /// Documents deleted.
    pub deleted: usize,
    /// Keys, with the engine's reason. A reason may quote the document, so it is never logged.
    pub refused: Vec<(String, String)>,
    /// The alias led to no index, and the write stopped there.
    pub index_is_gone: bool,
}

fn ending_with(version: i64) -> String {
    format!(",\"version\":{version},\"version_type\":\"external\"}}}}\n")
}

impl Batch {
    /// An empty batch.
    pub fn new(version: Version) -> Self {
        let ending = ending_with(version.number);
        Self {
            version,
            ending,
            body: Vec::new(),
            items: Vec::new(),
            refused: Vec::new(),
        }
    }

    /// Makes room for this many documents, of this many bytes in all.
    pub fn reserve(&mut self, documents: usize, bytes: usize) {
        self.items.reserve(documents);
        self.body.reserve(bytes + documents * 96);
    }

    /// Adds or replaces a document, which must be one line of JSON.
    pub fn index(&mut self, key: &str, document: &[u8]) {
        self.push(key, Some(document), None);
    }

    /// Deletes a document, if there is one.
    pub fn delete(&mut self, key: &str) {
        self.push(key, None, None);
    }

    /// Writes the document or, with none, deletes it.
    pub fn place(&mut self, id: &str, document: Option<&[u8]>, placement: &Placement<'_>) {
        let routing = placement
            .routing
            .map(|routing| format!(",\"routing\":{}", serde_json::Value::from(routing)));
        let version = match placement.versioning {
            Versioning::OfTheRead => self.ending.clone(),
            Versioning::Above(stored) => ending_with(stored.saturating_add(1)),
            Versioning::Unversioned => "}}\n".into(),
        };
        self.push(
            id,
            document,
            Some(&(routing.unwrap_or_default() + &version)),
        );
    }

    fn push(&mut self, key: &str, document: Option<&[u8]>, ending: Option<&str>) {
        // The engine would fail the whole request for this one id.
        if !(1..=MAX_ID_BYTES).contains(&key.len()) {
            self.refused.extend(
                document.map(|_| (key.to_owned(), "a key must have 1 to 512 bytes".to_owned())),
            );
            return;
        }
        let start = self.body.len();
        self.body.extend_from_slice(if document.is_some() {
            b"{\"index\":{\"_id\":"
        } else {
            b"{\"delete\":{\"_id\":"
        });
        serde_json::to_writer(&mut self.body, key).expect("memory takes every write");
        self.body
            .extend_from_slice(ending.unwrap_or(&self.ending).as_bytes());
        if let Some(document) = document {
            self.body.extend_from_slice(document);
            self.body.push(b'\n');
        }
        self.items.push(Item {
            key: key.to_owned(),
            is_delete: document.is_none(),
            span: start..self.body.len(),
        });
    }
}

#[derive(Deserialize)]
struct BulkReply {
    items: Vec<ItemReply>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum ItemReply {
    Index(ItemOutcome),
    Delete(ItemOutcome),
}

#[derive(Deserialize)]
struct ItemOutcome {
    status: u16,
    error: Option<Box<Cause>>,
}

#[derive(Deserialize)]
struct Cause {
    #[serde(rename = "type")]
    kind: String,
    reason: Option<String>,
}

impl Engine {
    /// Returns once every item is written, superseded or refused. `alias` must be an alias.
    /// Only a fault of the document itself is a refusal. One of the index, the cluster or the
    /// connection is an error.
    pub async fn write(
        &self,
        alias: &str,
        batch: Batch,
        mode: WriteMode,
        time_left: Duration,
    ) -> Result<Written> {
        let filter = "items.*.status,items.*.error.type,items.*.error.reason";
        let refresh = mode == WriteMode::Urgent;
        let path = format!(
            "{}/_bulk?require_alias=true&refresh={refresh}&filter_path={filter}",
            segment(alias)
        );
        let patience = if mode == WriteMode::Load {
            time_left
        } else {
            time_left.min(2 * SHORT_PATIENCE)
        };
        let mut when_busy = backoff(patience);
        let mut when_down = backoff(patience.min(2 * SHORT_PATIENCE));
        let body = Bytes::from(batch.body);
        let mut written = Written::default();
        let mut wait = Wait::begin();
        let mut pending = vec![batch.items];
        let mut has_conflict = false;

        while let Some(mut items) = pending.pop().filter(|items| !items.is_empty()) {
            let request = assemble(&body, &items);
            let slot = if mode == WriteMode::Load {
                Some(self.throttle.slot().await)
            } else {
                None
            };
            ensure!(
                batch.version.may_be_sent(),
                "the search engine took too long; the rows will be read again"
            );
            let sent_at = Instant::now();
            let bytes = request.len();
            let reply = self.send(Method::POST, &path, request).await;
            let (pause, cause) = match reply {
                Err(error) => (when_down.next(), error),
                Ok(reply) if reply.status == 413 => {
                    match items.as_slice() {
                        [only] if only.is_delete => return Err(reply.error()),
                        [only] => written
                            .refused
                            .push((only.key.clone(), probe::TOO_LARGE.into())),
                        _ => pending.extend([items.split_off(items.len() / 2), items]),
                    }
                    continue;
                }
                Ok(reply) if reply.status == 429 || reply.status >= 500 => {
                    (when_busy.next(), reply.error())
                }
                Ok(reply) => {
                    let reply: BulkReply = reply.parse()?;
                    has_conflict |= reply.has_conflict(items.len());
                    let answer = reply.first_passing_failure();
                    items = items_to_retry(items, reply, &mut written)?;
                    if written.index_is_gone {
                        break;
                    }
                    if items.is_empty() {
                        self.throttle.answered(bytes, sent_at.elapsed(), false);
                        continue;
                    }
                    let count = items.len();
                    (
                        when_busy.next(),
                        anyhow!("the search engine keeps answering {answer} for {count} documents"),
                    )
                }
            };
            self.throttle.answered(bytes, sent_at.elapsed(), true);
            drop(slot);
            wait.report(format_args!(
                "the search engine to take a write ({cause:#})"
            ));
            tokio::time::sleep(pause.ok_or(cause)?).await;
            pending.push(items);
        }
        if refresh && has_conflict {
            // OpenSearch 3 does not refresh a shard that took no write, so the newer one might not
            // show yet.
            self.refresh(alias).await?;
        }
        self.check_refusals_are_the_documents_fault(alias, &written.refused)
            .await?;
        written.refused.extend(batch.refused);
        Ok(written)
    }
}

fn assemble(body: &Bytes, items: &[Item]) -> Bytes {
    let needs_guard = items.iter().all(|item| item.is_delete);
    if !needs_guard && items.iter().map(|item| item.span.len()).sum::<usize>() == body.len() {
        return body.clone();
    }
    // A request of deletes alone ignores `require_alias` and creates the index. One `index` item
    // stops that.
    let guard = needs_guard.then(|| probe::harmless_write("{}"));
    let parts = items
        .iter()
        .map(|item| &body[item.span.clone()])
        .chain(guard.as_ref().map(String::as_bytes));
    parts.collect::<Vec<_>>().concat().into()
}

impl BulkReply {
    /// Whether a newer write has won against one of the first `items`. A guard comes after those.
    fn has_conflict(&self, items: usize) -> bool {
        let mut sent = self.items.iter().take(items);
        sent.any(|(ItemReply::Index(outcome) | ItemReply::Delete(outcome))| outcome.status == 409)
    }
    /// The status and kind of the first item that is worth sending again.
    fn first_passing_failure(&self) -> String {
        let mut outcomes = self
            .items
            .iter()
            .map(|(ItemReply::Index(outcome) | ItemReply::Delete(outcome))| outcome);
        let failed = outcomes.find(|outcome| matches!(outcome.status, 429 | 500..));
        let kind = failed
            .and_then(|outcome| outcome.error.as_ref())
            .map_or("no details", |cause| &cause.kind);
        format!("{} ({kind})", failed.map_or(404, |outcome| outcome.status))
    }
}

/// Returns the items to send again.
fn items_to_retry(items: Vec<Item>, reply: BulkReply, written: &mut Written) -> Result<Vec<Item>> {
    ensure!(
        reply.items.len() >= items.len(),
        "the search engine answered {} of {} items",
        reply.items.len(),
        items.len()
    );
    let mut again = Vec::new();
    for (item, ItemReply::Index(outcome) | ItemReply::Delete(outcome)) in
        items.into_iter().zip(reply.items)
    {
        let cause = outcome.error.as_deref();
        let kind = cause.map_or("", |cause| cause.kind.as_str());
        let reason = cause.and_then(|cause| cause.reason.as_deref());
        match (outcome.status, kind) {
            (200..300, _) if item.is_delete => written.deleted += 1,
            (200..300, _) => written.indexed += 1,
            // A newer read has won, or there was nothing to delete.
            (409, _) | (404, "") => {}
            (404, "index_not_found_exception") => written.index_is_gone = true,
            (404 | 429 | 500.., _) => again.push(item),
            (400, _) if !item.is_delete && kind != "index_closed_exception" => {
                written
                    .refused
                    .push((item.key, format!("{kind}: {}", reason.unwrap_or_default())));
            }
            (status, "cluster_block_exception") => {
                bail!(
                    "the search engine answered a write with {status}: {}",
                    reason.unwrap_or_default()
                );
            }
            (status, _) => bail!("the search engine answered a write with {status} ({kind})"),
        }
    }
    Ok(again)
}

impl Written {
    /// Adds the outcome of another write.
    pub fn add(&mut self, other: Written) {
        self.indexed += other.indexed;
        self.deleted += other.deleted;
        self.refused.extend(other.refused);
        self.index_is_gone |= other.index_is_gone;
    }
}
