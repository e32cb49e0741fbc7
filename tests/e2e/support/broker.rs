//! Runs the handlers in the test's own process, with queues whose every delivery the test decides.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;
use freshet_shared::message::{Envelope, Queue};
use freshet_shared::runtime::{Access, Delivery, MessageSender, ObjectStore, Services};
use freshet_shared::settings::{Collection, Settings};
use freshet_shared::variables::Variables;
use serde_json::Value;

use super::{Hook, Site, consumer_of};

#[derive(Clone, Debug)]
pub struct Letter {
    pub queue: Queue,
    pub id: String,
    pub body: String,
}

#[derive(Default)]
pub struct Memory {
    pub letters: Mutex<Vec<Letter>>,
    pub before_each: Mutex<Option<Hook>>,
    objects: Mutex<BTreeMap<String, Vec<u8>>>,
}

#[async_trait]
impl MessageSender for Memory {
    async fn send(&self, queue: Queue, bodies: Vec<String>) -> Result<()> {
        let hook = self.before_each.lock().unwrap().clone();
        if let Some(hook) = hook {
            hook(format!("{queue:?} {}", bodies.concat())).await;
        }
        let letters = bodies.into_iter().map(|body| Letter {
            queue,
            id: uuid::Uuid::new_v4().to_string(),
            body,
        });
        self.letters.lock().unwrap().extend(letters);
        Ok(())
    }
}

#[async_trait]
impl ObjectStore for Memory {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.objects.lock().unwrap().get(key).cloned())
    }

    async fn put(&self, key: &str, bytes: Vec<u8>) -> Result<()> {
        self.objects.lock().unwrap().insert(key.into(), bytes);
        Ok(())
    }
}

#[derive(Clone)]
pub struct Broker {
    pub services: Arc<Services>,
    pub memory: Arc<Memory>,
}

impl Broker {
    pub fn new(site: &Site) -> Self {
        let mut settings =
            Settings::parse(&std::fs::read(site.folder.path().join("freshet.toml")).unwrap())
                .unwrap();
        for index in settings
            .collections
            .values_mut()
            .map(|collection| &mut collection.index)
        {
            if let Some(path) = &index.definition {
                index
                    .define(Ok(std::fs::read(site.folder.path().join(path)).unwrap()))
                    .unwrap();
            }
        }
        let memory = Arc::new(Memory::default());
        Self {
            services: Services::new(
                settings,
                Variables(site.variables.clone()),
                memory.clone(),
                memory.clone(),
            ),
            memory,
        }
    }

    pub fn call(&self) -> Delivery {
        Delivery::new(self.services.clone(), Access::ALL, Delivery::LONGEST)
    }

    /// A call that is already in the last third of its time, with plenty left to do one piece of
    /// work.
    pub fn hurried_call(&self) -> Delivery {
        self.call().with_time_left(Duration::from_secs(200))
    }

    pub fn image(&self) -> &Collection {
        self.services.settings.collection("image").unwrap()
    }

    pub async fn send(&self, queue: Queue, mut body: Value) {
        body["version"] = 1.into();
        self.memory
            .send(queue, vec![body.to_string()])
            .await
            .unwrap();
    }

    /// Takes out the letter at the place that `choose` gives for the number waiting.
    pub fn take(&self, choose: impl FnOnce(usize) -> usize) -> Option<Letter> {
        let mut letters = self.memory.letters.lock().unwrap();
        let waiting = letters.len();
        (waiting > 0).then(|| letters.remove(choose(waiting)))
    }

    pub fn put_back(&self, letter: Letter) {
        self.memory.letters.lock().unwrap().push(letter);
    }

    pub fn waiting(&self) -> Vec<Letter> {
        self.memory.letters.lock().unwrap().clone()
    }

    pub async fn deliver(&self, letter: &Letter) -> Result<()> {
        self.deliver_with(
            Delivery::new(
                self.services.clone(),
                consumer_of(letter.queue).function.access(),
                Delivery::LONGEST,
            ),
            letter,
        )
        .await
    }

    pub async fn deliver_with(&self, mut call: Delivery, letter: &Letter) -> Result<()> {
        let envelope = Envelope::decode(&letter.body)?;
        (call.id, call.hop) = (letter.id.clone(), envelope.hop);
        consumer_of(letter.queue)
            .function
            .handle(&call, envelope.message)
            .await
    }

    /// Delivers in order until the next letter holds `text`, or none is left. Returns those
    /// delivered.
    pub async fn deliver_until(&self, text: &str) -> Vec<Letter> {
        let mut delivered = Vec::new();
        while self
            .waiting()
            .first()
            .is_some_and(|letter| !letter.body.contains(text))
        {
            let letter = self.take(|_| 0).unwrap();
            self.deliver(&letter)
                .await
                .unwrap_or_else(|error| panic!("{letter:?}: {error:#}"));
            delivered.push(letter);
        }
        delivered
    }

    pub async fn deliver_all(&self) -> Vec<Letter> {
        self.deliver_until("\0").await
    }
}
