//! Decompresses the messages of a gRPC request before its service sees them.
//!
//! tonic can decompress them itself, but it would do so on the async I/O threads and outside the request memory budget.
//! It also reports an oversized message as `RESOURCE_EXHAUSTED`, which our clients take for overload and retry.
//!
//! Replies are never compressed, which gRPC allows. Most clients advertise gzip without being asked to, and vectors
//! shrink too little to pay for the time.

use std::convert::Infallible;
use std::io::Read;
use std::sync::Arc;

use axum::body::Body;
use bytes::{Buf, Bytes, BytesMut};
use flate2::bufread::GzDecoder;
use futures_util::TryStreamExt;
use http::{HeaderValue, Request, Response};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;

use super::body::{MEMORY_FACTOR, body_error};
use super::budget::Charge;
use crate::error::{Code, Error, Result, fail, refuse};
use crate::runtime::offload;

const ENCODING: &str = "grpc-encoding";
/// Each message follows a byte that is 1 if it is compressed, and its length as a big-endian `u32`.
const PREFIX_BYTES: usize = 5;

/// Passes `request` to `service`, with any gzip messages decompressed. A message may expand to at most `limit` bytes,
/// and its memory is reserved through `charge`.
pub(crate) async fn accept<F: Future<Output = Result<Response<Body>, Infallible>>>(
    mut request: Request<Body>,
    limit: usize,
    charge: Arc<Charge>,
    service: impl FnOnce(Request<Body>) -> F,
) -> Response<Body> {
    let encoding = request.headers().get(ENCODING).cloned();
    if encoding.as_ref().is_some_and(|encoding| encoding == "gzip") {
        request.headers_mut().remove(ENCODING);
        request = request.map(|body| Messages { body, received: BytesMut::new(), limit, charge }.into_body());
    }
    // The service refuses any other encoding, and the client learns from this header what to use.
    let Ok(mut response) = service(request).await;
    if encoding.is_some() {
        response.headers_mut().insert("grpc-accept-encoding", HeaderValue::from_static("gzip,identity"));
    }
    response
}

/// Splits a request body into its gRPC messages. Each is decompressed only when the service asks for it.
struct Messages {
    body: Body,
    received: BytesMut,
    limit: usize,
    charge: Arc<Charge>,
}

impl Messages {
    fn into_body(self) -> Body {
        let frames = futures_util::stream::try_unfold(self, |mut messages| async move {
            messages.next().await.map(|message| message.map(|message| (Frame::data(message), messages)))
        });
        Body::new(StreamBody::new(frames.map_err(Error::into_status)))
    }

    /// The next message, uncompressed and with its prefix.
    async fn next(&mut self) -> Result<Option<Bytes>> {
        if !self.receive(PREFIX_BYTES).await? {
            return Ok(None);
        }
        let length = (&self.received[1..]).get_u32() as usize;
        self.check_size(length)?;
        self.receive(PREFIX_BYTES + length).await?;
        let message = self.received.split_to(PREFIX_BYTES + length).freeze();
        if message[0] != 1 {
            return Ok(Some(message));
        }
        // gzip ends with the size of its content, so the limit and the budget are checked before anything is expanded.
        let Some(&trailer) = message[PREFIX_BYTES..].last_chunk() else {
            refuse!("a compressed message is too short to be gzip")
        };
        let size = u32::from_le_bytes(trailer);
        self.check_size(size as usize)?;
        self.charge.add(size as usize * MEMORY_FACTOR)?;
        offload(length.max(size as usize), move || decompress(&message[PREFIX_BYTES..], size)).await.map(Some)
    }

    /// Waits until `bytes` are buffered. False if the body has ended between two messages.
    async fn receive(&mut self, bytes: usize) -> Result<bool> {
        while self.received.len() < bytes {
            match self.body.frame().await.transpose().map_err(|error| body_error(error, "gRPC"))? {
                Some(frame) => self.received.extend_from_slice(frame.data_ref().map_or(&[], |data| data)),
                None if self.received.is_empty() => return Ok(false),
                None => refuse!("the request's body ends in the middle of a message"),
            }
        }
        Ok(true)
    }

    fn check_size(&self, bytes: usize) -> Result<()> {
        if bytes > self.limit {
            fail!(
                Code::TooLarge,
                "a message of {bytes} bytes is past the limit of {}, which also holds after decompression; send it in parts, or raise --max-body",
                self.limit
            );
        }
        Ok(())
    }
}

/// Decompresses `gzip` into a gRPC message with its prefix. `size` comes from the gzip trailer and is not trusted: no
/// more than that is expanded, and content of any other length is refused.
fn decompress(gzip: &[u8], size: u32) -> Result<Bytes> {
    let mut message = vec![0; PREFIX_BYTES + size as usize];
    message[1..PREFIX_BYTES].copy_from_slice(&size.to_be_bytes());
    let mut decoder = GzDecoder::new(gzip);
    // Reading on to the end makes the decoder verify the checksum.
    match decoder.read_exact(&mut message[PREFIX_BYTES..]).and_then(|()| decoder.read(&mut [0])) {
        Ok(0) if decoder.get_ref().is_empty() => Ok(message.into()),
        Ok(_) => refuse!("a compressed message holds more than the {size} bytes that its gzip trailer states"),
        Err(error) => refuse!("a compressed message is not valid gzip: {error}"),
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use futures_util::stream;

    use super::*;
    use crate::rpc::listener::Budget;

    const LIMIT: usize = 1000;

    fn framed(flag: u8, content: &[u8]) -> Vec<u8> {
        [&[flag], &(content.len() as u32).to_be_bytes()[..], content].concat()
    }

    fn gzip(content: &[u8]) -> Vec<u8> {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(content).unwrap();
        encoder.finish().unwrap()
    }

    /// What a service reads when `sent` arrives a byte at a time.
    async fn read(sent: Vec<u8>) -> Result<Bytes, tonic::Status> {
        let frames = sent.into_iter().map(|byte| Ok::<_, Infallible>(Frame::data(Bytes::from(vec![byte]))));
        let (body, charge) = (Body::new(StreamBody::new(stream::iter(frames))), Budget::new(1 << 20).admit(false));
        let messages = Messages { body, received: BytesMut::new(), limit: LIMIT, charge: charge.unwrap() };
        messages
            .into_body()
            .collect()
            .await
            .map(|all| all.to_bytes())
            .map_err(|error| body_error(error, "gRPC").into_status())
    }

    #[tokio::test]
    async fn a_stream_may_mix_compressed_plain_and_empty_messages() {
        let sent = [framed(1, &gzip(&[7; LIMIT])), framed(0, b"plain"), framed(1, &gzip(b"")), framed(0, b"")];
        let expected = [framed(0, &[7; LIMIT]), framed(0, b"plain"), framed(0, b""), framed(0, b"")];
        assert_eq!(read(sent.concat()).await.unwrap(), expected.concat());
    }

    #[tokio::test]
    async fn broken_and_oversized_messages_are_refused_by_cause() {
        let with_trailer = |mut gzip: Vec<u8>, from_end: usize, word: u32| {
            let start = gzip.len() - from_end;
            gzip[start..start + 4].copy_from_slice(&word.to_le_bytes());
            framed(1, &gzip)
        };
        for (sent, cause) in [
            (framed(1, &gzip(&[0; LIMIT + 1])), "1001 bytes is past the limit"),
            (framed(0, &[0; LIMIT + 1])[..PREFIX_BYTES].to_vec(), "1001 bytes is past the limit"),
            (with_trailer(gzip(&[0; 10 * LIMIT]), 4, 10), "more than the 10 bytes"),
            (with_trailer(gzip(b"short"), 4, 10), "not valid gzip"),
            (with_trailer(gzip(b"wrong checksum"), 8, 0), "not valid gzip"),
            (framed(1, &[gzip(b"one"), gzip(b"two")].concat()), "more than the 3 bytes"),
            (framed(1, &[0; 30]), "not valid gzip"),
            (framed(1, b""), "too short"),
            (framed(1, &gzip(b"cut off"))[..12].to_vec(), "middle of a message"),
        ] {
            let status = read(sent).await.unwrap_err();
            assert!(status.message().contains(cause), "{status} should say {cause:?}");
        }
    }
}
