//! Goes once through the keys that one index is owed vectors for. It touches Postgres, the search
//! engine, the queues and the model.

use std::time::{Duration, Instant};

use anyhow::Result;
use freshet_shared::indices::{
    Index, IndexClients, IndexState, IndexWriter, Readers, stamps, take_version,
};
use freshet_shared::internal::stored_vectors::PageTexts;
use freshet_shared::internal::stored_vectors::index_models::{self, StoredModel};
use freshet_shared::internal::stored_vectors::vector_uses::{self, OwedKey};
use freshet_shared::message::Urgency;
use freshet_shared::runtime::Delivery;
use freshet_shared::search::WriteMode;
use freshet_shared::settings::Collection;
use freshet_shared::source::{ReadCursor, Reader};
use freshet_shared::store::changes::{Caches, ChangeQueue, Lane};
use freshet_shared::store::source_states;
use futures::{TryStreamExt, stream};

use super::fetch::Fetcher;

/// With a slow model, fewer keys are taken at a time, so that their documents are written soon.
const REQUESTS_PER_CHUNK: usize = 4;
const MOST_KEYS_PER_CHUNK: usize = 1024;
/// The engine takes one request on one thread of each shard, and a vector is slow to index.
const WRITES_AT_ONCE: usize = 4;
/// How long a pass over a new index goes on before it gives way to the live one.
const SHORTEST_TURN: Duration = Duration::from_secs(2);

/// Why a pass has ended.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ending {
    /// There is no more to do, or no more time.
    Done,
    /// The live index is owed vectors.
    GaveWay,
}

pub(super) struct Pass<'a> {
    pub delivery: &'a Delivery,
    pub collection: &'a Collection,
    pub model: &'a StoredModel,
}

/// How far a pass has come.
struct Progress<'a> {
    fetcher: Fetcher<'a>,
    last: OwedKey,
    began: Instant,
    ending: Ending,
    /// Kept until the writes that are under way have ended.
    failure: Option<anyhow::Error>,
}

impl Pass<'_> {
    /// The next chunk's texts are fetched while earlier chunks are written.
    pub async fn run(&self) -> Result<Ending> {
        let StoredModel {
            recipe, dimensions, ..
        } = self.model;
        let mut progress = Progress {
            fetcher: Fetcher::new(self.delivery, self.collection, recipe, Some(*dimensions))?,
            last: OwedKey::default(),
            began: Instant::now(),
            ending: Ending::Done,
            failure: None,
        };
        let chunks = stream::try_unfold(&mut progress, |progress| async move {
            let keys = self
                .fetch_next_chunk(progress)
                .await
                .unwrap_or_else(|error| {
                    progress.failure = Some(error);
                    None
                });
            anyhow::Ok(keys.map(|keys| (keys, progress)))
        });
        chunks
            .try_for_each_concurrent(WRITES_AT_ONCE, |keys| self.write(keys))
            .await?;
        if let Some(error) = progress.failure {
            return Err(error);
        }
        index_models::clear_failure(&self.delivery.session().await?, self.model.index).await?;
        Ok(progress.ending)
    }

    /// Returns the keys whose vectors it has stored, or `None` at the end.
    async fn fetch_next_chunk(&self, progress: &mut Progress<'_>) -> Result<Option<Vec<String>>> {
        let Some(index) = self.index().await? else {
            return Ok(None);
        };
        if self.delivery.should_wind_down() {
            return Ok(None);
        }
        if progress.began.elapsed() > SHORTEST_TURN && self.is_live_index_waiting(&index).await? {
            progress.ending = Ending::GaveWay;
            return Ok(None);
        }
        let size = (progress.fetcher.texts_at_once() * REQUESTS_PER_CHUNK).min(MOST_KEYS_PER_CHUNK);
        let session = self.delivery.session().await?;
        let until = self.model.read_at;
        let owed =
            vector_uses::owed(&session, index.id, &progress.last, until, size.try_into()?).await?;
        drop(session);
        let Some(last) = owed.last() else {
            return Ok(None);
        };
        progress.last = last.clone();
        let keys = Vec::from_iter(owed.into_iter().map(|each| each.key));

        let mut texts = Vec::new();
        if let Some(mut reader) = self.reader(&index).await? {
            let mut cursor = ReadCursor::keys(&keys);
            while let Some(page) = reader.next(&mut cursor).await? {
                texts.extend(PageTexts::from(page).unsent);
            }
        }
        let asks_the_model = !texts.is_empty();
        progress.fetcher.fetch(texts).await?;
        // Otherwise the failure may have been that of a write.
        if asks_the_model && self.model.failure.is_some() {
            index_models::clear_failure(&self.delivery.session().await?, index.id).await?;
        }
        Ok(Some(keys))
    }

    /// As it is now. `None` once nothing more is paid for it.
    async fn index(&self) -> Result<Option<Index>> {
        let targets =
            Index::targets(&self.delivery.session().await?, &self.collection.name).await?;
        let own = targets
            .into_iter()
            .find(|index| index.id == self.model.index);
        Ok(own.filter(|index| index.state != IndexState::Former))
    }

    /// `None` where the index's table is gone.
    async fn reader(&self, index: &Index) -> Result<Option<Reader>> {
        let readers = Readers::of(self.delivery)?;
        readers
            .try_with_pin(self.collection, index, index.pin.as_ref())
            .await
    }

    async fn is_live_index_waiting(&self, own: &Index) -> Result<bool> {
        if own.state == IndexState::Live {
            return Ok(false);
        }
        let due = super::due(self.delivery, self.collection).await?;
        Ok(due.iter().any(|model| model.is_live))
    }

    /// An index that is being built is written at once. Any other may be searched, so its keys take
    /// the way of every change, through the queue and the caches.
    async fn write(&self, keys: Vec<String>) -> Result<()> {
        let session = self.delivery.session().await?;
        let version = take_version(&session).await?;
        let Some(index) = self.index().await? else {
            return Ok(());
        };
        if index.state == IndexState::Building
            && let Some(mut reader) = self.reader(&index).await?
        {
            // The rows may have changed since their range was stamped.
            stamps::void(&session, index.id, &reader.source.key, &keys).await?;
            source_states::note_writer(&session, index.id, &reader.source.query_hash()).await?;
            let clients = IndexClients::of(self.delivery)?;
            let written = IndexWriter::new(&clients, &index)
                .rewrite_keys(&mut reader, version, &keys, WriteMode::Load)
                .await?;
            let is_still_building = self
                .index()
                .await?
                .is_none_or(|now| now.state == IndexState::Building);
            if is_still_building && !written.index_is_gone {
                return Ok(());
            }
        }
        self.queue(&index, &keys).await
    }

    async fn queue(&self, index: &Index, keys: &[String]) -> Result<()> {
        let caches = match index.state {
            IndexState::Live => Caches::Purge,
            _ => Caches::Keep,
        };
        let transaction = self.delivery.postgres()?.begin_short().await?;
        vector_uses::mark_queued(&transaction, index.id, keys).await?;
        if let Some(table) = index.table {
            let queue = ChangeQueue::of(&self.collection.name);
            queue
                .add_keys(&transaction, Lane::Bulk, caches, table, keys)
                .await?;
        }
        transaction.commit().await?;
        if self.delivery.is_deployed() {
            self.delivery
                .queues()
                .request_drain(Urgency::Ordinary)
                .await?;
        }
        Ok(())
    }
}
