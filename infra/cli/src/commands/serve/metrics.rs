//! `/metrics`. Counters tell what this process has done. Gauges are read from Postgres, so they
//! are the same in every process.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use batch_indexer::internal::HealthReport;
use freshet_shared::indices::{Index, IndexState};
use freshet_shared::internal::capture::ChangeLog;
use freshet_shared::ledger::status::Status;
use freshet_shared::ledger::{self, Run};
use freshet_shared::message::RunKind;
use freshet_shared::metrics::Event;
use freshet_shared::postgres::Session;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::{Collection, Settings};
use freshet_shared::store::caches_in_use::CacheService;
use freshet_shared::store::changes::ChangeQueue;
use freshet_shared::store::{outbox, refusals};
use prometheus_client::encoding::prometheus_text;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};
use tokio::time::timeout;

use super::Server;
use super::checks::{self, Checks};
use crate::commands::vectors::VectorStatus;

/// Well under the ten seconds that Prometheus waits by default.
const PATIENCE: Duration = Duration::from_secs(7);

type Labels = Vec<(&'static str, String)>;
type Counters = Family<Labels, Counter>;
type Gauges = Family<Labels, Gauge>;
type Histograms = Family<Labels, Histogram, fn() -> Histogram>;

pub struct Metrics {
    registry: Registry,
    changes: Counters,
    lag: Histograms,
    runs: Counters,
    purges: Counters,
    searches: Counters,
    search_time: Histograms,
    postgres_up: Gauge,
    backlog: Gauges,
    backlog_age: Gauges,
    refusals: Gauges,
    vectors_owed: Gauges,
    vectors_owed_age: Gauges,
    vectors_refused: Gauges,
    problems: Gauges,
    running: Gauges,
    run_rows: Gauges,
    run_failed: Gauges,
    purges_waiting: Gauge,
    slot_held: Gauges,
    slot_unread: Gauges,
}

pub async fn answer(State(server): State<Arc<Server>>) -> impl IntoResponse {
    let metrics = &server.metrics;
    let reading = async {
        let outcome = timeout(
            PATIENCE,
            metrics.read_gauges(&server.delivery(), &server.checks),
        )
        .await;
        metrics
            .postgres_up
            .set(matches!(outcome, Ok(Ok(()))).into());
    };
    server.gauges.get(reading).await;
    let mut text = String::new();
    prometheus_text::encode(&mut text, &metrics.registry).expect("a string takes any text");
    (
        [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
        text,
    )
}

fn labels<const COUNT: usize>(pairs: [(&'static str, &str); COUNT]) -> Labels {
    pairs.map(|(name, value)| (name, value.to_owned())).into()
}

fn add<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
    registry.register(name, help, metric.clone());
    metric
}

impl Metrics {
    pub fn new(settings: &Settings) -> Self {
        let mut registry = Registry::with_prefix("freshet");
        let all = &mut registry;
        let lag_buckets: fn() -> Histogram =
            || Histogram::new(exponential_buckets(0.0625, 2.0, 16));
        let search_buckets: fn() -> Histogram =
            || Histogram::new(exponential_buckets(0.001, 2.0, 14));
        let metrics = Self {
            changes: add(
                all,
                "changes",
                "Changes written to the index",
                Family::default(),
            ),
            lag: add(
                all,
                "commit_to_index_seconds",
                "From a write until searches show it",
                Family::new_with_constructor(lag_buckets),
            ),
            runs: add(all, "runs", "Runs that have ended", Family::default()),
            purges: add(
                all,
                "purges",
                "Invalidations sent to a cache",
                Family::default(),
            ),
            searches: add(
                all,
                "searches",
                "Requests to the search routes",
                Family::default(),
            ),
            search_time: add(
                all,
                "search_seconds",
                "The time to answer one",
                Family::new_with_constructor(search_buckets),
            ),
            postgres_up: add(
                all,
                "postgres_up",
                "Whether the gauges could be read just now",
                Gauge::default(),
            ),
            backlog: add(
                all,
                "backlog_changes",
                "Changes that wait",
                Family::default(),
            ),
            backlog_age: add(
                all,
                "backlog_age_seconds",
                "The age of the oldest change that waits",
                Family::default(),
            ),
            refusals: add(
                all,
                "refusals",
                "Rows that the live index lacks for a fault of their own",
                Family::default(),
            ),
            vectors_owed: add(
                all,
                "vectors_owed",
                "Documents that wait for their vectors",
                Family::default(),
            ),
            vectors_owed_age: add(
                all,
                "vectors_owed_age_seconds",
                "How long the first of those has waited",
                Family::default(),
            ),
            vectors_refused: add(
                all,
                "vectors_refused",
                "Documents whose text the model refuses",
                Family::default(),
            ),
            problems: add(
                all,
                "problems",
                "Problems that `freshet status` would list",
                Family::default(),
            ),
            running: add(
                all,
                "run_active",
                "Whether a run of this kind is under way",
                Family::default(),
            ),
            run_rows: add(
                all,
                "run_rows",
                "Rows done in the latest run's current phase",
                Family::default(),
            ),
            run_failed: add(
                all,
                "run_failed",
                "Whether the latest run of this kind has failed",
                Family::default(),
            ),
            purges_waiting: add(
                all,
                "purges_waiting",
                "Invalidations that no cache has taken yet",
                Gauge::default(),
            ),
            slot_held: add(
                all,
                "slot_held_bytes",
                "The write-ahead log that Postgres keeps for the replication slot",
                Family::default(),
            ),
            slot_unread: add(
                all,
                "slot_unread_bytes",
                "The part of that log which has not been read",
                Family::default(),
            ),
            registry,
        };
        metrics.start_at_zero(settings);
        metrics
    }

    /// Prometheus sees no increase in a series that first appears at one.
    fn start_at_zero(&self, settings: &Settings) {
        for name in settings.collection_names() {
            let collection = labels([("collection", name)]);
            self.changes.get_or_create_owned(&collection);
            self.lag.get_or_create_owned(&collection);
            self.search_time.get_or_create_owned(&collection);
            self.searches
                .get_or_create_owned(&search_labels(name, 200, "miss"));
            for kind in RunKind::ALL {
                for state in [ledger::State::Done, ledger::State::Failed] {
                    self.runs
                        .get_or_create_owned(&run_labels(name, kind, state.name()));
                }
            }
        }
        for cache in CacheService::ALL {
            for succeeded in [true, false] {
                self.purges
                    .get_or_create_owned(&purge_labels(cache.name(), succeeded));
            }
        }
    }

    pub fn observe(&self, event: &Event<'_>) {
        match *event {
            Event::Drained {
                collection,
                changes,
                lag_seconds,
            } => {
                let collection = labels([("collection", collection)]);
                self.changes
                    .get_or_create(&collection)
                    .inc_by(changes.unsigned_abs());
                let lag = self.lag.get_or_create(&collection);
                lag_seconds.iter().for_each(|seconds| lag.observe(*seconds));
            }
            Event::RunEnded {
                collection,
                kind,
                state,
            } => {
                self.runs
                    .get_or_create(&run_labels(collection, kind, state))
                    .inc();
            }
            Event::Purged { cache, succeeded } => {
                self.purges
                    .get_or_create(&purge_labels(cache, succeeded))
                    .inc();
            }
            _ => {}
        }
    }

    pub fn count_search(&self, collection: &str, status: u16, cache: &str, time: Duration) {
        self.searches
            .get_or_create(&search_labels(collection, status, cache))
            .inc();
        let collection = labels([("collection", collection)]);
        self.search_time
            .get_or_create(&collection)
            .observe(time.as_secs_f64());
    }

    async fn read_gauges(&self, delivery: &Delivery, checks: &Checks) -> Result<()> {
        let session = checks::begin(delivery).await?;
        let mut recorded_problems = Vec::new();
        for (name, collection) in &delivery.settings.collections {
            let recorded = HealthReport::recorded(&session, collection).await?;
            recorded_problems.push((name, recorded.problems.len()));
            // Before the backlog, since a key stops being owed only when it is queued.
            self.read_vectors(&session, collection).await?;
            self.read_collection(&session, name).await?;
            self.read_runs(&session, name).await?;
        }
        self.purges_waiting
            .set(outbox::summary(&session).await?.waiting);
        self.read_slot(&session).await?;

        let checked = checks.current(session, &delivery.settings).await?;
        for (name, recorded) in recorded_problems {
            let of_checks = checked
                .get(name)
                .map_or(0, |each| each.report.problems.len());
            self.problems
                .get_or_create(&labels([("collection", name)]))
                .set((recorded + of_checks).try_into()?);
        }
        Ok(())
    }

    async fn read_slot(&self, session: &Session) -> Result<()> {
        let Some(slot) = ChangeLog::slot_even_if_unused(session).await? else {
            self.slot_held.clear();
            self.slot_unread.clear();
            return Ok(());
        };
        let of_slot = labels([("slot", &slot.name)]);
        self.slot_held.get_or_create(&of_slot).set(slot.held_bytes);
        self.slot_unread
            .get_or_create(&of_slot)
            .set(slot.unread_bytes);
        Ok(())
    }

    async fn read_collection(&self, session: &Session, name: &str) -> Result<()> {
        let backlog = ChangeQueue::of(name).backlog(session).await?;
        let refused = match Index::in_state(session, name, IndexState::Live).await? {
            Some(live) => refusals::count(session, live.id).await?,
            None => 0,
        };
        let collection = labels([("collection", name)]);
        self.backlog.get_or_create(&collection).set(backlog.changes);
        self.backlog_age
            .get_or_create(&collection)
            .set(backlog.oldest_seconds);
        self.refusals.get_or_create(&collection).set(refused);
        Ok(())
    }

    async fn read_vectors(&self, session: &Session, collection: &Collection) -> Result<()> {
        if let Some(VectorStatus { lacking, .. }) = VectorStatus::read(session, collection).await? {
            let collection = labels([("collection", &collection.name)]);
            self.vectors_owed
                .get_or_create(&collection)
                .set(lacking.owed);
            self.vectors_owed_age
                .get_or_create(&collection)
                .set(lacking.oldest_seconds);
            self.vectors_refused
                .get_or_create(&collection)
                .set(lacking.refused);
        }
        Ok(())
    }

    async fn read_runs(&self, session: &Session, name: &str) -> Result<()> {
        for run in Run::latest_of_each_kind(session, name).await? {
            let Status { run, rows, .. } = Status::of(session, run).await?;
            let of_kind = labels([("collection", name), ("kind", run.kind.name())]);
            self.running
                .get_or_create(&of_kind)
                .set((run.state == ledger::State::Running).into());
            self.run_failed
                .get_or_create(&of_kind)
                .set((run.state == ledger::State::Failed).into());
            self.run_rows.get_or_create(&of_kind).set(rows);
        }
        Ok(())
    }
}

fn search_labels(collection: &str, status: u16, cache: &str) -> Labels {
    labels([
        ("collection", collection),
        ("status", &status.to_string()),
        ("cache", cache),
    ])
}

fn run_labels(collection: &str, kind: RunKind, state: &str) -> Labels {
    labels([
        ("collection", collection),
        ("kind", kind.name()),
        ("state", state),
    ])
}

fn purge_labels(cache: &str, succeeded: bool) -> Labels {
    labels([
        ("cache", cache),
        ("outcome", if succeeded { "ok" } else { "failed" }),
    ])
}
