//! What every gRPC and HTTP request passes through: a request id, the check of its key or origin, a charge on the
//! memory budget, metrics and a log line.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use axum::body::Body;
use http::{HeaderMap, HeaderValue, Request, Response};
use tracing::Instrument;

use super::api::Api;
use super::call::Call;
use super::origin::{self, NamedHosts};
use crate::error::{Code, Error, Result};
use crate::request::Deadline;
use crate::rpc::listener::{meter_request, meter_response};
use crate::rpc::{Access, Keys, unique_id};

const REQUEST_ID: &str = "x-request-id";
/// A streaming client may need a while to make its next message, so it gets this many times the client timeout.
const STREAM_TIMEOUT_FACTOR: u32 = 30;

/// How a protocol reports errors.
pub(super) struct Protocol {
    pub(super) error_response: fn(Error) -> Response<Body>,
    /// The error that a response reports, if any.
    pub(super) error_of: fn(&Response<Body>) -> Option<Error>,
}

pub(super) struct Middleware {
    api: Arc<Api>,
    keys: Keys,
    named_hosts: NamedHosts,
    client_timeout: Duration,
    /// A request id is this random prefix and a count.
    id_prefix: String,
    requests: AtomicU64,
}

impl Middleware {
    pub(super) fn new(api: Arc<Api>, keys: Keys, named_hosts: NamedHosts, client_timeout: Duration) -> Self {
        Self {
            api,
            keys,
            named_hosts,
            client_timeout,
            id_prefix: unique_id()[..8].to_owned(),
            requests: AtomicU64::new(0),
        }
    }

    /// Has `handler` answer a request for `call`, if its key allows that and there is memory for it. The handler finds
    /// the request's `Arc<Charge>` among its extensions.
    pub(super) async fn run<F: Future<Output = Response<Body>>>(
        &self,
        protocol: &Protocol,
        call: Call,
        request: Request<Body>,
        handler: impl FnOnce(Request<Body>) -> F,
    ) -> Response<Body> {
        let id = self.request_id(request.headers());
        let span = tracing::error_span!("request", request_id = id);
        let admit_and_answer = async {
            self.authorize(&request, call.access())?;
            let charge = self.api.budget.admit(call.access() == Access::Public || call == Call::Metrics)?;
            let factor = if matches!(call, Call::BulkUpsert | Call::Reflection) { STREAM_TIMEOUT_FACTOR } else { 1 };
            let (request, activity) = meter_request(request, &charge, self.client_timeout * factor);
            Ok(meter_response(handler(request).await, charge, activity))
        };
        let answer = async {
            let cancelled = Error::Service { code: Code::Cancelled, message: "the caller went away".into() };
            let mut record = RequestRecord { api: &self.api, call, start: Instant::now(), error: Some(cancelled) };
            let mut response = admit_and_answer.await.unwrap_or_else(protocol.error_response);
            record.error = (protocol.error_of)(&response);
            response.headers_mut().insert(REQUEST_ID, HeaderValue::try_from(id).expect("an id is ASCII"));
            response
        };
        answer.instrument(span).await
    }

    /// Checks a request's key or, on a server without keys, that no foreign web page has sent it.
    fn authorize(&self, request: &Request<Body>, needed: Access) -> Result<()> {
        if self.keys.is_empty() && needed != Access::Public {
            origin::check(request, self.named_hosts)
        } else {
            self.keys.check(request.headers(), needed)
        }
    }

    /// The caller's own request id if it is safe to log, and otherwise a new one.
    fn request_id(&self, headers: &HeaderMap) -> String {
        let is_plain = |id: &&str| {
            (1..=128).contains(&id.len())
                && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte))
        };
        let given = headers.get(REQUEST_ID).and_then(|id| id.to_str().ok()).filter(is_plain);
        given.map_or_else(|| format!("{}-{}", self.id_prefix, self.requests.fetch_add(1, Relaxed)), str::to_owned)
    }
}

/// Runs `work` for `call`, and drops it with whatever it has queued if `deadline` passes first.
pub(super) async fn within<T>(deadline: Deadline, call: Call, work: impl Future<Output = Result<T>>) -> Result<T> {
    let Some(deadline) = deadline.0 else { return work.await };
    let exceeded = |_| Err(Deadline::error(call.access() == Access::Write));
    tokio::time::timeout_at(deadline.into(), work).await.unwrap_or_else(exceeded)
}

/// Counts and logs a request when it is dropped, which also happens when its caller goes away.
struct RequestRecord<'a> {
    api: &'a Api,
    call: Call,
    start: Instant,
    error: Option<Error>,
}

impl Drop for RequestRecord<'_> {
    fn drop(&mut self) {
        let (call, took) = (self.call.name(), self.start.elapsed());
        let ms = took.as_micros() as f64 / 1e3;
        self.api.metrics.record_request(call, self.error.as_ref().map_or("ok", |error| error.code().name()), took);
        match self.error.as_ref().map(|error| (error, error.code())) {
            Some((error, Code::Internal | Code::Damaged | Code::Storage)) => tracing::error!(call, ms, "{error}"),
            // Under overload, a line for each refusal would be a load of its own.
            Some((error, Code::Overloaded | Code::DeadlineExceeded | Code::Cancelled)) => {
                tracing::debug!(call, ms, "{error}")
            }
            Some((error, _)) => tracing::info!(call, ms, "{error}"),
            None if matches!(self.call, Call::Create | Call::Drop | Call::Compact) => tracing::info!(call, ms, "ok"),
            None => tracing::debug!(call, ms, "ok"),
        }
    }
}
