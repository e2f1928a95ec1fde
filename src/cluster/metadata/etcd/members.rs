//! Failover between the members of the etcd cluster, by hedged requests.
//!
//! The client library does not fail over, so there is one client for each member. A request goes first to the member
//! that answered last. If that one fails or is slow, the request is also sent to the next, and the first answer wins. A
//! request may therefore be applied more than once, or long after its caller has moved on.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use etcdrs::{Client, LeaseId};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::OnceCell;
use tokio::time::{Instant, sleep_until};
use tonic::transport::Endpoint;

use super::alarms::Alarm;
use crate::cluster::options::EtcdOptions;
use crate::error::{Code, Error, Result, refuse};
use crate::rpc::{Address, client_tls};
use crate::runtime::Backoff;

/// How long a request is tried. It covers several leader elections, which take 1 to 2 s at etcd's default settings.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a member may be silent before the next is asked too. It doubles once every member has been asked.
const HEDGE_DELAY: Duration = Duration::from_millis(250);
/// A request fails before its timeout once every member has rejected it this many times in a row. The second try is on
/// a new connection.
const MAX_REJECTIONS: usize = 2;

/// Why one attempt at a request failed.
pub(super) enum Failure {
    /// The member is up but cannot answer yet, as during an election.
    Busy(String),
    /// The member cannot be reached, or it refuses this client or this request.
    Rejected(String),
    /// etcd is over its space quota.
    NoSpace,
}

impl<E: std::error::Error + 'static> From<E> for Failure {
    fn from(error: E) -> Self {
        use tonic::Code::{Aborted, Cancelled, DeadlineExceeded, ResourceExhausted, Unavailable, Unknown};
        let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
        let root = causes.last().unwrap_or(&error);
        // A status with no cause of its own was sent by the member. Any other error arose on the connection.
        let Some(status) = root.downcast_ref::<tonic::Status>() else { return Self::Rejected(root.to_string()) };
        let message = status.message().to_owned();
        match status.code() {
            ResourceExhausted if message.contains("database space exceeded") => Self::NoSpace,
            Aborted | Cancelled | DeadlineExceeded | ResourceExhausted | Unavailable | Unknown => Self::Busy(message),
            _ => Self::Rejected(message),
        }
    }
}

/// The connection to one etcd member.
pub(super) struct Member {
    url: String,
    pub(super) client: Client,
    pub(super) endpoint: Endpoint,
    /// `None` without `--etcd-user`. Otherwise the cell is set once the client has authenticated.
    pub(super) signed_in: Option<OnceCell<()>>,
}

impl Member {
    fn new(url: &str, options: &EtcdOptions) -> Result<Self> {
        let url = if url.contains("://") { url.to_owned() } else { format!("http://{url}") };
        let identity = options.etcd_cert.as_deref().zip(options.etcd_key.as_deref());
        if !url.starts_with("https") && (identity.is_some() || options.etcd_ca.is_some()) {
            refuse!("etcd's certificates are given, but its URL is not https");
        }
        // etcd hangs up on a client that pings more often than every five seconds.
        let endpoint = (Address::parse(&url)?.endpoint(|| client_tls(options.etcd_ca.as_deref(), identity))?)
            .connect_timeout(Duration::from_secs(2))
            .http2_keep_alive_interval(Duration::from_secs(6))
            .keep_alive_timeout(Duration::from_secs(2));
        let mut builder = Client::builder().retry_never().add_endpoint(endpoint.clone());
        if let Some((user, password)) = options.etcd_user.as_ref().zip(options.etcd_password.as_ref()) {
            builder = builder.credentials(user, password.reveal()?);
        }
        let client = builder.build().map_err(|error| Error::Invalid(format!("etcd: {error}")))?;
        Ok(Self { url, client, endpoint, signed_in: options.etcd_user.as_ref().map(|_| OnceCell::new()) })
    }

    /// Authenticates once, if there is a user. The client library does so only when etcd demands it, and etcd does not
    /// if the client presents a certificate.
    async fn sign_in(&self) -> Result<(), Failure> {
        let Some(signed_in) = &self.signed_in else { return Ok(()) };
        let sign_in = || async {
            self.client.authenticate().await?;
            // `authenticate` checks the password, but the client keeps a token only when it opens a stream. So open
            // one, by renewing a lease that does not exist.
            self.keep_alive(LeaseId::new(1).expect("it is not zero")).await.map(drop)
        };
        signed_in.get_or_try_init(sign_in).await.copied()
    }

    /// Renews a lease, and returns whether it still exists. While the member is down, the client library retries this
    /// for seconds without a pause, so call it only after another request to the member has succeeded.
    pub(super) async fn keep_alive(&self, lease: LeaseId) -> Result<bool, Failure> {
        let mut keeper = std::pin::pin!(self.client.lease_keeper());
        keeper.keep_alive(lease);
        let answer = keeper.next().await.ok_or_else(|| Failure::Busy("it closed the stream".into()))??;
        Ok(answer.info().ttl.is_some())
    }
}

pub(super) struct Members {
    all: Vec<Member>,
    /// The position in `all` of the member that answered last.
    preferred: AtomicUsize,
}

impl Members {
    pub(super) fn new(options: &EtcdOptions) -> Result<Self> {
        let urls = options.urls.split(',').map(str::trim).filter(|url| !url.is_empty());
        let all: Vec<_> = urls.map(|url| Member::new(url, options)).collect::<Result<_>>()?;
        if all.is_empty() {
            refuse!("--etcd is empty; give the URL of each member, with commas between");
        }
        Ok(Self { all, preferred: AtomicUsize::new(0) })
    }

    /// The member that answered last, and its position in `--etcd`.
    pub(super) fn preferred(&self) -> (usize, &Member) {
        let at = self.preferred.load(Relaxed);
        (at, &self.all[at])
    }

    /// Sends `request` to one member after another, and returns the first successful answer.
    pub(super) async fn call<'a, T, F>(&'a self, request: impl Fn(&'a Member) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        let (count, first, request) = (self.all.len(), self.preferred().0, &request);
        let attempt = |at: usize| async move {
            let member = &self.all[at];
            (at, async { member.sign_in().await.and(Ok(request(member)))?.await }.await)
        };
        let mut attempts = FuturesUnordered::new();
        attempts.push(attempt(first));
        let (deadline, mut sent) = (Instant::now() + CALL_TIMEOUT, 1);
        let hedge_time = |sent: usize| Instant::now() + if sent < count { HEDGE_DELAY } else { 2 * HEDGE_DELAY };
        let (mut next_attempt, mut backoff) = (hedge_time(sent), Backoff::new(HEDGE_DELAY / 16, HEDGE_DELAY));
        let (mut causes, mut rejections) = (vec![None; count], vec![0; count]);
        while rejections.iter().any(|&times| times < MAX_REJECTIONS) {
            tokio::select! {
                biased;
                Some((at, outcome)) = attempts.next() => {
                    (causes[at], rejections[at]) = match outcome {
                        Ok(answer) => {
                            self.preferred.store(at, Relaxed);
                            return Ok(answer);
                        }
                        Err(Failure::NoSpace) => return Err(no_space()),
                        Err(Failure::Busy(cause)) => (Some(cause), 0),
                        Err(Failure::Rejected(cause)) => (Some(cause), rejections[at] + 1),
                    };
                    let delay = if sent < count { Duration::ZERO } else { backoff.next_delay() };
                    next_attempt = next_attempt.min(Instant::now() + delay);
                }
                () = sleep_until(deadline) => break,
                () = sleep_until(next_attempt) => {
                    attempts.push(attempt((first + sent) % count));
                    sent += 1;
                    next_attempt = hedge_time(sent);
                }
            }
        }
        let describe = |(member, cause): (&Member, Option<String>)| {
            format!("{}: {}", member.url, cause.unwrap_or_else(|| format!("no answer in {CALL_TIMEOUT:?}")))
        };
        let causes: Vec<_> = self.all.iter().zip(causes).map(describe).collect();
        Err(Error::Service { code: Code::Unavailable, message: format!("etcd is unavailable: {}", causes.join("; ")) })
    }
}

fn no_space() -> Error {
    Error::Service { code: Code::Storage, message: Alarm::NoSpace.to_string() }
}
