//! One delivery of one message.

use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::Services;
use crate::message::{Envelope, Message, Queue, Request};
use crate::settings::Collection;
use crate::terms::TermList;
use crate::{refused, waiting};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Access {
    pub sends: &'static [Queue],
    pub reads_terms: bool,
    pub writes_terms: bool,
}

impl Access {
    pub const NONE: Access = Access { sends: &[], reads_terms: false, writes_terms: false };
    pub const ALL: Access = Access { sends: &Queue::ALL, reads_terms: true, writes_terms: true };
}

#[derive(Clone)]
pub struct Call {
    services: Arc<Services>,
    access: Access,
    deadline: Instant,
    allowance: Duration,
    lock_patience: Duration,
    /// The same for every delivery of the message.
    pub id: String,
    pub hop: u32,
    /// If this delivery fails, the message goes to a dead-letter queue.
    pub is_last_attempt: bool,
}

impl Deref for Call {
    type Target = Services;

    fn deref(&self) -> &Services {
        &self.services
    }
}

impl Call {
    /// Lambda's longest timeout, which embedded handlers keep to as well.
    pub const LONGEST: Duration = Duration::from_secs(900);

    pub fn new(services: Arc<Services>, access: Access, allowance: Duration) -> Self {
        let id = uuid::Uuid::new_v4().to_string();
        let deadline = Instant::now() + allowance;
        Self { services, access, deadline, allowance, lock_patience: allowance, id, hop: 0, is_last_attempt: false }
    }

    /// The same call, later in its invocation.
    pub fn with_time_left(self, time_left: Duration) -> Self {
        Self { deadline: Instant::now() + time_left, ..self }
    }

    /// The same call, which gives up on a lock of the application's after `patience`.
    pub fn with_lock_patience(&self, patience: Duration) -> Self {
        Self { lock_patience: patience, ..self.clone() }
    }

    /// How long to wait for a lock of the application's. It leaves time to say which lock it was.
    pub fn lock_patience(&self) -> Duration {
        self.lock_patience.min(self.time_left().mul_f32(0.9))
    }

    pub fn time_left(&self) -> Duration {
        self.deadline.saturating_duration_since(Instant::now())
    }

    /// Whether to hand back what is left, rather than begin another piece of it.
    pub fn should_wind_down(&self) -> bool {
        self.time_left() < self.allowance / 3
    }

    pub async fn send(&self, queue: Queue, message: Message) -> Result<()> {
        self.send_all(queue, vec![message]).await
    }

    pub async fn send_all(&self, queue: Queue, messages: Vec<Message>) -> Result<()> {
        ensure!(self.access.sends.contains(&queue), "this function may not send to the {} queue", queue.name());
        if messages.is_empty() {
            return Ok(());
        }
        let bodies = messages.into_iter().map(|message| Envelope { hop: self.hop + 1, message }.encode());
        let sending = self.services.bus.send(queue, bodies.collect());
        waiting::reported(&format!("the {} queue to take a message", queue.name()), sending).await
    }

    /// Sends works down the cache chain. The index must already show their change.
    pub async fn invalidate(&self, collection: &str, identifiers: &[String], urgent: bool) -> Result<()> {
        let message =
            |chunk: &[String]| Message::Invalidate { collection: collection.into(), identifiers: chunk.into(), urgent };
        let queue = if urgent { Queue::UrgentCache } else { Queue::Cache };
        self.send_all(queue, identifiers.chunks(200).map(message).collect()).await
    }

    /// The collections that a request is for, each with the request's name.
    pub fn addressees<Options>(&self, request: &Request<Options>) -> Result<(Vec<&Collection>, String)> {
        let collections = match &request.collection {
            Some(name) => vec![self.settings.collection(name)?],
            None => self.settings.collections.values().filter(|collection| collection.scheduled).collect(),
        };
        Ok((collections, request.request.clone().unwrap_or_else(|| self.id.clone())))
    }

    pub async fn read_object(&self, key: &str) -> Result<Option<Vec<u8>>> {
        ensure!(self.access.reads_terms, "this function may not read terms");
        self.services.store.get(&format!("terms/{key}")).await
    }

    pub async fn write_object(&self, key: &str, bytes: Vec<u8>) -> Result<()> {
        ensure!(self.access.writes_terms, "this function may not write terms");
        self.services.store.put(&format!("terms/{key}"), bytes).await
    }

    pub async fn stored_terms(&self, hash: &str) -> Result<TermList> {
        let is_hash = hash.len() == 64 && hash.bytes().all(|digit| digit.is_ascii_hexdigit());
        let bytes = if is_hash { self.read_object(hash).await? } else { None };
        TermList::from_snapshot(
            bytes.ok_or_else(|| refused!("no terms list is stored as {hash:?}; fetch it again"))?,
            hash,
        )
    }
}
