//! [`ConnectOptions`]: a client's API key, timeout, retry policy and TLS files, and the schema of an index to create.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::attributes::IndexedAttributes;
use crate::monitor::Interrupt;
use crate::record::{FieldSpec, IdType, RecordSchema};
use crate::rpc::Key;

/// Options for connecting to a server.
#[derive(Clone)]
#[must_use]
pub struct ConnectOptions {
    pub(crate) key: Option<Key>,
    pub(crate) timeout: Duration,
    pub(crate) retry: bool,
    pub(crate) ca: Option<PathBuf>,
    pub(crate) identity: Option<(PathBuf, PathBuf)>,
    pub(crate) interrupt: Option<Interrupt>,
    pub(crate) schema: RecordSchema,
}

impl Default for ConnectOptions {
    fn default() -> Self {
        Self {
            key: None,
            timeout: Duration::from_secs(60),
            retry: true,
            ca: None,
            identity: None,
            interrupt: None,
            schema: RecordSchema::default(),
        }
    }
}

impl ConnectOptions {
    /// The API key.
    pub fn key(self, key: &str) -> Self {
        Self { key: key.parse().ok(), ..self }
    }

    /// The deadline of each request, its retries included. The default is a minute.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Whether to retry while the server is overloaded or unreachable. The default is true.
    pub fn retry(self, retry: bool) -> Self {
        Self { retry, ..self }
    }

    /// A PEM file of the authorities to trust for `https`, in place of the system's.
    pub fn ca(self, file: impl Into<PathBuf>) -> Self {
        Self { ca: Some(file.into()), ..self }
    }

    /// PEM files of a certificate and its key, for a server that asks clients for one.
    pub fn identity(self, certificate: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self { identity: Some((certificate.into(), key.into())), ..self }
    }

    /// The type of the ids of the index that [`Client::create`](crate::Client::create) makes. The default is integers.
    pub fn id_type(mut self, id_type: IdType) -> Self {
        self.schema.id_type = id_type;
        self
    }

    /// Declares a field of the index that [`Client::create`](crate::Client::create) makes.
    pub fn field(mut self, name: impl Into<String>, spec: FieldSpec) -> Self {
        self.schema.fields.insert(name.into(), spec);
        self
    }

    /// Which attributes are indexed in the index that [`Client::create`](crate::Client::create) makes. The default is all.
    pub fn indexed(mut self, indexed: IndexedAttributes) -> Self {
        self.schema.indexed = indexed;
        self
    }

    /// A callback that is polled about 20 times a second on the calling thread during a call. If it returns true, the
    /// call is abandoned.
    pub fn interrupt(self, interrupt: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self { interrupt: Some(Arc::new(interrupt)), ..self }
    }
}
