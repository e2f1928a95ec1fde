//! A second connection to a server, which the calling thread reads and writes itself.
//!
//! On the process's runtime, a call is handed to another thread and its answer is handed back, and each hand-off takes about
//! as long as a round trip on loopback. A client that searches often therefore gets a connection with a runtime of its own,
//! which has no thread. One caller at a time runs it, and the others use the shared connection.

use std::sync::{Arc, Mutex, Weak};
use std::task::Poll;
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::transport::{Channel, Endpoint};

use super::coalesce;
use crate::monitor::{INTERRUPT_INTERVAL, locked};
use crate::runtime::{PerProcess, process_id};

/// A client gets the connection after this many searches.
const MIN_SEARCHES: usize = 8;
/// The most such connections in a process. Each takes four file descriptors.
const MAX_CONNECTIONS: usize = 16;
/// How often an unused connection is run, so that it answers the server's pings and its request to close.
const UPKEEP_INTERVAL: Duration = Duration::from_millis(100);
/// A connection that has been unused for longer than this is run before it is lent.
const MAX_UNCHECKED: Duration = Duration::from_millis(1);
/// How often the runtime must yield for what has arrived on a socket to be read, handled and answered.
const SETTLING_YIELDS: usize = 2;

struct Permits(Arc<Semaphore>);

impl Default for Permits {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MAX_CONNECTIONS)))
    }
}

struct Connection {
    channel: Channel,
    /// `None` only while it is dropped.
    runtime: Option<Runtime>,
    process: u32,
    _permit: OwnedSemaphorePermit,
}

impl Connection {
    /// `None` if the process has enough of them, or cannot open more files.
    fn new(endpoint: &Endpoint) -> Option<Self> {
        static PERMITS: PerProcess<Permits> = PerProcess::new();
        let _permit = PERMITS.get().0.clone().try_acquire_owned().ok()?;
        let runtime = Builder::new_current_thread().enable_all().build().ok()?;
        let channel =
            runtime.block_on(async { endpoint.connect_with_connector_lazy(tower::service_fn(coalesce::connect)) });
        Some(Self { channel, runtime: Some(runtime), process: process_id(), _permit })
    }

    fn block_on<T>(&self, work: impl Future<Output = T>) -> T {
        self.runtime.as_ref().expect("it is not being dropped").block_on(work)
    }

    /// Sends and handles what is pending, without waiting.
    fn settle(&self) {
        (0..SETTLING_YIELDS).for_each(|_| self.block_on(tokio::task::yield_now()));
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        match self.runtime.take() {
            // Unlike dropping it, this is allowed inside another runtime.
            Some(runtime) if self.process == process_id() => runtime.shutdown_background(),
            // A forked child shares its parent's epoll instance, and must not remove the socket from it.
            inherited => std::mem::forget((inherited, self.channel.clone())),
        }
    }
}

#[derive(Default)]
struct State {
    searches: usize,
    is_open: bool,
    /// The connection, unless a caller has borrowed it, and when it was given back.
    idle: Option<(Connection, Instant)>,
}

/// The place of one client's direct connection.
pub(super) struct Direct {
    endpoint: Endpoint,
    state: Arc<Mutex<State>>,
}

/// Gives the connection back when it is dropped.
pub(super) struct Borrowed {
    /// `None` only while it is dropped.
    connection: Option<Connection>,
    state: Arc<Mutex<State>>,
}

impl Drop for Borrowed {
    fn drop(&mut self) {
        locked(&self.state).idle = self.connection.take().map(|connection| (connection, Instant::now()));
    }
}

impl Direct {
    pub(super) fn new(endpoint: Endpoint) -> Self {
        Self { endpoint, state: Arc::default() }
    }

    /// The connection for a search, if this thread can have it. `shared` is the process's runtime.
    pub(super) fn borrow(&self, shared: &Handle) -> Option<Borrowed> {
        // One runtime cannot be run inside another.
        if Handle::try_current().is_ok() {
            return None;
        }
        let mut state = locked(&self.state);
        state.searches += 1;
        if !state.is_open && state.searches > MIN_SEARCHES {
            (state.idle, state.is_open) = (Some((Connection::new(&self.endpoint)?, Instant::now())), true);
            shared.spawn(keep_up(Arc::downgrade(&self.state)));
        }
        let (connection, since) = state.idle.take()?;
        // The server may have closed the connection since it last ran.
        if since.elapsed() > MAX_UNCHECKED {
            connection.settle();
        }
        Some(Borrowed { connection: Some(connection), state: self.state.clone() })
    }
}

impl Borrowed {
    fn connection(&self) -> &Connection {
        self.connection.as_ref().expect("it is not being dropped")
    }

    pub(super) fn channel(&self) -> Channel {
        self.connection().channel.clone()
    }

    /// Runs `call` on the thread that polls this future. A poll blocks for at most [`INTERRUPT_INTERVAL`], so that the
    /// caller can check its interrupt. If it then drops the call, the next upkeep tells the server.
    pub(super) async fn run<T>(self, call: impl Future<Output = T>) -> T {
        let mut call = std::pin::pin!(call);
        std::future::poll_fn(|context| {
            let outcome =
                self.connection().block_on(async { tokio::time::timeout(INTERRUPT_INTERVAL, &mut call).await });
            outcome.map_or_else(|_| (context.waker().wake_by_ref(), Poll::Pending).1, Poll::Ready)
        })
        .await
    }
}

/// Runs the connection now and then while no caller does, until its client is dropped.
async fn keep_up(state: Weak<Mutex<State>>) {
    loop {
        tokio::time::sleep(UPKEEP_INTERVAL).await;
        let Some(state) = state.upgrade() else { return };
        if locked(&state).idle.as_ref().is_some_and(|(_, since)| since.elapsed() > UPKEEP_INTERVAL) {
            tokio::task::spawn_blocking(move || locked(&state).idle.iter().for_each(|idle| idle.0.settle()));
        }
    }
}
