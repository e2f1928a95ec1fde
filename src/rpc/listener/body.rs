//! Wrappers for HTTP request and response bodies. They count a body's bytes against the server's memory budget for
//! requests, through the request's [`Charge`], and time out a client that sends or reads too slowly.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Frame;
use tokio::time::{Instant, Sleep};
use tonic::Status;

use super::budget::Charge;
use super::connection::Activity;
use crate::error::{Code, Error};

/// The lowest upload rate that a client can sustain without timing out. Responses must be read 16 times as fast.
const MIN_BYTES_PER_SECOND: f64 = 64.0 * 1024.0;
/// The bytes charged for each byte of a request, which is in memory both as received and as decoded.
pub(super) const MEMORY_FACTOR: usize = 4;

/// A request body that is charged to the budget as it arrives, and that fails if the client is too slow.
struct MeteredBody {
    inner: Body,
    charge: Arc<Charge>,
    /// How long the client may send nothing.
    timeout: Duration,
    /// How much longer the server will wait, as a token bucket of at most `timeout`. Waiting for the client drains it,
    /// and each byte received adds 1 / `MIN_BYTES_PER_SECOND` seconds.
    credit: Duration,
    /// Runs only while the server waits for the client, and fires when `credit` is used up.
    timer: Option<Pin<Box<Sleep>>>,
}

/// Charges the request's body to `charge` as it arrives, and fails it if the client stalls for `timeout`. Also returns
/// the connection's activity, for [`meter_response`].
pub(crate) fn meter_request(
    mut request: Request<Body>,
    charge: &Arc<Charge>,
    timeout: Duration,
) -> (Request<Body>, Arc<Activity>) {
    let activity = request.extensions_mut().remove().expect("a connection adds its activity to each request");
    request.extensions_mut().insert(charge.clone());
    let metered =
        |inner| Body::new(MeteredBody { inner, charge: charge.clone(), timeout, credit: timeout, timer: None });
    (request.map(metered), activity)
}

impl hyper::body::Body for MeteredBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let failed = |code, message: &str| Error::Service { code, message: message.to_owned() }.into_status();
        let Poll::Ready(frame) = Pin::new(&mut self.inner).poll_frame(context) else {
            let credit = self.credit;
            ready!(self.timer.get_or_insert_with(|| Box::pin(tokio::time::sleep(credit))).as_mut().poll(context));
            return Poll::Ready(Some(Err(failed(Code::TooSlow, "the request's body came too slowly"))));
        };
        if let Some(timer) = self.timer.take() {
            self.credit = timer.deadline().saturating_duration_since(Instant::now());
        }
        Poll::Ready(frame.map(|frame| {
            // The error is replaced, because a "cancelled" status would be taken for the normal end of the stream.
            let frame = frame.map_err(|_| failed(Code::InvalidArgument, "the request's body was cut off"))?;
            let bytes = frame.data_ref().map_or(0, Bytes::len);
            self.credit = self.timeout.min(self.credit + Duration::from_secs_f64(bytes as f64 / MIN_BYTES_PER_SECOND));
            self.charge.add(bytes * MEMORY_FACTOR).map(|()| frame).map_err(Error::into_status)
        }))
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }
}

/// Response bytes that hold two guards until the last of them is sent: the request's memory charge, and the token by
/// which the connection enforces their deadline.
struct UnsentBytes {
    bytes: Bytes,
    _guards: (Arc<Charge>, Arc<()>),
}

impl AsRef<[u8]> for UnsentBytes {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Makes each frame of 16 KiB or more in `response` hold `charge` until it is sent. The client must read such a frame
/// within the client timeout plus one second for each MiB, or its connection is closed.
pub(crate) fn meter_response(response: Response<Body>, charge: Arc<Charge>, activity: Arc<Activity>) -> Response<Body> {
    response.map(|body| {
        Body::new(body.map_frame(move |frame| {
            frame.map_data(|bytes| match bytes.len() {
                0..16_384 => bytes,
                len => {
                    let _guards = (
                        charge.clone(),
                        activity.track_send(Duration::from_secs_f64(len as f64 / MIN_BYTES_PER_SECOND / 16.0)),
                    );
                    Bytes::from_owner(UnsentBytes { bytes, _guards })
                }
            })
        }))
    })
}

/// Recovers the error that a request body from [`meter_request`] failed with. `protocol` prefixes the message of an
/// error that did not come from this crate.
pub(crate) fn body_error(error: axum::Error, protocol: &str) -> Error {
    Error::from_status(&Status::from_error(error.into_inner()), protocol)
}
