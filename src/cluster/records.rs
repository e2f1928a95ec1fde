//! What etcd holds, as JSON under these keys.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::quantize::Space;

/// All that nodes watch: `INDEXES`, `NODES` and `LEADER`.
pub(super) const VIEW: &str = "view/";
/// Then an index's name: its [`State`].
pub(super) const INDEXES: &str = "view/indexes/";
/// Then a node's name: its [`Node`], for as long as its lease.
pub(super) const NODES: &str = "view/nodes/";
/// The [`Leader`], for as long as its lease.
pub(super) const LEADER: &str = "view/leader";
/// Then a unique id: the Unix time from which that index's objects may be removed.
pub(super) const DOOMED: &str = "doomed/";

/// The key of an [`Entry`]. Keys sort as their sequence numbers do.
pub(super) fn entry_key(uid: &str, sequence: u64) -> String {
    format!("log/{uid}/{sequence:020}")
}

/// The key that says a write was applied, and how many rows it deleted. It lasts for some minutes.
pub(super) fn done_key(uid: &str, write_id: &str) -> String {
    format!("done/{uid}/{write_id}")
}

/// A place in an index's log: how many writes came before, and the rows and bytes that they had.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Position {
    pub(super) sequence: u64,
    pub(super) rows: u64,
    pub(super) bytes: u64,
}

/// One write.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Entry {
    pub(super) sequence: u64,
    /// Its name among the index's batches.
    pub(super) batch: String,
}

/// A snapshot in the store.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Generation {
    pub(super) number: u64,
    /// Its name among the index's manifests.
    pub(super) manifest: String,
    /// The writes that it holds.
    pub(super) folded: Position,
}

/// Consecutive segments, and the nodes that are to serve them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Slice {
    pub(super) segments: Range<u32>,
    pub(super) rows: u64,
    pub(super) nodes: Vec<String>,
}

/// A generation, placed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Layout {
    pub(super) generation: Generation,
    pub(super) slices: Vec<Slice>,
    /// The shard nodes that it was planned for.
    pub(super) members: Vec<String>,
}

impl Layout {
    /// What nodes and requests call a slice.
    pub(super) fn name_of(&self, uid: &str, slice: &Slice) -> String {
        format!("{uid}/{}/{}-{}", self.generation.number, slice.segments.start, slice.segments.end)
    }
}

/// An index. It is one key, so that one read gives a version and where to search it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct State {
    /// Tells it from any other that has had its name.
    pub(crate) uid: String,
    pub(super) space: Space,
    pub(super) replicas: usize,
    pub(super) head: Position,
    /// The last few entries.
    pub(super) recent: Vec<Entry>,
    /// The newest generation, which is `current`'s or on its way to be.
    pub(super) latest: Generation,
    /// What searches use.
    pub(super) current: Layout,
    /// What shards are loading, to take its place.
    pub(super) next: Option<Layout>,
    /// A user waits for the writes up to here to be folded in.
    pub(super) compact_to: u64,
}

impl State {
    pub(super) fn layouts(&self) -> impl Iterator<Item = &Layout> {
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Node {
    pub(super) role: Role,
    pub(super) draining: bool,
    /// The slices that it can search, and about how many writes each has.
    pub(super) slices: BTreeMap<String, u64>,
    /// What keeps it from loading or following one.
    pub(super) trouble: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Leader {
    pub(super) node: String,
    /// New at each election. Whatever a leader commits is conditional on it.
    pub(super) term: String,
}
