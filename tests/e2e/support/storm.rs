//! A seeded storm: a host that keeps changing things, beside workers that are killed and messages
//! that repeat.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use fastrand::Rng;
use freshet_shared::ledger::{self, Run};
use freshet_shared::message::Queue;
use freshet_shared::runtime::Delivery;
use freshet_shared::search::Method;
use serde_json::json;

use super::broker::Letter;
use super::{Broker, Fate, Proxy, Site};

#[derive(Clone, Copy, Debug)]
pub enum Deed {
    Edit,
    Insert,
    Delete,
    Moderate,
    HostModerates,
    Refresh,
    Popularity,
    NewTerms,
    Search,
    Fill,
    Review,
    CutConnections,
    /// For longer than a migration waits, the engine answers nothing.
    HangEngine,
    Migrate,
    RemoveWriteAlias,
    /// To any table of the shop, whose products include the others.
    WriteToShop,
    RefreshShop,
}

const HANG: Duration = Duration::from_millis(2500);

pub struct Storm<'a> {
    site: &'a Site,
    proxy: &'a Proxy,
    pub broker: Broker,
    random: Mutex<Rng>,
    /// Messages that were handled, and come again later.
    echoes: Mutex<Vec<Letter>>,
    failed_statements: Mutex<Vec<String>>,
    /// Held for each statement of the application's.
    pub application_turn: tokio::sync::Mutex<()>,
}

impl<'a> Storm<'a> {
    pub fn new(site: &'a Site, proxy: &'a Proxy, seed: u64) -> Self {
        Self {
            site,
            proxy,
            broker: Broker::new(site),
            random: Mutex::new(Rng::with_seed(seed)),
            echoes: Mutex::default(),
            failed_statements: Mutex::default(),
            application_turn: Default::default(),
        }
    }

    /// The application's statements that failed, each with its error.
    pub fn failed_statements(&self) -> Vec<String> {
        self.failed_statements.lock().unwrap().clone()
    }

    pub fn below(&self, limit: usize) -> usize {
        self.random.lock().unwrap().usize(..limit)
    }

    pub async fn rage(&self, deeds: &[Deed], count: usize) {
        let mut random = self.random.lock().unwrap().fork();
        self.proxy.decide(move |_| match random.u8(..20) {
            0..4 => Fate::Delay,
            4 => Fate::CutReply,
            5 => Fate::Answer(429),
            _ => Fate::Forward,
        });
        let is_over = AtomicBool::new(false);
        let host = async {
            for _ in 0..count {
                // A search or a review may meet a fault. The application's own statements are
                // recorded.
                let _ = self.act(deeds[self.below(deeds.len())]).await;
                tokio::time::sleep(Duration::from_millis(self.below(40) as u64)).await;
            }
            is_over.store(true, Ordering::Relaxed);
        };
        let worker = async || {
            while !is_over.load(Ordering::Relaxed) {
                self.deliver_roughly().await;
            }
        };
        tokio::join!(host, worker(), worker(), worker());
        self.proxy.heal();
    }

    async fn deliver_roughly(&self) {
        let Some(letter) = self.broker.take(|waiting| self.below(waiting)) else {
            return tokio::time::sleep(Duration::from_millis(5)).await;
        };
        let life = if self.below(4) == 0 {
            Duration::from_millis(self.below(120) as u64)
        } else {
            Duration::from_secs(3)
        };
        match tokio::time::timeout(life, self.broker.deliver(&letter)).await {
            Ok(Ok(())) if self.below(4) == 0 => self.echoes.lock().unwrap().push(letter),
            Ok(Ok(())) if self.below(8) > 0 => {}
            _ => self.broker.put_back(letter),
        }
    }

    /// Delivers what is left, as the queues and the schedule would, and then the writes that were
    /// delayed.
    pub async fn calm(&self) {
        std::mem::take(&mut *self.echoes.lock().unwrap())
            .into_iter()
            .for_each(|letter| self.broker.put_back(letter));
        let end_of_log = self.site.text("SELECT pg_current_wal_flush_lsn()").await;
        let unread = format!(
            "pg_replication_slots WHERE database = current_database() AND confirmed_flush_lsn < '{end_of_log}'"
        );
        for _ in 0..50 {
            self.broker
                .send(Queue::Index, json!({"type": "tick"}))
                .await;
            self.broker.deliver_all().await;
            let running = Run::all_running(&self.site.session().await).await.unwrap();
            if running.is_empty()
                && self.site.count(&unread).await == 0
                && self.site.count("freshet.related_changes").await == 0
                && self.site.count("freshet.changes").await == 0
            {
                return self.proxy.release_delayed().await;
            }
            // A lease outlives a worker that could not reach Postgres to release it.
            tokio::time::sleep(Duration::from_millis(100)).await;
            // In place of the sweep's ten minutes of waiting.
            for run in &running {
                ledger::resume(&self.broker.call(), run).await.unwrap();
            }
        }
        panic!("the queues never emptied: {:?}", self.broker.waiting());
    }

    async fn act(&self, deed: Deed) -> anyhow::Result<()> {
        let (broker, call): (_, Delivery) = (&self.broker, self.broker.call());
        let session = self.site.direct.session_without_deadline().await?;
        // A few works take most of the blows, so that writes to one work meet.
        let among = if self.below(4) > 0 { 12 } else { 200 };
        let chosen = format!(
            "SELECT identifier FROM image ORDER BY id OFFSET {} LIMIT {}",
            self.below(among),
            1 + self.below(3)
        );
        let word = ["castle", "bird", "cliff", "river", "harbour"][self.below(5)];
        let statement = match deed {
            Deed::Edit => format!(
                "UPDATE image SET title = 'River {word} {0}', meta_data = \
                 jsonb_build_object('views', {0}) WHERE identifier IN ({chosen})",
                self.below(1000)
            ),
            Deed::Insert => format!(
                "INSERT INTO image (license, provider, source, title) VALUES ('by', 'flickr', \
                 'flickr', 'River {word}')"
            ),
            Deed::Delete => format!("DELETE FROM image WHERE identifier = (SELECT * FROM ({chosen}) chosen LIMIT 1)"),
            Deed::HostModerates if self.below(2) == 0 => {
                format!("DELETE FROM api_matureimage WHERE identifier IN ({chosen})")
            }
            Deed::HostModerates => format!(
                "INSERT INTO api_matureimage SELECT identifier, now() FROM ({chosen}) chosen ON \
                 CONFLICT DO NOTHING"
            ),
            Deed::WriteToShop => self.site.random_write_to_shop(&mut self.random.lock().unwrap()),
            Deed::RefreshShop => {
                broker.send(Queue::Terms, json!({"type": "refresh", "collection": "products", "options": {"allow_smaller_index": true}})).await;
                return Ok(());
            }
            Deed::CutConnections => {
                "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database()
                 AND backend_type = 'client backend' AND pid <> pg_backend_pid() AND state <> 'idle'"
                    .into()
            }
            Deed::Migrate => {
                let changes = [
                    "ALTER TABLE api_deletedimage ADD spare int",
                    "ALTER TABLE api_matureimage ADD spare int",
                    "ALTER TABLE image ADD spare int",
                ];
                let (first, second) = (changes[self.below(2)], changes[2]);
                let order = if self.below(2) == 0 { [first, second] } else { [second, first] };
                let undo = order.map(|change| change.replace("ADD spare int", "DROP spare"));
                // One script is one transaction.
                format!(
                    "SET LOCAL lock_timeout = '2s'; {}; SELECT pg_sleep(0.1); {}; {}",
                    order[0],
                    order[1],
                    undo.join("; ")
                )
            }
            Deed::HangEngine => {
                let until = Instant::now() + HANG;
                self.proxy.intercept(move |_, _| until.checked_duration_since(Instant::now()).map(Fate::Stall));
                // A worker is given a change to hang on, and the application migrates meanwhile.
                Box::pin(self.act(Deed::Edit)).await?;
                tokio::time::sleep(Duration::from_millis(200)).await;
                return Box::pin(self.act(Deed::Migrate)).await;
            }
            Deed::RemoveWriteAlias => {
                let names: Vec<String> =
                    session.column("SELECT name FROM freshet.indices WHERE state <> 'gone'", &[]).await?;
                let name = &names[self.below(names.len())];
                let path = format!("{name}/_alias/{name}-write");
                return self.site.direct.engine()?.request(Method::DELETE, &path, None).await.map(drop);
            }
            Deed::Moderate => {
                let identifiers: Vec<String> =
                    session.column(&format!("SELECT identifier::text FROM ({chosen}) chosen"), &[]).await?;
                let action = ["mark", "unmark", "deindex", "restore"][self.below(4)];
                let decision = json!({
                    "type": "moderate",
                    "collection": "image",
                    "action": action,
                    "identifiers": identifiers,
                    "decided_at": chrono::Utc::now(),
                });
                broker.send(Queue::Moderation, decision).await;
                return Ok(());
            }
            Deed::Refresh | Deed::Popularity | Deed::NewTerms | Deed::Fill => {
                let (queue, kind) = match deed {
                    Deed::Refresh => (Queue::Terms, "refresh"),
                    Deed::Popularity => (Queue::Popularity, "popularity"),
                    Deed::Fill => (Queue::Pool, "fill_pool"),
                    _ => {
                        self.site.set_terms(&format!("water running {}", word.replace("river", "snow")));
                        (Queue::Terms, "reprocess")
                    }
                };
                broker.send(queue, json!({"type": kind, "collection": "image"})).await;
                return Ok(());
            }
            Deed::Search => {
                let parameters = [("q", word), ("page_size", "60"), ("mature", "true")]
                    .map(|(name, value)| (name.into(), value.into()));
                let search = search_api::Search::from_parameters(broker.image(), &parameters)?;
                return search_api::search(&call, broker.image(), &search).await.map(drop);
            }
            Deed::Review => {
                let task = search_api::pool::pick(&call, broker.image(), None).await?;
                return search_api::pool::review(&call, broker.image(), &task.identifier, &Default::default())
                    .await
                    .map(drop);
            }
        };
        let _turn = self.application_turn.lock().await;
        let result = async {
            self.site
                .direct
                .session_without_deadline()
                .await?
                .script(&statement)
                .await
        };
        if let Err(error) = result.await {
            self.failed_statements
                .lock()
                .unwrap()
                .push(format!("{statement}: {error:#}"));
        }
        broker
            .send(Queue::Changes, json!({"type": "drain", "urgent": false}))
            .await;
        Ok(())
    }
}
