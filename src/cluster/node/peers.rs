//! Connections to shard nodes, with load balancing, failover and hedged requests.
//!
//! A call goes to the replica with the fewest calls in flight. If that fails or is slow, the call also goes to the
//! next, and the first answer wins.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Channel, ClientTlsConfig};
use tonic::{Request, Response, Status};

use crate::cluster::options::PeerOptions;
use crate::error::{Code, Error, Result};
use crate::monitor::locked;
use crate::rpc::shard::shard_client::ShardClient;
use crate::rpc::{Address, Key, client_tls};

/// A call is hedged after `MIN_HEDGE_DELAY + HEDGE_FACTOR * expected time`.
const MIN_HEDGE_DELAY: Duration = Duration::from_millis(25);
const HEDGE_FACTOR: f64 = 4.0;
/// How long a node is tried last, after it has failed or lost to a hedged call.
const FAILURE_BACKOFF: Duration = Duration::from_secs(1);

struct Peer {
    stub: ShardClient<Channel>,
    in_flight: AtomicUsize,
    /// When it last failed, or lost to a hedged call.
    failed_at: Mutex<Option<Instant>>,
}

/// Counts toward a peer's `in_flight` until it is dropped.
struct InFlightCall(Arc<Peer>);

impl Drop for InFlightCall {
    fn drop(&mut self) {
        self.0.in_flight.fetch_sub(1, Relaxed);
    }
}

pub(crate) struct Peers {
    key: Option<AsciiMetadataValue>,
    tls: Option<ClientTlsConfig>,
    /// By address, each connection and when it was last used.
    peers: Mutex<HashMap<String, (Arc<Peer>, Instant)>>,
    /// Exponentially decaying sums of the seconds that calls took, and of their planned work. The ratio predicts a
    /// call's time.
    latency: Mutex<(f64, f64)>,
    /// Is hashed to break ties between equally loaded replicas.
    calls_made: AtomicUsize,
}

impl Peers {
    pub(crate) fn new(options: &PeerOptions) -> Result<Self> {
        let identity = options.peer_cert.as_deref().zip(options.peer_key.as_deref());
        Ok(Self {
            key: options.cluster_key.first().map(Key::as_header).transpose()?,
            tls: options.peer_ca.as_deref().map(|ca| client_tls(Some(ca), identity)).transpose()?,
            peers: Mutex::default(),
            // Until calls are measured, assume one nanosecond per unit of work.
            latency: Mutex::new((1e-3, 1e6)),
            calls_made: AtomicUsize::new(0),
        })
    }

    pub(crate) fn has_credentials(&self) -> bool {
        self.key.is_some() || self.tls.is_some()
    }

    /// The connection to `node`. Making a new one also closes those that were idle for 10 minutes.
    fn peer(&self, node: &str) -> Result<Arc<Peer>> {
        let mut peers = locked(&self.peers);
        if let Some((peer, used)) = peers.get_mut(node) {
            *used = Instant::now();
            return Ok(peer.clone());
        }
        peers.retain(|_, (_, used)| used.elapsed().as_secs() < 600);
        let address = Address::parse(&format!("{}://{node}", if self.tls.is_some() { "https" } else { "http" }))?;
        // A scan has no time limit, so a dead node is detected by HTTP/2 pings.
        let endpoint = (address.endpoint(|| Ok(self.tls.clone().unwrap_or_default()))?)
            .connect_timeout(Duration::from_secs(2))
            .http2_keep_alive_interval(Duration::from_secs(1))
            .keep_alive_timeout(Duration::from_secs(3));
        let stub = ShardClient::new(endpoint.connect_lazy()).max_decoding_message_size(usize::MAX);
        let peer = Arc::new(Peer { stub, in_flight: AtomicUsize::new(0), failed_at: Mutex::default() });
        Ok(peers.entry(node.to_owned()).or_insert((peer, Instant::now())).0.clone())
    }

    /// Sends `message` to one of `nodes` after another, and returns the first successful answer. `work` is the planned
    /// cost in rough nanoseconds. Without it, the call fails over but is never hedged.
    pub(crate) async fn call_any<M: Clone, A, F>(
        &self,
        mut nodes: Vec<String>,
        message: M,
        work: Option<f64>,
        send: fn(ShardClient<Channel>, Request<M>) -> F,
    ) -> Result<A>
    where
        F: Future<Output = Result<Response<A>, Status>>,
    {
        let shift = self.calls_made.fetch_add(1, Relaxed).wrapping_mul(0x9e37_79b9) >> 16;
        let shift = shift.checked_rem(nodes.len()).unwrap_or(0);
        nodes.rotate_left(shift);
        let mut peers = nodes.iter().map(|node| Ok((node, self.peer(node)?))).collect::<Result<Vec<_>>>()?;
        let is_backing_off =
            |peer: &Peer| locked(&peer.failed_at).is_some_and(|since| since.elapsed() < FAILURE_BACKOFF);
        peers.sort_by_cached_key(|(_, peer)| (is_backing_off(peer), peer.in_flight.load(Relaxed)));
        let expected_secs = |work: f64| {
            let (seconds, total_work) = *locked(&self.latency);
            work * seconds / total_work
        };
        // 2^26 s is two years, which stands for never. The cap of 1e6 s keeps the conversion from overflowing.
        let hedge_delay = work.map_or(Duration::from_secs(1 << 26), |work| {
            MIN_HEDGE_DELAY + Duration::from_secs_f64((HEDGE_FACTOR * expected_secs(work)).min(1e6))
        });

        let (mut calls, mut asked, mut causes) = (FuturesUnordered::new(), 0, Vec::new());
        loop {
            if let Some((_, peer)) = peers.get(asked) {
                let mut request = Request::new(message.clone());
                self.key.iter().for_each(|key| drop(request.metadata_mut().insert("authorization", key.clone())));
                peer.in_flight.fetch_add(1, Relaxed);
                let (call, start, at) = (InFlightCall(peer.clone()), Instant::now(), asked);
                calls.push(async move { (at, send(call.0.stub.clone(), request).await, start.elapsed(), call) });
                asked += 1;
            }
            match tokio::time::timeout(hedge_delay, calls.next()).await {
                Ok(Some((at, Ok(response), took, _))) => {
                    peers[..at].iter().for_each(|(_, slower)| *locked(&slower.failed_at) = Some(Instant::now()));
                    if let Some(work) = work.filter(|&work| work > 0.0) {
                        let mut latency = locked(&self.latency);
                        *latency = (0.95 * latency.0 + took.as_secs_f64(), 0.95 * latency.1 + work);
                    }
                    return Ok(response.into_inner());
                }
                Ok(Some((at, Err(status), ..))) => {
                    *locked(&peers[at].1.failed_at) = Some(Instant::now());
                    match Error::from_status(&status, "the call failed") {
                        error @ Error::Invalid(_) => return Err(error),
                        error => causes.push(format!("{}: {error}", peers[at].0)),
                    }
                }
                Ok(None) => {
                    let message = if causes.is_empty() { "no shard holds them".to_owned() } else { causes.join("; ") };
                    return Err(Error::Service { code: Code::Unavailable, message });
                }
                // The hedge delay has passed, so the loop asks the next node too.
                Err(_) => {}
            }
        }
    }
}
