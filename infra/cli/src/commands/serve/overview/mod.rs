//! The console's overview: what `freshet status --json` prints, with what the other services say just
//! now, and a verdict. It changes nothing, and may touch every service.

mod findings;
mod services;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use axum::extract::State;
use freshet_shared::runtime::Delivery;
use serde_json::{Value, json};
use tokio::sync::Mutex;
use tokio::time::timeout;

use self::findings::{Finding, Health};
use self::services::ServiceReport;
pub use self::services::engine_failure;
use super::reply::Reply;
use super::{Server, checks, lag};
use crate::commands::status::Installation;

const POSTGRES_PATIENCE: Duration = Duration::from_secs(6);
/// However many pages are open, Postgres gets two transactions in this time: the pool's, and the
/// reading's.
const SHORTEST_REST: Duration = Duration::from_millis(1500);
/// So that a problem still shows within ten seconds.
const LONGEST_REST: Duration = Duration::from_secs(4);
const REST_PER_WORK: u32 = 3;

/// The last reading, which every open page shares.
#[derive(Default)]
pub struct LastOverview(Mutex<Option<Reading>>);

struct Reading {
    reply: Reply,
    /// When these change, the page asks the doctor again, and must not get an earlier answer.
    levels: Vec<Value>,
    expires_at: Instant,
}

/// What Postgres says.
struct Recorded {
    installation: Installation,
    /// The collections whose checks have not had their turn yet.
    unchecked: BTreeSet<String>,
}

impl LastOverview {
    /// For after an action, whose result the page asks for at once.
    pub async fn forget(&self) {
        *self.0.lock().await = None;
    }
}

pub async fn answer(State(server): State<Arc<Server>>) -> Reply {
    let mut last = server.overview.0.lock().await;
    if let Some(reading) = last
        .as_ref()
        .filter(|reading| Instant::now() < reading.expires_at)
    {
        return reading.reply.clone();
    }
    let delivery = server.delivery();
    let timed = async {
        let began = Instant::now();
        let recorded = timeout(POSTGRES_PATIENCE, read_postgres(&server, &delivery)).await;
        (
            recorded.context("it gave no answer in time").flatten(),
            began.elapsed(),
        )
    };
    let ((recorded, work), services) =
        tokio::join!(timed, ServiceReport::read(&server.app, &delivery));
    let recorded = recorded.map_err(|error| {
        let cause = error.root_cause();
        anyhow!("Postgres cannot be read ({cause}), so nothing is known of the collections; start it, or correct DATABASE_URL")
    });
    let reply =
        Reply::for_the_operator(recorded.map(|recorded| compose(&server, recorded, &services)));
    let levels = levels_in(&reply.body);
    if last.as_ref().is_none_or(|last| last.levels != levels) {
        server.doctor.expire();
    }
    *last = Some(Reading {
        levels,
        reply: reply.clone(),
        expires_at: Instant::now() + (work * REST_PER_WORK).clamp(SHORTEST_REST, LONGEST_REST),
    });
    reply
}

/// Of every finding.
fn levels_in(answer: &Value) -> Vec<Value> {
    let collections = answer["collections"].as_object().into_iter();
    let parts = collections.flat_map(|all| all.values()).chain([answer]);
    let findings = parts.filter_map(|part| part["findings"].as_array());
    let levels = findings.flatten().map(|finding| &finding["level"]);
    Vec::from_iter(levels.chain([&answer["health"]]).cloned())
}

async fn read_postgres(server: &Server, delivery: &Delivery) -> Result<Recorded> {
    let session = checks::begin(delivery).await?;
    let mut installation = Installation::read(&session, &delivery.settings).await?;
    let checked = server.checks.current(session, &delivery.settings).await?;
    let mut unchecked = BTreeSet::new();
    for (name, overview) in &mut installation.collections {
        match checked.get(name) {
            Some(checked) => overview.add(checked),
            None => drop(unchecked.insert(name.clone())),
        }
    }
    Ok(Recorded {
        installation,
        unchecked,
    })
}

fn compose(server: &Server, recorded: Recorded, services: &ServiceReport) -> Value {
    let Recorded {
        installation,
        unchecked,
    } = recorded;
    let of_all = findings::of_installation(&installation, services);
    let mut healths = vec![Health::of(&of_all)];
    let mut answer = json!(installation);
    for (name, collection) in &server.app.services.settings.collections {
        let own = findings::of_collection(collection, &installation.collections[name], services);
        let mut health = Health::of(
            own.iter()
                .chain(of_all.iter().filter(|each| Finding::is_bad(each))),
        );
        if unchecked.contains(name) {
            health = health.max(Health::Checking);
        }
        healths.push(health);

        let shown = &mut answer["collections"][name];
        shown["health"] = json!(health);
        shown["findings"] = json!(own);
        shown["table"] = json!(collection.table);
        shown["documents"] = json!(services.documents(name));
        shown["lag"] = json!({"step_seconds": lag::STEP_SECONDS, "seconds": server.lag.of(name)});
    }
    answer["health"] = json!(healths.into_iter().max());
    answer["findings"] = json!(of_all);
    answer
}
