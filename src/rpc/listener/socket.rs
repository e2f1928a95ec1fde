//! The TCP listener. It accepts connections up to a limit, and drains them when the process stops.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::connection::{Handler, Shared, Stream, serve_connection};
use crate::error::{Error, Result, refuse};

/// File descriptors that connections may not take, because the engine needs them.
const RESERVED_FILES: u64 = 256;

/// A bound socket, and the limits for its connections.
pub(crate) struct Listener {
    socket: TcpListener,
    pub(crate) address: SocketAddr,
    pub(crate) tls: Option<TlsAcceptor>,
    pub(crate) max_connections: usize,
    /// How long a client may keep the server waiting.
    pub(crate) client_timeout: Duration,
    /// How long in-flight requests get to finish at shutdown.
    pub(crate) drain_timeout: Duration,
}

impl Listener {
    /// Binds `address`, which must be loopback unless clients are `authenticated`. `remedy` is the part of the error
    /// message that tells the user how to turn authentication on.
    pub(crate) async fn bind(address: &str, authenticated: bool, remedy: &str) -> Result<Self> {
        let failed = |source: io::Error| Error::Io { path: address.into(), source };
        let found = tokio::net::lookup_host(address).await.ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
        let Some(resolved) = found else {
            refuse!("{address:?} is not an address to listen on, such as 127.0.0.1:7700")
        };
        if !authenticated && !resolved.ip().to_canonical().is_loopback() {
            refuse!("{resolved} can be reached from other machines; {remedy}, or pass --insecure");
        }
        let socket = if resolved.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }.map_err(failed)?;
        let listener = socket
            .set_reuseaddr(true)
            .and_then(|()| socket.bind(resolved))
            .and_then(|()| socket.listen(4096))
            .map_err(failed)?;
        let (address, client_timeout, drain_timeout) =
            (listener.local_addr().map_err(failed)?, Duration::from_secs(10), Duration::from_secs(30));
        Ok(Self { socket: listener, address, tls: None, max_connections: 4096, client_timeout, drain_timeout })
    }

    pub(crate) fn scheme(&self) -> &'static str {
        if self.tls.is_some() { "https" } else { "http" }
    }

    /// Serves requests with `handler` until `stop` completes. It then waits up to `drain_timeout` for in-flight
    /// requests.
    pub(crate) async fn serve(self, handler: impl Handler, stop: impl Future<Output = ()>) {
        let files =
            rlimit::increase_nofile_limit(self.max_connections as u64 + 16 * RESERVED_FILES).unwrap_or(u64::MAX);
        let limit = self.max_connections.min(files.saturating_sub(RESERVED_FILES).max(16) as usize);
        let permits = Arc::new(Semaphore::new(limit));
        let shared =
            Arc::new(Shared { client_timeout: self.client_timeout, is_full: false.into(), is_closing: false.into() });
        let accept = async {
            loop {
                let stream = match self.socket.accept().await {
                    Ok((stream, _)) => stream,
                    Err(error) => {
                        tracing::warn!("a connection could not be accepted: {error}");
                        tokio::time::sleep(Duration::from_millis(100)).await;
                        continue;
                    }
                };
                // While this client waits for a permit, idle connections see `is_full` and close to make room.
                shared.is_full.store(permits.available_permits() == 0, Relaxed);
                let permit = permits.clone().acquire_owned().await;
                shared.is_full.store(false, Relaxed);
                let (tls, shared, handler) = (self.tls.clone(), shared.clone(), handler.clone());
                tokio::spawn(async move {
                    match timeout(shared.client_timeout, handshake(stream, tls)).await {
                        Ok(Ok(stream)) => serve_connection(stream, &shared, handler).await,
                        Ok(Err(error)) => tracing::debug!("a handshake failed: {error}"),
                        Err(_) => {}
                    }
                    drop(permit);
                });
            }
        };
        tokio::select! { () = accept => {}, () = stop => {} }
        drop(self.socket);
        shared.is_closing.store(true, Relaxed);
        if timeout(self.drain_timeout, permits.acquire_many(limit as u32)).await.is_err() {
            tracing::warn!("some requests were still under way after {:?}, and were dropped", self.drain_timeout);
        }
    }
}

async fn handshake(stream: TcpStream, tls: Option<TlsAcceptor>) -> io::Result<Box<dyn Stream>> {
    stream.set_nodelay(true)?;
    Ok(match tls {
        Some(tls) => Box::new(tls.accept(stream).await?),
        None => Box::new(stream),
    })
}
