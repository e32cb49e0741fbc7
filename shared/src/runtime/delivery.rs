//! One delivery of one message. It hands out the clients, bound to its deadline and its access. It
//! touches only the object store itself.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::{Queues, Services};
use crate::deadline::{self, Deadline};
use crate::message::{Message, Queue, Request};
#[cfg(feature = "postgres")]
use crate::postgres::{Postgres, Session};
use crate::refused;
use crate::settings::Collection;
use crate::terms::TermList;

/// What a function may ask of AWS. Its role in `template.yaml` must grant the same.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Access {
    /// The queues that it may send to.
    pub sends: &'static [Queue],
    /// Whether it may read the stored terms lists.
    pub reads_terms: bool,
    /// Whether it may store a terms list.
    pub writes_terms: bool,
}

impl Access {
    /// For a function that only receives.
    pub const NONE: Access = Access {
        sends: &[],
        reads_terms: false,
        writes_terms: false,
    };
    /// For the command.
    pub const ALL: Access = Access {
        sends: &Queue::ALL,
        reads_terms: true,
        writes_terms: true,
    };
}

/// All that a handler is given. A job holds it, and gives what it calls only the clients needed.
#[derive(Clone)]
pub struct Delivery {
    services: Arc<Services>,
    access: Access,
    deadline: Deadline,
    lock_patience: Duration,
    /// The message's id, which each of its deliveries has.
    pub id: String,
    /// How many handlers the chain of messages has passed through.
    pub hop: u32,
    /// If this delivery fails, the message goes to a dead-letter queue.
    pub is_last_attempt: bool,
}

impl Deref for Delivery {
    type Target = Services;

    fn deref(&self) -> &Services {
        &self.services
    }
}

impl Delivery {
    /// Lambda's longest timeout, which embedded handlers keep to as well.
    pub const LONGEST: Duration = deadline::LONGEST;

    /// A first attempt with a fresh id, which ends `allowance` from now.
    pub fn new(services: Arc<Services>, access: Access, allowance: Duration) -> Self {
        Self {
            services,
            access,
            deadline: Deadline::after(allowance),
            lock_patience: allowance,
            id: uuid::Uuid::new_v4().to_string(),
            hop: 0,
            is_last_attempt: false,
        }
    }

    /// This delivery, later in its invocation.
    pub fn with_time_left(self, time_left: Duration) -> Self {
        Self {
            deadline: self.deadline.with_time_left(time_left),
            ..self
        }
    }

    /// For a step that needs the time and nothing else.
    pub fn deadline(&self) -> Deadline {
        self.deadline
    }

    /// See [`Deadline::time_left`].
    pub fn time_left(&self) -> Duration {
        self.deadline.time_left()
    }

    /// See [`Deadline::should_wind_down`].
    pub fn should_wind_down(&self) -> bool {
        self.deadline.should_wind_down()
    }

    /// The queues that this function may send to.
    pub fn queues(&self) -> Queues {
        Queues {
            sender: self.services.sender.clone(),
            allowed: self.access.sends,
            hop: self.hop,
        }
    }

    /// See [`Queues::send`].
    pub async fn send(&self, queue: Queue, message: Message) -> Result<()> {
        self.queues().send(queue, message).await
    }

    /// Sends several messages, which may arrive in any order.
    pub async fn send_all(&self, queue: Queue, messages: Vec<Message>) -> Result<()> {
        self.queues().send_all(queue, messages).await
    }

    /// The collection that a request names or, where it names none, every scheduled one.
    pub fn requested_collections<Options>(
        &self,
        request: &Request<Options>,
    ) -> Result<Vec<&Collection>> {
        if let Some(name) = &request.collection {
            return Ok(vec![self.settings.collection(name)?]);
        }
        let all = self.settings.collections.values();
        Ok(all.filter(|collection| collection.scheduled).collect())
    }

    /// The name under which a request starts at most one run.
    pub fn request_name<Options>(&self, request: &Request<Options>) -> String {
        request.request.clone().unwrap_or_else(|| self.id.clone())
    }

    /// Reads from the object store, under `terms/`.
    pub async fn read_object(&self, key: &str) -> Result<Option<Vec<u8>>> {
        ensure!(self.access.reads_terms, "this function may not read terms");
        self.services.objects.get(&format!("terms/{key}")).await
    }

    /// Writes to the object store, under `terms/`.
    pub async fn write_object(&self, key: &str, bytes: Vec<u8>) -> Result<()> {
        ensure!(
            self.access.writes_terms,
            "this function may not write terms"
        );
        self.services
            .objects
            .put(&format!("terms/{key}"), bytes)
            .await
    }

    /// The list that the terms-fetcher stored under this hash. It refuses one that was altered.
    pub async fn stored_terms(&self, hash: &str) -> Result<TermList> {
        let is_hash = hash.len() == 64 && hash.bytes().all(|digit| digit.is_ascii_hexdigit());
        let stored = if is_hash {
            self.read_object(hash).await?
        } else {
            None
        };
        let Some(bytes) = stored else {
            return Err(refused!(
                "no terms list is stored as {hash:?}; fetch it again"
            ));
        };
        TermList::from_snapshot(bytes, hash)
    }
}

#[cfg(feature = "postgres")]
impl Delivery {
    /// A copy that gives up on a lock of the application's after `patience`.
    pub fn with_lock_patience(&self, patience: Duration) -> Self {
        Self {
            lock_patience: patience,
            ..self.clone()
        }
    }

    /// The database of `DATABASE_URL`.
    pub fn postgres(&self) -> Result<Postgres> {
        Ok(Postgres::new(
            self.database()?,
            self.deadline,
            self.lock_patience,
        ))
    }

    /// The database of `CATALOG_DATABASE_URL`, or `None` where that is unset.
    pub fn catalog_postgres(&self) -> Result<Option<Postgres>> {
        let database = self.services.catalog_database()?;
        Ok(database.map(|database| Postgres::new(database, self.deadline, self.lock_patience)))
    }

    /// See [`Postgres::session`].
    pub async fn session(&self) -> Result<Session> {
        self.postgres()?.session().await
    }
}
