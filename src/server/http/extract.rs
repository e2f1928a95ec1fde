//! The extractors with which HTTP handlers read their requests.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{FromRequest, FromRequestParts, Path, Request, State};
use http::header::CONTENT_LENGTH;
use http::request::Parts;
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;

use super::responses::Failure;
use crate::error::{Code, Error, Result, fail, printable};
use crate::rpc::listener::{Charge, body_error};
use crate::runtime::offload;
use crate::server::api::Api;

pub(super) type Server = State<Arc<Api>>;
pub(super) type Charged = Extension<Arc<Charge>>;

/// The index's name in the path, percent-decoded.
pub(super) struct Name(pub(super) String);

impl<S: Send + Sync> FromRequestParts<S> for Name {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Failure> {
        let name = Path::from_request_parts(parts, state).await;
        name.map(|name| Self(name.0)).map_err(|_| Error::Invalid("the index's name is not UTF-8".into()).into())
    }
}

/// A JSON body within the server's size limit. Unlike axum's own extractor, it needs no content type, and parses a large
/// body off the async threads.
pub(super) struct JsonBody<T>(pub(super) T);

impl<T: DeserializeOwned + Send + 'static> FromRequest<Arc<Api>> for JsonBody<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self, Failure> {
        let bytes = read_body(request, api.max_body).await?;
        Ok(Self(offload(bytes.len(), move || parse_json(&bytes)).await?))
    }
}

/// A body within the server's size limit, for a route that parses the text itself.
pub(super) struct TextBody(pub(super) String);

impl FromRequest<Arc<Api>> for TextBody {
    type Rejection = Failure;

    async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self, Failure> {
        let text = String::from_utf8(read_body(request, api.max_body).await?);
        let text = text.map_err(|_| Error::Invalid("the body must be JSON, in UTF-8".into()))?;
        Ok(Self(text.strip_prefix('\u{feff}').map(str::to_owned).unwrap_or(text)))
    }
}

pub(in crate::server) async fn read_body(request: Request, limit: usize) -> Result<Vec<u8>> {
    let stated = request.headers().get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
    let (mut body, mut bytes) = (request.into_body(), Vec::new());
    while stated.unwrap_or(0).max(bytes.len()) <= limit {
        let Some(frame) = body.frame().await.transpose().map_err(|error| body_error(error, "HTTP"))? else {
            return Ok(bytes);
        };
        bytes.extend(frame.data_ref().map_or(&[][..], |data| data));
    }
    fail!(Code::TooLarge, "the body is past the limit of {limit} bytes; send it in parts, or raise --max-body")
}

pub(in crate::server) fn parse_json<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    if !body.trim_ascii_start().starts_with(b"{") {
        return Err(Error::Invalid("the body must be a JSON object, in UTF-8".into()));
    }
    serde_json::from_slice(body).map_err(|error| {
        // The message may quote the body.
        let message: String = error.to_string().chars().take(500).collect();
        Error::Invalid(format!("the body is not as this route needs: {}", printable(message.as_ref())))
    })
}
