//! What every request passes on its way in and out: its id, key, memory, deadline, metrics and log line.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderValue, Request, Response};
use hyper::body::Incoming;
use tracing::Instrument;

use super::api::Api;
use super::{grpc, rest};
use crate::error::{Code, Error, Result};
use crate::rpc::{Access, Activity, Boxed, Charge, Handler, Keys, Metered, grpc_timeout, metered_response, unique_id};

const REQUEST_ID: &str = "x-request-id";

/// What a request asks for, whichever way it came.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Call {
    /// Its name in logs and metrics.
    pub(super) name: &'static str,
    pub(super) access: Access,
}

impl Call {
    pub(super) fn named(name: &'static str) -> Self {
        let access = match name {
            "create" | "drop" | "upsert" | "bulk_upsert" | "set_attributes" | "delete" | "compact" => Access::Write,
            "health" | "ready" | "openapi" | "reflection" | "unknown" => Access::Public,
            _ => Access::Read,
        };
        Self { name, access }
    }
}

pub(super) struct Gate {
    api: Arc<Api>,
    grpc: grpc::Services,
    keys: Keys,
    patience: Duration,
    /// Request ids are this run's own prefix and a count.
    run: String,
    count: AtomicU64,
}

impl Gate {
    pub(super) fn new(api: Arc<Api>, keys: Keys, patience: Duration) -> Self {
        let (grpc, run) = (grpc::Services::new(&api), unique_id()[..8].to_owned());
        Self { api, grpc, keys, patience, run, count: AtomicU64::new(0) }
    }

    /// The caller's own, if it is fit for a log.
    fn request_id(&self, headers: &HeaderMap) -> String {
        let plain = |id: &&str| {
            (1..=128).contains(&id.len())
                && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte))
        };
        let given = headers.get(REQUEST_ID).and_then(|id| id.to_str().ok()).filter(plain);
        given.map_or_else(|| format!("{}-{}", self.run, self.count.fetch_add(1, Relaxed)), str::to_owned)
    }

    async fn pass(
        &self,
        request: Request<Incoming>,
        call: Call,
        is_grpc: bool,
        activity: Arc<Activity>,
    ) -> Result<Response<Boxed>> {
        self.keys.check(request.headers(), call.access)?;
        let charge: Arc<Charge> = self.api.budget.admit(call.access == Access::Public || call.name == "metrics")?;
        // The sender of a stream may need a while to make its next message.
        let patience = self.patience * if matches!(call.name, "bulk_upsert" | "reflection") { 30 } else { 1 };
        let deadline = grpc_timeout(request.headers());
        let mut request = request.map(|body| Metered::new(body, charge.clone(), patience));
        request.extensions_mut().insert(charge.clone());
        let response = if is_grpc {
            within(deadline, call, async { Ok(self.grpc.call(request.map(Boxed::new)).await) }).await?
        } else {
            rest::answer(&self.api, request, call, &charge).await?
        };
        Ok(response.map(|body| metered_response(body, charge, activity)))
    }
}

/// Gives up on `work` after `time`, which drops whatever it has waiting.
pub(super) async fn within<T>(time: Option<Duration>, call: Call, work: impl Future<Output = Result<T>>) -> Result<T> {
    let Some(time) = time else { return work.await };
    tokio::time::timeout(time, work).await.unwrap_or_else(|_| {
        let doubt = if call.access == Access::Write { "; it is unknown whether the write was applied" } else { "" };
        Err(Error::Service { code: Code::DeadlineExceeded, message: format!("the deadline passed{doubt}") })
    })
}

/// Counts a request when it ends, also if that is because its caller has gone.
struct Tally<'a> {
    api: &'a Api,
    call: Call,
    start: Instant,
    outcome: Result<()>,
}

impl Drop for Tally<'_> {
    fn drop(&mut self) {
        let (call, took) = (self.call.name, self.start.elapsed());
        let (ms, code) = (took.as_micros() as f64 / 1e3, self.outcome.as_ref().err().map(Error::code));
        self.api.metrics.answered(call, code.map_or("ok", Code::name), took);
        match (&self.outcome, code) {
            (Err(error), Some(Code::Internal | Code::Damaged | Code::Storage)) => tracing::error!(call, ms, "{error}"),
            // Under overload, a line for each refusal would be a load of its own.
            (Err(error), Some(Code::Overloaded | Code::DeadlineExceeded | Code::Cancelled)) => {
                tracing::debug!(call, ms, "{error}")
            }
            (Err(error), _) => tracing::info!(call, ms, "{error}"),
            (Ok(()), _) if matches!(call, "create" | "drop" | "compact") => tracing::info!(call, ms, "ok"),
            (Ok(()), _) => tracing::debug!(call, ms, "ok"),
        }
    }
}

impl Handler for Gate {
    fn handle(
        self: Arc<Self>,
        request: Request<Incoming>,
        activity: Arc<Activity>,
    ) -> BoxFuture<'static, Response<Boxed>> {
        let id = self.request_id(request.headers());
        let span = tracing::error_span!("request", request_id = id);
        let is_grpc = request
            .headers()
            .get(http::header::CONTENT_TYPE)
            .is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"));
        let call = if is_grpc {
            grpc::call_of(request.uri().path())
        } else {
            rest::call_of(request.method(), request.uri().path())
        };
        let answer = async move {
            let gone = Error::Service { code: Code::Cancelled, message: "the caller went away".into() };
            let mut tally = Tally { api: &self.api, call, start: Instant::now(), outcome: Err(gone) };
            let passed = self.pass(request, call, is_grpc, activity).await;
            tally.outcome = passed.as_ref().map_err(Error::duplicate).and_then(grpc::outcome);
            let mut response = passed
                .unwrap_or_else(|error| if is_grpc { error.into_status().into_http() } else { rest::refusal(&error) });
            response.headers_mut().insert(REQUEST_ID, HeaderValue::try_from(id).expect("an id is ASCII"));
            response
        };
        Box::pin(answer.instrument(span))
    }
}
