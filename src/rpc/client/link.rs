//! A gRPC channel to one server. It makes calls with a deadline, and retries them where that is safe.

use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::Channel;
use tonic::{Request, Response, Status};

use super::direct::{Borrowed, Direct};
use super::options::ConnectOptions;
use crate::error::{Code, Error, Result, fail, refuse};
use crate::rpc::address::Address;
use crate::rpc::status::is_refusal;
use crate::rpc::tls::client_tls;
use crate::runtime::{Backoff, process_id, runtime};

/// About two years: longer than anyone waits, and short enough for any clock and for gRPC's timeout header.
const MAX_TIMEOUT: Duration = Duration::from_secs(1 << 26);
const MIN_RETRY_BACKOFF: Duration = Duration::from_millis(5);
const MAX_RETRY_BACKOFF: Duration = Duration::from_secs(1);
const EARLIER_RELEASE: &str = "the server does not offer this call; if it is of an earlier release, upgrade it to use \
    string ids, fields, query trees, scans and patches";

/// A method of a generated gRPC client, as the `send` of [`Link::call`]. Its response may be of any size.
macro_rules! method {
    ($client:ident::$method:ident) => {
        |channel, request| async move {
            $client::new(channel).max_decoding_message_size(usize::MAX).$method(request).await
        }
    };
}
pub(super) use method;

/// The retry policy of a call.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Retry {
    /// A client's first call, which gives up soon, so that a wrong address shows quickly.
    Connect,
    /// A call that changes nothing, so it is always safe to send again.
    Read,
    /// The same, for a search. It may go over the [`Direct`] connection.
    Search,
    /// A write with a write id, which the server applies once however often it is sent.
    Write,
    /// A write without an id. It is not sent again if it may have been applied.
    AtMostOnce,
    /// A call that is safe to send again and may take any length of time, such as a compaction.
    NoDeadline,
}

impl Retry {
    /// How long to keep trying a server that cannot be reached.
    fn outage_timeout(self) -> Duration {
        Duration::from_secs(if matches!(self, Self::Connect | Self::AtMostOnce) { 1 } else { 15 })
    }
}

/// A lazily connected channel to one server, with the key and options for calls on it.
pub(super) struct Link {
    pub(super) server: String,
    runtime: Handle,
    channel: Channel,
    direct: Direct,
    authorization: Option<AsciiMetadataValue>,
    options: ConnectOptions,
    /// The id of the process that connected. The runtime's threads do not survive a fork, so a child cannot use the
    /// link.
    pid: u32,
}

impl Link {
    pub(super) fn new(address: &Address, options: &ConnectOptions) -> Result<Self> {
        let identity = options.identity.as_ref().map(|(chain, key)| (&**chain, &**key));
        let endpoint = address.endpoint(|| client_tls(options.ca.as_deref(), identity))?;
        let authorization = options.key.as_ref().map(crate::rpc::Key::as_header).transpose()?;
        let runtime = runtime()?;
        let channel = {
            let _inside = runtime.enter();
            endpoint.connect_lazy()
        };
        Ok(Self {
            server: address.server.clone(),
            runtime,
            channel,
            direct: Direct::new(endpoint),
            authorization,
            options: options.clone(),
            pid: process_id(),
        })
    }

    /// Calls `send` with `message` until the server answers, or the retry policy gives up.
    pub(super) async fn call<M, A, F>(&self, policy: Retry, message: M, send: fn(Channel, Request<M>) -> F) -> Result<A>
    where
        M: Clone + Send + 'static,
        A: Send + 'static,
        F: Future<Output = Result<Response<A>, Status>> + Send + 'static,
    {
        if self.pid != process_id() {
            refuse!("this client was connected before the process forked; connect again in the child");
        }
        let direct = (policy == Retry::Search).then(|| self.direct.borrow(&self.runtime)).flatten();
        let channel = direct.as_ref().map_or_else(|| self.channel.clone(), Borrowed::channel);
        let (authorization, mut attempts) = (self.authorization.clone(), RetryState::new(policy, self));
        let call = async move {
            loop {
                let mut request = Request::new(message.clone());
                request.set_timeout(attempts.deadline.saturating_duration_since(Instant::now()));
                if let Some(key) = authorization.clone() {
                    request.metadata_mut().insert("authorization", key);
                }
                let status = match timeout_at(attempts.deadline, send(channel.clone(), request)).await {
                    Ok(Ok(response)) => break Ok(response.into_inner()),
                    Ok(Err(status)) => status,
                    Err(_) => Status::deadline_exceeded("the deadline passed"),
                };
                match attempts.on_failure(&status) {
                    Ok(delay) => tokio::time::sleep(delay).await,
                    Err(error) => break Err(error),
                }
            }
        };
        if let Some(direct) = direct {
            return direct.run(call).await;
        }
        // The caller may be on a thread without a runtime. Dropping the set cancels the call.
        let mut task = JoinSet::new();
        task.spawn_on(call, &self.runtime);
        task.join_next()
            .await
            .and_then(Result::ok)
            .unwrap_or_else(|| Err(Error::Internal("the call was dropped".into())))
    }
}

/// The retry state of one call.
struct RetryState {
    policy: Retry,
    server: String,
    retry: bool,
    deadline: Instant,
    backoff: Backoff,
    /// When an attempt first failed as unavailable or with an unknown outcome.
    unreachable_since: Option<Instant>,
    /// Whether an attempt may have been applied.
    in_doubt: bool,
}

impl RetryState {
    fn new(policy: Retry, link: &Link) -> Self {
        let deadline = Instant::now()
            + if policy == Retry::NoDeadline { MAX_TIMEOUT } else { link.options.timeout.min(MAX_TIMEOUT) };
        let (server, retry) = (link.server.clone(), link.options.retry);
        let backoff = Backoff::new(MIN_RETRY_BACKOFF, MAX_RETRY_BACKOFF);
        Self { policy, server, retry, deadline, backoff, unreachable_since: None, in_doubt: false }
    }

    /// Records an attempt that failed with `status`. Returns the delay before the next, or the error to give up with.
    fn on_failure(&mut self, status: &Status) -> Result<Duration> {
        let (error, now) = (Error::from_status(status, &self.server), Instant::now());
        self.in_doubt |= matches!(self.policy, Retry::Write | Retry::AtMostOnce) && !is_refusal(status);
        let is_transient = match error.code() {
            Code::Overloaded => true,
            Code::Unavailable | Code::OutcomeUnknown => {
                now - *self.unreachable_since.get_or_insert(now) < self.policy.outage_timeout()
            }
            _ => false,
        };
        let delay = self.backoff.next_delay();
        if self.retry
            && is_transient
            && now + delay < self.deadline
            && !(self.in_doubt && self.policy == Retry::AtMostOnce)
        {
            Ok(delay)
        } else if error.code() == Code::MethodNotAllowed {
            fail!(Code::MethodNotAllowed, "{}: {EARLIER_RELEASE}", self.server)
        } else if self.in_doubt && error.code() != Code::OutcomeUnknown {
            Err(Error::Service {
                code: Code::OutcomeUnknown,
                message: format!("it is unknown whether the write was applied: {error}"),
            })
        } else {
            Err(error)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_that_passes_its_deadline_has_an_unknown_outcome_and_a_read_does_not() {
        for (policy, code) in [(Retry::Write, Code::OutcomeUnknown), (Retry::Read, Code::DeadlineExceeded)] {
            let (server, deadline, backoff) =
                (String::new(), Instant::now(), Backoff::new(MIN_RETRY_BACKOFF, MAX_RETRY_BACKOFF));
            let mut attempts =
                RetryState { policy, server, retry: true, deadline, backoff, unreachable_since: None, in_doubt: false };
            assert_eq!(
                attempts.on_failure(&Status::deadline_exceeded("the deadline passed")).unwrap_err().code(),
                code
            );
        }
    }
}
