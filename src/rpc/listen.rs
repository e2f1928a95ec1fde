//! Accepts connections up to a limit, and lets them finish when the node stops.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::BoxFuture;
use hyper::body::Incoming;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::body::Boxed;
use super::connection::{Activity, Stream, converse};
use crate::error::{Error, Result, refuse};

/// Files that are kept back from connections, for the engine's own use.
const SPARE_FILES: u64 = 256;

/// Answers requests.
pub(crate) trait Handler: Send + Sync + 'static {
    fn handle(
        self: Arc<Self>,
        request: http::Request<Incoming>,
        activity: Arc<Activity>,
    ) -> BoxFuture<'static, http::Response<Boxed>>;
}

/// A bound socket, and the terms for coming in.
pub(crate) struct Door {
    listener: TcpListener,
    pub(crate) address: SocketAddr,
    pub(crate) tls: Option<TlsAcceptor>,
    pub(crate) connections: usize,
    /// How long a client may keep the server waiting.
    pub(crate) patience: Duration,
    /// How long requests under way get once the node stops.
    pub(crate) drain: Duration,
}

impl Door {
    /// Binds `address`. Unless the node is `guarded`, that must be loopback.
    pub(crate) async fn open(address: &str, guarded: bool, remedy: &str) -> Result<Self> {
        let failed = |source: io::Error| Error::Io { path: address.into(), source };
        let found = tokio::net::lookup_host(address).await.ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
        let Some(wanted) = found else { refuse!("{address:?} is not an address to listen on, such as 127.0.0.1:7700") };
        if !guarded && !wanted.ip().to_canonical().is_loopback() {
            refuse!("{wanted} can be reached from other machines; {remedy}, or pass --insecure");
        }
        let socket = if wanted.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }.map_err(failed)?;
        let listener = socket
            .set_reuseaddr(true)
            .and_then(|()| socket.bind(wanted))
            .and_then(|()| socket.listen(4096))
            .map_err(failed)?;
        let (address, patience, drain) =
            (listener.local_addr().map_err(failed)?, Duration::from_secs(10), Duration::from_secs(30));
        Ok(Self { listener, address, tls: None, connections: 4096, patience, drain })
    }

    pub(crate) fn scheme(&self) -> &'static str {
        if self.tls.is_some() { "https" } else { "http" }
    }
}

/// What all connections watch.
pub(super) struct Lobby {
    pub(super) patience: Duration,
    /// Whether a client is waiting for a connection to end.
    pub(super) crowded: AtomicBool,
    pub(super) closing: AtomicBool,
}

/// Serves until `stop` is over, and then until the requests under way are.
pub(crate) async fn serve(door: Door, handler: Arc<dyn Handler>, stop: impl Future<Output = ()>) {
    let files = rlimit::increase_nofile_limit(door.connections as u64 + 16 * SPARE_FILES).unwrap_or(u64::MAX);
    let most = door.connections.min(files.saturating_sub(SPARE_FILES).max(16) as usize);
    let seats = Arc::new(Semaphore::new(most));
    let lobby = Arc::new(Lobby { patience: door.patience, crowded: false.into(), closing: false.into() });
    let accept = async {
        loop {
            let stream = match door.listener.accept().await {
                Ok((stream, _)) => stream,
                Err(error) => {
                    tracing::warn!("a connection could not be accepted: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            lobby.crowded.store(seats.available_permits() == 0, Relaxed);
            let seat = seats.clone().acquire_owned().await;
            lobby.crowded.store(false, Relaxed);
            let (tls, lobby, handler) = (door.tls.clone(), lobby.clone(), handler.clone());
            tokio::spawn(async move {
                match timeout(lobby.patience, greet(stream, tls)).await {
                    Ok(Ok(stream)) => converse(stream, &lobby, handler).await,
                    Ok(Err(error)) => tracing::debug!("a handshake failed: {error}"),
                    Err(_) => {}
                }
                drop(seat);
            });
        }
    };
    tokio::select! { () = accept => {}, () = stop => {} }
    drop(door.listener);
    lobby.closing.store(true, Relaxed);
    if timeout(door.drain, seats.acquire_many(most as u32)).await.is_err() {
        tracing::warn!("some requests were still under way after {:?}, and were dropped", door.drain);
    }
}

async fn greet(stream: TcpStream, tls: Option<TlsAcceptor>) -> io::Result<Box<dyn Stream>> {
    stream.set_nodelay(true)?;
    Ok(match tls {
        Some(tls) => Box::new(tls.accept(stream).await?),
        None => Box::new(stream),
    })
}
