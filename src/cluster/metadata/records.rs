//! The cluster's schema in etcd: the keys, which follow the prefix `/CLUSTER/`, and their JSON values.
//!
//! An index is a [`Generation`] (an immutable snapshot in the object store) and a log of the writes since, with one
//! [`Entry`] for each. A [`Layout`] says which shard nodes serve each [`Slice`] of a generation. Keys and objects refer
//! to an index by its uid, a random id that is never reused, since its name can be.
//!
//! These types are also stored in the journal, the copy in the object store from which `cluster recover` refills etcd.
//! Their serialized names must not change.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::quantize::Space;

/// The prefix that every node watches and caches. It covers [`INDEXES`], [`NODES`], [`LEADER`] and [`EPOCH`].
pub(crate) const VIEW: &str = "view/";
/// `view/indexes/NAME` holds an index's [`State`].
pub(crate) const INDEXES: &str = "view/indexes/";
/// `view/nodes/NAME` holds a [`Node`], under that node's lease.
pub(crate) const NODES: &str = "view/nodes/";
/// Holds the [`Leader`], under the elected node's lease.
pub(crate) const LEADER: &str = "view/leader";
/// Holds a random id that each `cluster recover` writes last. A node that sees a new one discards all that it has
/// cached.
pub(crate) const EPOCH: &str = "view/epoch";
/// `dropped/NAME` holds the uid of the last index of that name to be dropped.
pub(crate) const DROPPED: &str = "dropped/";
/// `uploading/UID` exists while a new index is uploaded. It tells a [`PENDING_GC`] key of an unfinished upload from
/// that of a dropped index.
pub(crate) const UPLOADING: &str = "uploading/";
/// `doomed/UID` holds the Unix time from which garbage collection may remove all objects of that uid.
pub(crate) const PENDING_GC: &str = "doomed/";

/// The key of a log [`Entry`]. The number is padded, so that keys sort by sequence number.
pub(crate) fn entry_key(uid: &str, sequence: u64) -> String {
    format!("log/{uid}/{sequence:020}")
}

/// The key that records that a write was applied, so that a retry is not applied again. Its value is the number of rows
/// that the write deleted. It expires with its [lease](super::write_ids).
pub(crate) fn applied_write_key(uid: &str, write_id: &str) -> String {
    format!("done/{uid}/{write_id}")
}

/// A position in an index's log: the number of writes so far, and their total rows and bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Position {
    pub(crate) sequence: u64,
    pub(crate) rows: u64,
    pub(crate) bytes: u64,
}

/// One write in an index's log. Sequence numbers start at 1 and have no gaps.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(crate) sequence: u64,
    /// The name of the object under `UID/batches/` that holds the write's data.
    pub(crate) batch: String,
    /// The write id, if the client gave one, and the number of rows deleted. Recovery restores the
    /// [`applied_write_key`] from them.
    #[serde(rename = "receipt", default, skip_serializing_if = "Option::is_none")]
    pub(crate) applied_write: Option<(String, u64)>,
}

impl Entry {
    pub(crate) fn has_write_id(&self, id: &str) -> bool {
        self.applied_write.as_ref().is_some_and(|(write_id, _)| write_id == id)
    }
}

/// An immutable snapshot of an index in the object store. Each compaction makes one with a higher number.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Generation {
    pub(crate) number: u64,
    /// The name of the object under `UID/manifests/` that holds the snapshot metadata.
    pub(crate) manifest: String,
    /// The snapshot includes the log's writes up to this position.
    #[serde(rename = "folded")]
    pub(crate) merged: Position,
}

/// The unit of sharding: a range of a generation's segments, and the shard nodes that are assigned a replica of it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Slice {
    pub(crate) segments: Range<u32>,
    pub(crate) rows: u64,
    pub(crate) nodes: Vec<String>,
}

/// A generation, divided into slices that are assigned to shard nodes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Layout {
    pub(crate) generation: Generation,
    pub(crate) slices: Vec<Slice>,
    /// The shard nodes that were available when it was planned. The compactor plans again when that set changes.
    pub(crate) members: Vec<String>,
}

/// The state of an index. It is a single key, so one read gives both the version to search and the nodes that serve it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct State {
    /// Distinguishes the index from any other that has had its name.
    pub(crate) uid: String,
    pub(crate) space: Space,
    pub(crate) replicas: usize,
    /// The end of the log.
    pub(crate) head: Position,
    /// The last few log entries, so that a replica which is slightly behind need not read the log.
    pub(crate) recent: Vec<Entry>,
    /// The newest generation. It is newer than that of `current` until the shards have loaded it.
    pub(crate) latest: Generation,
    /// The layout that searches use.
    pub(crate) current: Layout,
    /// The layout that shards are loading, which will replace `current`.
    pub(crate) next: Option<Layout>,
    /// A client has asked for the writes up to this sequence number to be merged into a generation.
    pub(crate) compact_to: u64,
    /// The journal is known to have every write up to this sequence number. It may have later ones.
    #[serde(default)]
    pub(crate) journaled: u64,
    /// How many times `cluster recover` has written this state.
    #[serde(default)]
    pub(crate) recoveries: u64,
    /// How far the recall audit has widened searches, if it has.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) correction: Option<f32>,
}

impl State {
    pub(crate) fn recall_correction(&self) -> f32 {
        self.correction.unwrap_or(1.0).max(1.0)
    }

    /// Identifies this index between two recoveries. A recovery may lose writes that were never acknowledged and give
    /// their sequence numbers to others, so nothing that a node holds in memory may be used under another incarnation.
    pub(crate) fn incarnation(&self) -> String {
        if self.recoveries == 0 { self.uid.clone() } else { format!("{}.{}", self.uid, self.recoveries) }
    }

    /// The name of a slice in node records and requests: `INCARNATION/GENERATION/START-END`, with its range of
    /// segments.
    pub(crate) fn slice_name(&self, layout: &Layout, slice: &Slice) -> String {
        format!("{}/{}/{}-{}", self.incarnation(), layout.generation.number, slice.segments.start, slice.segments.end)
    }

    /// A hash of the uid that breaks ties in placement, so that small indexes land on different nodes.
    pub(crate) fn placement_seed(uid: &str) -> usize {
        crc32c::crc32c(uid.as_bytes()) as usize
    }

    /// The current layout, then the next if there is one.
    pub(crate) fn layouts(&self) -> impl Iterator<Item = &Layout> {
        [&self.current].into_iter().chain(&self.next)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    Shard,
    Coordinator,
    Compactor,
}

/// What a running node publishes about itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Node {
    pub(crate) role: Role,
    /// Whether it is shutting down, and wants its slices moved to other nodes.
    pub(crate) draining: bool,
    /// The slices that it can search, by [name](State::slice_name), each with the last write that it had applied when
    /// it reported.
    pub(crate) slices: BTreeMap<String, u64>,
    /// Why it cannot load a slice or follow a log, or the message about a rollback of etcd. `None` once that has
    /// passed.
    #[serde(rename = "trouble")]
    pub(crate) last_error: Option<String>,
    /// Whether it has found that etcd lost changes, and so waits for `cluster recover`.
    #[serde(default)]
    pub(crate) awaits_recovery: bool,
    /// Whether it is a shard that takes calls only with a key or a certificate.
    #[serde(default)]
    pub(crate) needs_credentials: bool,
}

/// The elected compactor. It is unrelated to etcd's own Raft leader.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Leader {
    pub(crate) node: String,
    /// A fencing token that is new at each election. The leader's changes to an index's state are conditional on it.
    pub(crate) term: String,
}

/// Seconds since 1970, the unit of the [`PENDING_GC`] values.
pub(crate) fn unix_time() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
}
