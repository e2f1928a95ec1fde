//! The keys of a request's body that say how its answer is delivered. Their doc comments are in the OpenAPI document.

use std::time::Duration;

use serde::Deserialize;
use utoipa::ToSchema;

use crate::request::Deadline;

/// The deadline in milliseconds, from when the body has arrived
#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
pub(super) struct TimeoutMs(Option<u32>);

impl TimeoutMs {
    pub(super) fn deadline(self) -> Deadline {
        Deadline::after(self.0.map(|ms| Duration::from_millis(ms.into())))
    }
}

#[derive(Default, ToSchema)]
pub(super) struct Delivery {
    #[schema(required = false)]
    pub(super) timeout_ms: TimeoutMs,
    /// Return integer ids as strings, which JavaScript can hold exactly
    #[schema(required = false)]
    pub(super) string_ids: bool,
}

impl Delivery {
    pub(super) const KEYS: [&str; 2] = ["timeout_ms", "string_ids"];
}
