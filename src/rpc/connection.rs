//! One client's connection, and when it has had long enough.

use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncWrite};

use super::listen::{Handler, Lobby};
use crate::monitor::locked;

/// How long a connection that has made a request may then do nothing, while others are not waiting for it.
const IDLE: Duration = Duration::from_secs(300);
const TICK: Duration = Duration::from_millis(250);

/// What a connection is doing.
pub(crate) struct Activity {
    patience: Duration,
    state: Mutex<State>,
}

struct State {
    handling: usize,
    /// When the last request ended, or before the first when the connection was made.
    since: Instant,
    used: bool,
    /// Responses that may not be sent yet, and when they must be.
    unsent: Vec<(Weak<()>, Instant)>,
}

/// A request that is being handled.
struct Handling(Arc<Activity>);

impl Drop for Handling {
    fn drop(&mut self) {
        let mut state = locked(&self.0.state);
        (state.handling, state.since, state.used) = (state.handling - 1, Instant::now(), true);
    }
}

impl Activity {
    /// A token for bytes that the client has its patience, and `more`, to take.
    pub(super) fn sending(&self, more: Duration) -> Arc<()> {
        let token = Arc::new(());
        locked(&self.state).unsent.push((Arc::downgrade(&token), Instant::now() + self.patience + more));
        token
    }

    fn handle(self: &Arc<Self>) -> Handling {
        locked(&self.state).handling += 1;
        Handling(self.clone())
    }

    /// How long it has had nothing to do, and whether it is holding the server up.
    fn check(&self) -> (Duration, bool) {
        let (mut state, now) = (locked(&self.state), Instant::now());
        state.unsent.retain(|unsent| unsent.0.strong_count() > 0);
        let idle = if state.handling == 0 && state.unsent.is_empty() { now - state.since } else { Duration::ZERO };
        (idle, (!state.used && idle > self.patience) || state.unsent.iter().any(|unsent| now > unsent.1))
    }
}

/// Serves HTTP/1.1 or HTTP/2 on `stream` until either side has had enough.
pub(super) async fn converse(stream: Box<dyn Stream>, lobby: &Lobby, handler: Arc<dyn Handler>) {
    let state = Mutex::new(State { handling: 0, since: Instant::now(), used: false, unsent: Vec::new() });
    let activity = Arc::new(Activity { patience: lobby.patience, state });
    let service = hyper::service::service_fn(|request| {
        let (handling, response) = (activity.handle(), handler.clone().handle(request, activity.clone()));
        async move {
            let _handling = handling;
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
    let mut told = None;
    while tokio::time::timeout(TICK, connection.as_mut()).await.is_err() {
        let (idle, stuck) = activity.check();
        if stuck || told.is_some_and(|told: Instant| idle.min(told.elapsed()) > 4 * TICK) {
            return;
        }
        let unwanted = idle > if lobby.crowded.load(Relaxed) { 4 * TICK } else { IDLE };
        if told.is_none() && (unwanted || lobby.closing.load(Relaxed)) {
            connection.as_mut().graceful_shutdown();
            told = Some(Instant::now());
        }
    }
}

/// A socket, with or without TLS.
pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}
