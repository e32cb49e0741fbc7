//! Fetches the sensitive terms, stores them under their hash, and starts a refresh or a reprocess
//! with that hash. It touches the source of the list, the object store and the queues.

mod source;

use anyhow::Result;
use async_trait::async_trait;
use freshet_shared::fault::Fault;
use freshet_shared::internal::SCHEDULED_PREFIX;
use freshet_shared::message::{Message, Queue, Request, RunKind, Start};
use freshet_shared::runtime::{Access, Delivery, Function};
use freshet_shared::terms::{TermList, check_not_halved};

pub use self::source::{fetch, fetch_for};

/// What only freshet's own crates use. None of it is promised.
#[doc(hidden)]
pub mod internal {}

/// The function behind the terms queue.
pub struct TermsFetcher;

#[async_trait]
impl Function for TermsFetcher {
    fn access(&self) -> Access {
        Access {
            sends: &[Queue::Index, Queue::Reprocess],
            reads_terms: true,
            writes_terms: true,
        }
    }

    async fn handle(&self, delivery: &Delivery, message: Message) -> Result<()> {
        match message {
            Message::Refresh(request) => {
                start(
                    delivery,
                    RunKind::Refresh,
                    &request,
                    request.options.allow_shorter_terms,
                    Message::StartRefresh,
                )
                .await
            }
            // Nobody asked for this one, so it must not swap a real list for the mock terms.
            Message::Reprocess(request)
                if request.options.only_if_outdated
                    && !(delivery.settings.reprocess_on_change
                        && source::is_set(&delivery.variables)) =>
            {
                Ok(())
            }
            Message::Reprocess(request) => {
                start(
                    delivery,
                    RunKind::Reprocess,
                    &request,
                    request.options.allow_shorter_terms,
                    Message::StartReprocess,
                )
                .await
            }
            other => Err(other.misdelivered("terms-fetcher")),
        }
    }
}

/// A refusal travels on as a message, since this function has no database in which to record it.
async fn start<Options: Clone>(
    delivery: &Delivery,
    kind: RunKind,
    request: &Request<Options>,
    allow_shorter: bool,
    wrap: fn(Start<Options>) -> Message,
) -> Result<()> {
    let collections = delivery.requested_collections(request)?;
    let mut fetched = None;
    for collection in collections {
        // A real list is the same for all, and is read once.
        let list = match fetched
            .take()
            .filter(|_| source::is_set(&delivery.variables))
        {
            Some(list) => list,
            None => fetch_for(delivery, collection).await,
        };
        let collection = collection.name.clone();
        let name = request_name(delivery, request);
        let stored = match &list {
            Ok(list) => store(delivery, &collection, list, allow_shorter).await,
            Err(error) => Err(freshet_shared::refused!("{error:#}")),
        };
        fetched = Some(list);
        let message = match stored {
            Ok(terms) => wrap(Start {
                collection,
                request: name,
                terms,
                options: request.options.clone(),
            }),
            Err(error) if Fault::of(&error).is_none() => return Err(error),
            Err(error) => Message::TermsRefused {
                collection,
                request: name,
                kind,
                cause: error.to_string(),
            },
        };
        delivery.send(kind.queue(), message).await?;
    }
    Ok(())
}

/// A schedule's request names neither a collection nor itself. Its name says so to the refresh.
fn request_name<Options>(delivery: &Delivery, request: &Request<Options>) -> String {
    let name = delivery.request_name(request);
    if request.collection.is_none() && request.request.is_none() {
        return format!("{SCHEDULED_PREFIX}{name}");
    }
    name
}

async fn store(
    delivery: &Delivery,
    collection: &str,
    list: &TermList,
    allow_shorter: bool,
) -> Result<String> {
    let hash = list.hash();
    let length = list.terms().count();
    let length_key = format!("last-length/{collection}");
    let last = delivery
        .read_object(&length_key)
        .await?
        .and_then(|bytes| String::from_utf8(bytes).ok()?.parse().ok());
    // Having no list is left to the run's start, which knows whether the last one was the mock one.
    if let Some(last) = last.filter(|_| !allow_shorter && length > 0) {
        check_not_halved(last, length)?;
    }
    delivery.write_object(&hash, list.snapshot().into()).await?;
    delivery
        .write_object(&length_key, length.to_string().into())
        .await?;
    tracing::info!(collection, hash, terms = length, "stored the terms");
    Ok(hash)
}
