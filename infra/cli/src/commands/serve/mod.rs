//! `freshet serve`: follows changes, runs the schedules, and answers HTTP. It may touch every
//! service.
//!
//! All that it must remember is in Postgres, so it can be stopped at any point, and several can run
//! at once.

mod actions;
mod assets;
mod cached;
mod checks;
mod console;
mod decisions;
mod guard;
mod health;
mod lag;
mod listener;
mod metrics;
mod overview;
mod reply;
mod routes;
mod schedules;
mod searches;
mod unsent;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use freshet_shared::internal::postgres::check_servable;
use freshet_shared::runtime::{Access, Delivery};
use freshet_shared::store::outbox::Reclaim;
use futures::future::join_all;
use search_api::internal::{Secrets, forget_expired_responses};
use serde_json::json;
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};

use self::cached::Cached;
use self::checks::Checks;
use self::guard::Guard;
use self::lag::LagHistory;
pub use self::listener::reserve;
use self::metrics::Metrics;
use self::overview::LastOverview;
use self::reply::Reply;
use self::unsent::UnsentAnswers;
use super::sync::follow_until_settings_change;
use super::token::missing_secret;
use crate::app::{App, Mode};
use crate::arguments::Serve;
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

const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);

/// What the handlers share.
struct Server {
    app: App,
    guard: Guard,
    metrics: Arc<Metrics>,
    lag: Arc<LagHistory>,
    searches: Semaphore,
    unsent: UnsentAnswers,
    postgres_requests: Semaphore,
    health: Cached<Reply>,
    gauges: Cached<()>,
    checks: Checks,
    overview: LastOverview,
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
            unsent: UnsentAnswers::default(),
            postgres_requests: Semaphore::new(POSTGRES_REQUESTS_AT_ONCE),
            health: Cached::default(),
            gauges: Cached::default(),
            checks: Checks::default(),
            overview: LastOverview::default(),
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
pub async fn serve(app: &App, options: &Serve) -> Result<()> {
    let Mode::Embedded(channels) = &app.mode else {
        bail!("only an embedded command serves");
    };
    app.services.engine()?;
    if Secrets::read(&app.services.variables)?.is_empty()
        && let Some(warning) = missing_secret(&app.services.settings)
    {
        eprintln!("{warning}");
    }
    let mut signals = StopSignals::catch()?;
    let preparing = async {
        check_servable(&app.services.session_without_deadline().await?).await?;
        channels.reclaim(Reclaim::All).await
    };
    tokio::select! {
        prepared = preparing => prepared?,
        () = signals.received() => return Ok(()),
    };
    let sockets = listener::open(options)?;
    let address = sockets.main.local_addr()?;
    let public_address = sockets.public.as_ref().map(|socket| socket.local_addr());
    let server = Server::new(app, address);

    let (stop, stopped) = watch::channel(());
    let answer = |socket, routes| tokio::spawn(listener::answer(socket, routes, stopped.clone()));
    let mut answering = vec![answer(sockets.main, routes::all(server.clone()))];
    if let Some(socket) = sockets.public {
        answering.push(answer(socket, routes::public(server.clone())));
    }
    print_addresses(&server, address, public_address.transpose()?)?;
    let endless = async {
        futures::join!(
            schedules::keep_to_them(app),
            lag::keep_sampling(app, &server.lag),
            keep_forgetting_expired_responses(app),
        )
    };
    let outcome = tokio::select! {
        changed = follow_until_settings_change(app, channels) => changed.and_then(|changed| Err(changed.into())),
        _ = endless => unreachable!("each of them is a loop with no end"),
        () = signals.received() => Ok(()),
    };

    drop(stop);
    for ended in join_all(answering).await {
        ended?;
    }
    let _ = timeout(TIME_TO_FINISH, channels.until_idle()).await;
    // After a signal that came meanwhile, there is no need to start again.
    let was_stopped = timeout(Duration::ZERO, signals.received()).await.is_ok();
    if was_stopped { Ok(()) } else { outcome }
}

async fn keep_forgetting_expired_responses(app: &App) {
    loop {
        if let Err(error) = forget_expired_responses(&app.services).await {
            // The searches report an outage.
            tracing::debug!("expired responses stay in their sets for now: {error:#}");
        }
        sleep(EXPIRY_INTERVAL).await;
    }
}

fn print_addresses(
    server: &Server,
    mut address: SocketAddr,
    public: Option<SocketAddr>,
) -> Result<()> {
    if !server.guard.has_token() {
        eprintln!("{}", server.guard.without_a_token());
    }
    if address.ip().is_unspecified() {
        eprintln!("listening on {address}, where anyone who can connect can search");
        address.set_ip([127, 0, 0, 1].into());
    }
    let url = format!("http://{address}/");
    let mut for_programs = json!({"url": url});
    if let Some(public) = public {
        eprintln!("searches alone are also served on {public}");
        for_programs["public_url"] = format!("http://{public}/").into();
    }
    let for_people = format!("the console is at {url}");
    server.app.output.result(for_programs, for_people)
}
