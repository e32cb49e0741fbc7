//! Takes connections, within limits. It touches only the socket.

use std::net::{IpAddr, SocketAddr, TcpListener as BlockingListener};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::Result;
use axum::Router;
use axum::http::{HeaderValue, Request, header};
use freshet_shared::usage;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};

use super::REQUEST_TIME;
use crate::arguments::Serve;

/// Further ones wait in the kernel's backlog.
const MAX_CONNECTIONS: u32 = 512;
/// The request line and the headers together.
const MAX_HEAD_BYTES: usize = 32 << 10;
/// It also ends a connection that is idle.
const HEAD_TIME: Duration = Duration::from_secs(10);
/// After this, a connection closes with its next answer. So a client that never reads loses it too.
const CONNECTION_TIME: Duration = Duration::from_secs(60);
/// How long a request in hand gets once the server stops.
const TIME_AT_STOP: Duration = Duration::from_secs(5);

/// How long a connection that is to end gets for one more request. Closing it under a client that
/// is just sending one would fail that request.
const TIME_FOR_LAST_REQUEST: Duration = Duration::from_millis(300);

/// They stay open while the command starts again with new settings, so that no client is refused.
static SOCKETS: OnceLock<Sockets<BlockingListener>> = OnceLock::new();

/// The address of a connection's other end. Each request has it among its extensions.
#[derive(Clone, Copy)]
pub struct Peer(pub IpAddr);

pub struct Sockets<Listener> {
    pub main: Listener,
    pub public: Option<Listener>,
}

/// Binds the addresses, unless this process has done so.
pub fn reserve(options: &Serve) -> Result<&'static Sockets<BlockingListener>> {
    if let Some(sockets) = SOCKETS.get() {
        return Ok(sockets);
    }
    let public = options.public_listen;
    let sockets = Sockets {
        main: bind(options.listen, "--listen")?,
        public: public
            .map(|address| bind(address, "--public-listen"))
            .transpose()?,
    };
    Ok(SOCKETS.get_or_init(|| sockets))
}

fn bind(address: SocketAddr, flag: &str) -> Result<BlockingListener> {
    let socket = BlockingListener::bind(address).map_err(|error| {
        usage!("cannot listen on {address}: {error}; choose another with {flag}")
    })?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

pub fn open(options: &Serve) -> Result<Sockets<TcpListener>> {
    let reserved = reserve(options)?;
    let open = |socket: &BlockingListener| TcpListener::from_std(socket.try_clone()?);
    Ok(Sockets {
        main: open(&reserved.main)?,
        public: reserved.public.as_ref().map(open).transpose()?,
    })
}

/// Returns once the sender of `stopped` is gone, and every connection has ended.
pub async fn answer(socket: TcpListener, routes: Router, mut stopped: watch::Receiver<()>) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS as usize));
    loop {
        let accepting = async { (places.clone().acquire_owned().await, socket.accept().await) };
        let (place, accepted) = tokio::select! {
            accepted = accepting => accepted,
            _ = stopped.changed() => break,
        };
        match accepted {
            Ok((stream, address)) => {
                let conversation =
                    converse(stream, Peer(address.ip()), routes.clone(), stopped.clone());
                tokio::spawn(async move {
                    conversation.await;
                    drop(place);
                });
            }
            Err(error) => {
                tracing::warn!("cannot take a connection: {error}");
                sleep(Duration::from_millis(200)).await;
            }
        }
    }
    let _ = timeout(TIME_AT_STOP, places.acquire_many(MAX_CONNECTIONS)).await;
}

/// An error of the connection is the client's, and is not logged.
async fn converse(stream: TcpStream, peer: Peer, routes: Router, mut stopped: watch::Receiver<()>) {
    let _ = stream.set_nodelay(true);
    let is_ending = &AtomicBool::new(false);
    let routes = TowerToHyperService::new(routes);
    let service = service_fn(|mut request: Request<_>| {
        request.extensions_mut().insert(peer);
        let answering = routes.call(request);
        async move {
            answering.await.map(|mut response| {
                if is_ending.load(Ordering::Relaxed) {
                    let close = HeaderValue::from_static("close");
                    response.headers_mut().insert(header::CONNECTION, close);
                }
                response
            })
        }
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIME)
        .max_header_size(MAX_HEAD_BYTES)
        .serve_connection(TokioIo::new(stream), service);
    let mut connection = std::pin::pin!(connection);
    tokio::select! {
        _ = connection.as_mut() => return,
        _ = stopped.changed() => {}
        () = sleep(CONNECTION_TIME) => {}
    }
    is_ending.store(true, Ordering::Relaxed);
    let last_request = timeout(TIME_FOR_LAST_REQUEST, connection.as_mut());
    if last_request.await.is_ok() {
        return;
    }
    connection.as_mut().graceful_shutdown();
    let _ = timeout(REQUEST_TIME + HEAD_TIME, connection).await;
}
