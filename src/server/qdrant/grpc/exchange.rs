//! One unary gRPC call: decoding its message, and encoding its answer.
//!
//! A few bytes on the wire can decode to a large struct. tonic's server decodes a message as soon as it has arrived,
//! so this module frames messages itself, and reserves their memory first.

use std::time::Instant;

use axum::body::Body;
use bytes::{Buf, Bytes};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Request, Response};
use http_body_util::{BodyExt, Full};
use prost::Message;
use prost::encoding::{WireType, decode_key, decode_varint};

use crate::error::{Error, Result, refuse};
use crate::runtime::offload;
use crate::server::http::read_body;
use crate::server::qdrant::service::Context;

/// A message follows a byte that says whether it is compressed, and four that give its length.
const PREFIX_BYTES: usize = 5;
/// An estimate of the memory for a decoded string or nested message, without its contents.
const BYTES_PER_FIELD: usize = 256;
/// How deeply prost lets messages nest.
const MAX_LEVELS: usize = 100;
/// Decoding or encoding this many bytes takes as long as parsing one byte of JSON, by which `offload` decides.
const BYTES_PER_JSON_BYTE: usize = 4;

pub(super) type Reply = Result<Response<Body>>;

/// An upper bound on the strings and nested messages in `message`. Without its schema, each is taken for a message, as
/// far as it can be read as one.
fn count_fields(mut message: &[u8], level: usize) -> usize {
    let mut count = 0;
    while let Ok((_, wire_type)) = decode_key(&mut message) {
        let length = match wire_type {
            WireType::Varint => decode_varint(&mut message).map(|_| 0),
            WireType::LengthDelimited => decode_varint(&mut message),
            WireType::SixtyFourBit => Ok(8),
            WireType::ThirtyTwoBit => Ok(4),
            WireType::StartGroup | WireType::EndGroup => Ok(0),
        };
        let Some((field, rest)) = length.ok().and_then(|length| message.split_at_checked(length as usize)) else {
            break;
        };
        if wire_type == WireType::LengthDelimited && level <= MAX_LEVELS {
            count += 1 + count_fields(field, level + 1);
        }
        message = rest;
    }
    count
}

pub(super) struct Exchange {
    pub(super) context: Context,
    message: Bytes,
    start: Instant,
}

impl Exchange {
    /// Reads the request's message, of at most `limit` bytes.
    pub(super) async fn read(context: Context, request: Request<Body>, limit: usize) -> Result<Self> {
        let (start, mut message) = (Instant::now(), Bytes::from(read_body(request, PREFIX_BYTES + limit).await?));
        match (message.try_get_u8(), message.try_get_u32()) {
            (Ok(0), Ok(length)) if length as usize == message.len() => Ok(Self { context, message, start }),
            _ => refuse!("the request must be one message, which is uncompressed or in gzip"),
        }
    }

    pub(super) async fn message<M: Message + Default + 'static>(&self) -> Result<M> {
        let (counted, message, work) =
            (self.message.clone(), self.message.clone(), self.message.len() / BYTES_PER_JSON_BYTE);
        self.context
            .reserve_request(BYTES_PER_FIELD * offload(work / 4, move || Ok(count_fields(&counted, 0))).await?)?;
        offload(work, move || M::decode(&*message).map_err(|error| Error::Invalid(error.to_string()))).await
    }

    /// Answers with the message that `make` returns, given the seconds that the call has taken.
    pub(super) async fn reply<M: Message>(&self, make: impl FnOnce(f64) -> M + Send + 'static) -> Reply {
        let time = self.start.elapsed().as_secs_f64();
        let encode = move || {
            let mut frame = vec![0; PREFIX_BYTES];
            make(time).encode(&mut frame).expect("a vector grows as needed");
            let Ok(length) = u32::try_from(frame.len() - PREFIX_BYTES) else {
                refuse!("the answer is past gRPC's limit of 4 GiB")
            };
            frame[1..PREFIX_BYTES].copy_from_slice(&length.to_be_bytes());
            Ok(frame)
        };
        let frame = offload(self.context.answer_bytes() / BYTES_PER_JSON_BYTE, encode).await?;
        let trailers = HeaderMap::from_iter([(tonic::Status::GRPC_STATUS, HeaderValue::from_static("0"))]);
        let body = Full::new(Bytes::from(frame)).with_trailers(std::future::ready(Some(Ok(trailers))));
        let mut response = Response::new(Body::new(body));
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
        Ok(response)
    }
}
