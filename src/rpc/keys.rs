//! API keys: how a client sends one as a bearer token, and how a server checks it in constant time.

use std::str::FromStr;

use http::HeaderMap;
use ring::digest::{SHA256, digest};
use subtle::{Choice, ConstantTimeEq};
use tonic::metadata::AsciiMetadataValue;

use crate::error::{Code, Error, Result, refuse};

/// An API key, or etcd's password. It implements neither `Debug` nor `Display`, so it cannot be logged by accident.
#[derive(Clone, serde::Deserialize)]
#[serde(transparent)]
pub(crate) struct Key(String);

impl FromStr for Key {
    type Err = std::convert::Infallible;

    /// Never fails, because clap's error message would show the secret. [`Key::reveal`] validates the key instead.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(Self(text.trim().to_owned()))
    }
}

impl Key {
    /// The secret text. Fails unless it is one or more printable ASCII characters with no spaces.
    pub(crate) fn reveal(&self) -> Result<&str> {
        if self.0.is_empty() || !self.0.bytes().all(|byte| byte.is_ascii_graphic()) {
            refuse!("a key must be one or more ASCII letters, digits or signs, with no spaces");
        }
        Ok(&self.0)
    }

    /// The value of an `authorization` header.
    pub(crate) fn as_header(&self) -> Result<AsciiMetadataValue> {
        let mut header: AsciiMetadataValue = format!("Bearer {}", self.reveal()?).parse().expect("a key is ASCII");
        header.set_sensitive(true);
        Ok(header)
    }
}

/// The level of access that a request needs, from lowest to highest.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Access {
    /// Needs no key: health checks, the OpenAPI document, gRPC reflection and the web console's files.
    Public,
    Read,
    Write,
}

/// The keys that a server accepts. They are kept as SHA-256 digests, so that the time of a comparison does not reveal
/// even their lengths.
pub(crate) struct Keys {
    write: Vec<ring::digest::Digest>,
    read: Vec<ring::digest::Digest>,
}

impl Keys {
    pub(crate) fn new(write: &[Key], read: &[Key]) -> Result<Self> {
        let digests =
            |keys: &[Key]| keys.iter().map(|key| Ok(digest(&SHA256, key.reveal()?.as_bytes()))).collect::<Result<_>>();
        Ok(Self { write: digests(write)?, read: digests(read)? })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.write.is_empty() && self.read.is_empty()
    }

    /// Refuses a request unless the key in its `headers` grants the access that is `needed`. A server with no keys
    /// accepts every request that has no `Origin` header.
    pub(crate) fn check(&self, headers: &HeaderMap, needed: Access) -> Result<()> {
        let refused = |code, message: &str| Err(Error::Service { code, message: message.to_owned() });
        if needed == Access::Public {
            return Ok(());
        } else if self.is_empty() {
            // Browsers add `Origin` to cross-site writes. Without this check, any web page could write to a server on
            // its visitor's own machine.
            let from_page = headers.contains_key(http::header::ORIGIN);
            return if from_page {
                refused(Code::PermissionDenied, "requests from web pages need a server with keys")
            } else {
                Ok(())
            };
        }
        let header = headers.get(http::header::AUTHORIZATION).map_or(&[][..], |value| value.as_bytes());
        let Some((_, key)) = header.split_at_checked(7).filter(|parts| parts.0.eq_ignore_ascii_case(b"bearer ")) else {
            return refused(Code::Unauthenticated, "this server needs a key; send it as `authorization: Bearer KEY`");
        };
        let presented = digest(&SHA256, key.trim_ascii());
        let is_among = |keys: &[ring::digest::Digest]| {
            bool::from(keys.iter().fold(Choice::from(0), |found, key| found | key.as_ref().ct_eq(presented.as_ref())))
        };
        match (is_among(&self.write), is_among(&self.read)) {
            (false, false) => refused(Code::Unauthenticated, "the key is not one of this server's"),
            (false, true) if needed == Access::Write => refused(Code::PermissionDenied, "the key is read-only"),
            _ => Ok(()),
        }
    }
}
