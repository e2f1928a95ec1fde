//! Serves one client's connection, and closes it when it is idle or too slow to read its responses.

use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use axum::body::Body;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::monitor::locked;

/// How long a connection may stay idle after a request, unless a new client is waiting for its slot.
const IDLE_TIMEOUT: Duration = Duration::from_secs(300);
/// How often each connection is checked for timeouts and for shutdown.
const CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// An async function that answers requests. Each request has its connection's `Arc<Activity>` as an extension.
pub(crate) trait Handler:
    Fn(Request<Body>) -> <Self as Handler>::Future + Clone + Send + Sync + 'static
{
    type Future: Future<Output = Response<Body>> + Send + 'static;
}

impl<H, F> Handler for H
where
    H: Fn(Request<Body>) -> F + Clone + Send + Sync + 'static,
    F: Future<Output = Response<Body>> + Send + 'static,
{
    type Future = F;
}

/// The state that a listener shares with all its connections.
pub(super) struct Shared {
    /// How long a client may take to send its first request, or to read a response (plus an allowance for its size).
    pub(super) client_timeout: Duration,
    /// Whether the connection limit is reached and a new client is waiting.
    pub(super) is_full: AtomicBool,
    /// Whether the listener is shutting down.
    pub(super) is_closing: AtomicBool,
}

/// Tracks one connection's in-flight requests and unsent responses, to tell when it is idle or stalled.
pub(crate) struct Activity {
    client_timeout: Duration,
    state: Mutex<State>,
}

struct State {
    /// The number of requests whose handlers are running.
    in_flight: usize,
    /// When the last request ended, or when the connection was made if none has.
    idle_since: Instant,
    /// Whether any request has ended on this connection.
    has_served: bool,
    /// For each large response frame, a token that is alive until the frame is sent, and the deadline for that.
    unsent: Vec<(Weak<()>, Instant)>,
}

/// A guard that counts a request as in flight until it is dropped.
struct RequestGuard(Arc<Activity>);

impl Drop for RequestGuard {
    fn drop(&mut self) {
        let mut state = locked(&self.0.state);
        (state.in_flight, state.idle_since, state.has_served) = (state.in_flight - 1, Instant::now(), true);
    }
}

impl Activity {
    /// Starts the deadline for the client to read some response bytes: the client timeout plus `extra`. The caller
    /// drops the returned token once they are sent.
    pub(super) fn track_send(&self, extra: Duration) -> Arc<()> {
        let token = Arc::new(());
        locked(&self.state).unsent.push((Arc::downgrade(&token), Instant::now() + self.client_timeout + extra));
        token
    }

    fn begin_request(self: &Arc<Self>) -> RequestGuard {
        locked(&self.state).in_flight += 1;
        RequestGuard(self.clone())
    }

    /// Returns how long the connection has been idle, and whether it has stalled: the client made no first request
    /// within the client timeout, or missed the deadline to read a response.
    fn check(&self) -> (Duration, bool) {
        let (mut state, now) = (locked(&self.state), Instant::now());
        state.unsent.retain(|unsent| unsent.0.strong_count() > 0);
        let idle =
            if state.in_flight == 0 && state.unsent.is_empty() { now - state.idle_since } else { Duration::ZERO };
        (idle, (!state.has_served && idle > self.client_timeout) || state.unsent.iter().any(|unsent| now > unsent.1))
    }
}

/// Serves HTTP/1.1 or HTTP/2 on `stream` until the client closes it or stalls, it idles for too long, or the listener
/// shuts down.
pub(super) async fn serve_connection(stream: Box<dyn Stream>, shared: &Shared, handler: impl Handler) {
    let state = Mutex::new(State { in_flight: 0, idle_since: Instant::now(), has_served: false, unsent: Vec::new() });
    let activity = Arc::new(Activity { client_timeout: shared.client_timeout, state });
    let service = hyper::service::service_fn(|mut request: Request<Incoming>| {
        request.extensions_mut().insert(activity.clone());
        let (guard, response) = (activity.begin_request(), handler(request.map(Body::new)));
        async move {
            let _guard = guard;
            Ok::<_, Infallible>(response.await)
        }
    });
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(None).max_buf_size(64 << 10);
    (builder.http2().timer(TokioTimer::new()))
        .max_concurrent_streams(1024)
        .initial_stream_window_size(2 << 20)
        .initial_connection_window_size(4 << 20)
        .max_pending_accept_reset_streams(1024)
        .keep_alive_interval(Duration::from_secs(60));
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    let mut shutdown_sent = None;
    while tokio::time::timeout(CHECK_INTERVAL, connection.as_mut()).await.is_err() {
        let (idle, stalled) = activity.check();
        // Drop a stalled connection at once, and one that was asked to shut down after it has been idle for a second.
        if stalled
            || shutdown_sent
                .is_some_and(|shutdown_sent: Instant| idle.min(shutdown_sent.elapsed()) > 4 * CHECK_INTERVAL)
        {
            return;
        }
        let idle_too_long = idle > if shared.is_full.load(Relaxed) { 4 * CHECK_INTERVAL } else { IDLE_TIMEOUT };
        if shutdown_sent.is_none() && (idle_too_long || shared.is_closing.load(Relaxed)) {
            connection.as_mut().graceful_shutdown();
            shutdown_sent = Some(Instant::now());
        }
    }
}

/// A socket, with or without TLS.
pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}
