//! Sets a marker first and unlinks second, so that a response stored in between is caught by its
//! writer. It touches only Redis.

use anyhow::Result;
use freshet_shared::cache::{self, Cache, Cmd, MARKER_LIFETIME, cmd};
use freshet_shared::deadline::Deadline;
use freshet_shared::internal::cache::read_ticket;
use freshet_shared::message::ScanCursor;
use freshet_shared::settings::Collection;

use crate::scan::Scan;

/// The responses are unlinked either way. Without its marker, a slow search could store one of them
/// again.
pub(crate) enum Markers {
    Set,
    /// As when Redis is out of memory.
    Refused(anyhow::Error),
}

impl Markers {
    /// Fails the message, so that it comes again.
    pub fn require_set(self) -> Result<()> {
        match self {
            Self::Set => Ok(()),
            Self::Refused(error) => {
                Err(error.context("the responses are unlinked, but their marker cannot be set"))
            }
        }
    }
}

/// Unlinks every response that holds one of the documents.
pub(crate) async fn documents(
    cache: &Cache,
    collection: &str,
    identifiers: &[String],
) -> Result<Markers> {
    remove_read_ticket(cache, collection).await?;
    let keys: Vec<String> = identifiers
        .iter()
        .map(|identifier| cache.keys.work_marker(identifier))
        .collect();
    let markers = set_markers(cache, &keys).await;
    unlink_responses(cache, identifiers).await?;
    Ok(markers)
}

/// A marker can be evicted. A writer that misses its ticket knows that there may have been one.
async fn remove_read_ticket(cache: &Cache, collection: &str) -> Result<()> {
    unlink(cache, vec![read_ticket(cache, collection).into_bytes()]).await
}

async fn set_markers(cache: &Cache, keys: &[String]) -> Markers {
    let commands: Vec<Cmd> = keys.iter().map(|key| mark(key)).collect();
    cache
        .all::<()>(&commands)
        .await
        .map_or_else(Markers::Refused, |_| Markers::Set)
}

/// The members stay until they expire: removing a member could undo a writer's new registration of
/// the same key.
async fn unlink_responses(cache: &Cache, identifiers: &[String]) -> Result<()> {
    let start = |identifier: &String| SetScan {
        set: cache.keys.set_of(identifier),
        position: 0,
    };
    let mut scans: Vec<SetScan> = identifiers.iter().map(start).collect();
    while !scans.is_empty() {
        let commands: Vec<Cmd> = scans.iter().map(SetScan::command).collect();
        let replies = cache.try_all(&commands).await?;
        let mut responses = Vec::new();
        let mut unfinished = Vec::new();
        for (SetScan { set, .. }, reply) in scans.into_iter().zip(replies) {
            if cache::is_wrong_type(&reply) {
                tracing::warn!(set, "passed over a key that is no sorted set");
                continue;
            }
            let (position, members_and_scores): (u64, Vec<Vec<u8>>) = cache::read(reply)?;
            responses.extend(members_and_scores.into_iter().step_by(2));
            if position != 0 {
                unfinished.push(SetScan { set, position });
            }
        }
        unlink(cache, responses).await?;
        scans = unfinished;
    }
    Ok(())
}

/// How far one document's set of response keys has been read.
struct SetScan {
    set: String,
    position: u64,
}

impl SetScan {
    fn command(&self) -> Cmd {
        cmd("ZSCAN")
            .arg(&self.set)
            .arg(self.position)
            .arg("COUNT")
            .arg(500)
            .clone()
    }
}
/// How far a flush has come.
pub(crate) struct Flushed {
    /// Where to go on, if time ran out.
    pub cursor: Option<ScanCursor>,
    pub markers: Markers,
}

/// Unlinks all of a collection's responses, or as many as the time allows.
pub(crate) async fn collection(
    cache: &Cache,
    deadline: Deadline,
    collection: &Collection,
    from: Option<ScanCursor>,
) -> Result<Flushed> {
    let mut markers = Markers::Set;
    if from.is_none() {
        remove_read_ticket(cache, &collection.name).await?;
        markers = set_markers(cache, &[cache.keys.collection_marker(&collection.name)]).await;
        // These keys are the application's, so `prefix` is not put before them.
        unlink(
            cache,
            collection
                .flush_keys
                .iter()
                .map(|key| key.clone().into_bytes())
                .collect(),
        )
        .await?;
    }
    let prefixes = [cache.keys.responses(&collection.name)]
        .into_iter()
        .chain(collection.flush_prefixes.clone());
    let mut scan = Scan::new(cache, prefixes.collect(), from).await?;
    while let Some(keys) = scan.next().await? {
        unlink(cache, keys).await?;
        if deadline.should_wind_down() {
            break;
        }
    }
    Ok(Flushed {
        cursor: scan.cursor,
        markers,
    })
}

fn mark(key: &str) -> Cmd {
    cmd("SET")
        .arg(key)
        .arg(chrono::Utc::now().timestamp_millis())
        .arg("EX")
        .arg(MARKER_LIFETIME.as_secs())
        .clone()
}

async fn unlink(cache: &Cache, keys: Vec<Vec<u8>>) -> Result<()> {
    for chunk in keys.chunks(2000) {
        cache
            .all::<i64>(
                &chunk
                    .iter()
                    .map(|key| cmd("UNLINK").arg(key).clone())
                    .collect::<Vec<_>>(),
            )
            .await?;
    }
    Ok(())
}
