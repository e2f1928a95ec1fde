//! The etcd leases that make write ids expire.
//!
//! Each applied write leaves a key with its id in etcd, so that a retry is applied only once. The key is attached to a
//! lease from here, and etcd deletes it when the lease expires.

use std::time::{Duration, Instant};

use etcdrs::LeaseId;

use super::etcd::Etcd;
use crate::error::Result;
use crate::runtime::jitter;

/// The minimum time for which a write's id is remembered.
pub(crate) const WRITE_ID_TTL: Duration = Duration::from_secs(900);
/// etcd deletes the keys of all expired leases in one step, which blocks other requests. So a lease has few keys, and
/// leases expire at random times. Both are needed: 200,000 keys in leases of this size that all expire in the same
/// second still stall etcd 3.5.1 for over 300 ms.
const MAX_KEYS_PER_LEASE: usize = 128;

/// Hands out leases so that few keys expire together.
#[derive(Default)]
pub(crate) struct WriteIdLeases {
    /// The lease in use, when it was granted, and how many keys it has.
    current: Option<(LeaseId, Instant, usize)>,
}

impl WriteIdLeases {
    /// A lease for one more key, which lasts for at least [`WRITE_ID_TTL`] from now.
    pub(crate) async fn next(&mut self, etcd: &Etcd) -> Result<LeaseId> {
        let usable =
            self.current.filter(|&(_, granted, keys)| granted.elapsed() < WRITE_ID_TTL && keys < MAX_KEYS_PER_LEASE);
        let (lease, granted, keys) = match usable {
            Some(current) => current,
            // A new Raft leader restarts every lease's timer, so leases of equal length would all expire together.
            None => (etcd.grant(WRITE_ID_TTL.mul_f64(2.0 + jitter())).await?, Instant::now(), 0),
        };
        self.current = Some((lease, granted, keys + 1));
        Ok(lease)
    }

    /// Stops using the current lease. Call it after an error, since etcd may have lost the lease.
    pub(crate) fn discard(&mut self) {
        self.current = None;
    }
}
