//! `freshet serve`: follows changes, runs the schedules, and answers HTTP. It may touch every
//! service.
//!
//! All that it must remember is in Postgres, so it can be stopped at any point, and several can run
//! at once.

mod actions;
mod assets;
mod cached;
mod console;
mod guard;
mod health;
mod lag;
mod listener;
mod metrics;
mod reply;
mod routes;
mod schedules;
mod unattended;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use freshet_shared::postgres::migrate;
use freshet_shared::runtime::{Access, Delivery};
use freshet_shared::store::outbox::Reclaim;
use serde_json::json;
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;

use self::cached::Cached;
use self::guard::Guard;
use self::lag::LagHistory;
pub use self::listener::reserve;
use self::metrics::Metrics;
use self::reply::Reply;
use super::sync::follow_until_settings_change;
use crate::app::{App, Mode};
use crate::signals::StopSignals;

/// As long as the deployed search-api has.
const REQUEST_TIME: Duration = Duration::from_secs(25);
/// An action or a scheduled start is given up after this. What it has queued goes on.
const ACTION_TIME: Duration = Duration::from_secs(60);
/// It bounds the memory that answers take. Further requests wait.
const SEARCHES_AT_ONCE: usize = 64;
/// So that requests cannot use up the application's connections.
const POSTGRES_REQUESTS_AT_ONCE: usize = 4;
/// How long messages in hand get to finish after a signal. The rest is in the ledger or the outbox.
const TIME_TO_FINISH: Duration = Duration::from_secs(3);

/// What the handlers share.
struct Server {
    app: App,
    guard: Guard,
    metrics: Arc<Metrics>,
    lag: Arc<LagHistory>,
    searches: Semaphore,
    postgres_requests: Semaphore,
    health: Cached<Reply>,
    gauges: Cached<()>,
    overview: Cached<Reply>,
    doctor: Cached<Reply>,
}

impl Server {
    fn new(app: &App, address: SocketAddr) -> Arc<Self> {
        let metrics = Arc::new(Metrics::new(&app.services.settings));
        let lag = Arc::new(LagHistory::default());
        let server = Self {
            app: app.clone(),
            guard: Guard::new(address, &app.services.variables),
            metrics: metrics.clone(),
            lag: lag.clone(),
            searches: Semaphore::new(SEARCHES_AT_ONCE),
            postgres_requests: Semaphore::new(POSTGRES_REQUESTS_AT_ONCE),
            health: Cached::default(),
            gauges: Cached::default(),
            overview: Cached::default(),
            doctor: Cached::default(),
        };
        app.services.observe(move |event| {
            lag.observe(&event);
            metrics.observe(&event);
        });
        Arc::new(server)
    }

    /// For one request.
    fn delivery(&self) -> Delivery {
        Delivery::new(self.app.services.clone(), Access::ALL, REQUEST_TIME)
    }
}

/// Returns on SIGTERM or SIGINT, once the requests in hand have their answers.
pub async fn serve(app: &App, listen: SocketAddr) -> Result<()> {
    let Mode::Embedded(channels) = &app.mode else {
        bail!("only an embedded command serves");
    };
    app.services.engine()?;
    let mut signals = StopSignals::catch()?;
    let preparing = async {
        migrate::check(&app.services.session().await?).await?;
        channels.reclaim(Reclaim::All).await
    };
    tokio::select! {
        prepared = preparing => prepared?,
        () = signals.received() => return Ok(()),
    };
    let socket = listener::open(listen)?;
    let address = socket.local_addr()?;
    let server = Server::new(app, address);

    let (stop, stopped) = watch::channel(());
    let answering = tokio::spawn(listener::answer(
        socket,
        routes::all(server.clone()),
        stopped,
    ));
    print_address(&server, address)?;
    let endless = async {
        futures::join!(
            schedules::keep_to_them(app),
            unattended::keep_resuming(app, channels),
            lag::keep_sampling(app, &server.lag),
        )
    };
    let outcome = tokio::select! {
        changed = follow_until_settings_change(app, channels) => changed.and_then(|changed| Err(changed.into())),
        _ = endless => unreachable!("each of them is a loop with no end"),
        () = signals.received() => Ok(()),
    };

    drop(stop);
    answering.await?;
    let _ = timeout(TIME_TO_FINISH, channels.until_idle()).await;
    // After a signal that came meanwhile, there is no need to start again.
    let was_stopped = timeout(Duration::ZERO, signals.received()).await.is_ok();
    if was_stopped { Ok(()) } else { outcome }
}

fn print_address(server: &Server, mut address: SocketAddr) -> Result<()> {
    if !server.guard.has_token() {
        eprintln!("{}", server.guard.without_a_token());
    }
    if address.ip().is_unspecified() {
        eprintln!("listening on {address}, where anyone who can connect can search");
        address.set_ip([127, 0, 0, 1].into());
    }
    let url = format!("http://{address}/");
    server
        .app
        .output
        .result(json!({"url": url}), format!("the console is at {url}"))
}
