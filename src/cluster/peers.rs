//! Asks one of a slice's replicas: the least loaded first, another if that fails, and another as well if it is slow.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Channel, ClientTlsConfig};
use tonic::{Request, Response, Status};

use super::options::PeerOptions;
use crate::error::{Code, Error, Result};
use crate::monitor::locked;
use crate::rpc::shard::shard_client::ShardClient;
use crate::rpc::{Address, Key, client_tls};

/// A replica is slow once it has taken this long, and this many times what its work usually takes.
const LEAST_HEDGE: Duration = Duration::from_millis(25);
const SLOW: f64 = 4.0;
/// How long one that has failed, or was outrun, is asked only if no other answers.
const SHUNNED_FOR: Duration = Duration::from_secs(1);

struct Peer {
    stub: ShardClient<Channel>,
    in_flight: AtomicUsize,
    shunned_since: Mutex<Option<Instant>>,
}

/// A call that counts toward its peer's load.
struct Flight(Arc<Peer>);

impl Drop for Flight {
    fn drop(&mut self) {
        self.0.in_flight.fetch_sub(1, Relaxed);
    }
}

pub(crate) struct Peers {
    key: Option<AsciiMetadataValue>,
    tls: Option<ClientTlsConfig>,
    known: Mutex<HashMap<String, (Arc<Peer>, Instant)>>,
    /// Fading sums of the seconds that calls took, and of their planned work.
    spent: Mutex<(f64, f64)>,
    /// Breaks ties between equally loaded replicas.
    turn: AtomicUsize,
}

impl Peers {
    pub(crate) fn new(options: &PeerOptions) -> Result<Self> {
        let identity = options.peer_cert.as_deref().zip(options.peer_key.as_deref());
        Ok(Self {
            key: options.cluster_key.first().map(Key::as_header).transpose()?,
            tls: options.peer_ca.as_deref().map(|ca| client_tls(Some(ca), identity)).transpose()?,
            known: Mutex::default(),
            spent: Mutex::new((1e-3, 1e6)),
            turn: AtomicUsize::new(0),
        })
    }

    fn peer(&self, node: &str) -> Result<Arc<Peer>> {
        let mut known = locked(&self.known);
        if let Some((peer, used)) = known.get_mut(node) {
            *used = Instant::now();
            return Ok(peer.clone());
        }
        known.retain(|_, (_, used)| used.elapsed().as_secs() < 600);
        let address = Address::parse(&format!("{}://{node}", if self.tls.is_some() { "https" } else { "http" }))?;
        // A scan can rightly take any time, so it is by its pings that a node is known to have stopped.
        let endpoint = (address.endpoint(|| Ok(self.tls.clone().unwrap_or_default()))?)
            .connect_timeout(Duration::from_secs(2))
            .http2_keep_alive_interval(Duration::from_secs(1))
            .keep_alive_timeout(Duration::from_secs(3));
        let stub = ShardClient::new(endpoint.connect_lazy()).max_decoding_message_size(usize::MAX);
        let peer = Arc::new(Peer { stub, in_flight: AtomicUsize::new(0), shunned_since: Mutex::default() });
        Ok(known.entry(node.to_owned()).or_insert((peer, Instant::now())).0.clone())
    }

    /// The first answer of any of `nodes` to `message`. Without its planned `work`, a call is never taken for slow.
    pub(super) async fn ask<M: Clone, A, F>(
        &self,
        mut nodes: Vec<String>,
        message: M,
        work: Option<f64>,
        send: fn(ShardClient<Channel>, Request<M>) -> F,
    ) -> Result<A>
    where
        F: Future<Output = Result<Response<A>, Status>>,
    {
        let shift = self.turn.fetch_add(1, Relaxed).wrapping_mul(0x9e37_79b9) >> 16;
        let shift = shift.checked_rem(nodes.len()).unwrap_or(0);
        nodes.rotate_left(shift);
        let mut peers = nodes.iter().map(|node| Ok((node, self.peer(node)?))).collect::<Result<Vec<_>>>()?;
        let is_shunned = |peer: &Peer| locked(&peer.shunned_since).is_some_and(|since| since.elapsed() < SHUNNED_FOR);
        peers.sort_by_cached_key(|(_, peer)| (is_shunned(peer), peer.in_flight.load(Relaxed)));
        let usual = |work: f64| Some(*locked(&self.spent)).map_or(0.0, |(seconds, done)| work * seconds / done);
        let patience = work.map_or(Duration::from_secs(1 << 26), |work| {
            LEAST_HEDGE + Duration::from_secs_f64((SLOW * usual(work)).min(1e6))
        });

        let (mut calls, mut asked, mut causes) = (FuturesUnordered::new(), 0, Vec::new());
        loop {
            if let Some((_, peer)) = peers.get(asked) {
                let mut request = Request::new(message.clone());
                self.key.iter().for_each(|key| drop(request.metadata_mut().insert("authorization", key.clone())));
                peer.in_flight.fetch_add(1, Relaxed);
                let (flight, start, at) = (Flight(peer.clone()), Instant::now(), asked);
                calls.push(async move { (at, send(flight.0.stub.clone(), request).await, start.elapsed(), flight) });
                asked += 1;
            }
            match tokio::time::timeout(patience, calls.next()).await {
                Ok(Some((at, Ok(response), took, _))) => {
                    peers[..at].iter().for_each(|(_, outrun)| *locked(&outrun.shunned_since) = Some(Instant::now()));
                    if let Some(work) = work.filter(|&work| work > 0.0) {
                        let mut spent = locked(&self.spent);
                        *spent = (0.95 * spent.0 + took.as_secs_f64(), 0.95 * spent.1 + work);
                    }
                    return Ok(response.into_inner());
                }
                Ok(Some((at, Err(status), ..))) => {
                    *locked(&peers[at].1.shunned_since) = Some(Instant::now());
                    match Error::from_status(&status, "the call failed") {
                        error @ Error::Invalid(_) => return Err(error),
                        error => causes.push(format!("{}: {error}", peers[at].0)),
                    }
                }
                Ok(None) => {
                    let message = if causes.is_empty() { "no shard holds them".to_owned() } else { causes.join("; ") };
                    return Err(Error::Service { code: Code::Unavailable, message });
                }
                Err(_) => {}
            }
        }
    }
}
