//! Takes connections, within limits. It touches only the socket.

use std::net::{SocketAddr, TcpListener as BlockingListener};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::Result;
use axum::Router;
use freshet_shared::usage;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};

use super::REQUEST_TIME;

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

/// It stays open while the command starts again with new settings, so that no client is refused.
static SOCKET: OnceLock<BlockingListener> = OnceLock::new();

/// Binds the address, unless this process has done so.
pub fn reserve(address: SocketAddr) -> Result<&'static BlockingListener> {
    if let Some(socket) = SOCKET.get() {
        return Ok(socket);
    }
    let socket = BlockingListener::bind(address).map_err(|error| {
        usage!("cannot listen on {address}: {error}; choose another with --listen")
    })?;
    socket.set_nonblocking(true)?;
    Ok(SOCKET.get_or_init(|| socket))
}

pub fn open(address: SocketAddr) -> Result<TcpListener> {
    Ok(TcpListener::from_std(reserve(address)?.try_clone()?)?)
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
            Ok((stream, _)) => {
                let conversation = converse(stream, routes.clone(), stopped.clone());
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
async fn converse(stream: TcpStream, routes: Router, mut stopped: watch::Receiver<()>) {
    let _ = stream.set_nodelay(true);
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIME)
        .max_header_size(MAX_HEAD_BYTES)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes));
    let mut connection = std::pin::pin!(connection);
    tokio::select! {
        _ = connection.as_mut() => return,
        _ = stopped.changed() => {}
        () = sleep(CONNECTION_TIME) => {}
    }
    connection.as_mut().graceful_shutdown();
    let _ = timeout(REQUEST_TIME + HEAD_TIME, connection).await;
}
