//! The k nearest hits, in order of distance and then id.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use crate::store::RowAddress;

/// A vector and its exact distance from a query.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Hit {
    pub(crate) distance: f32,
    /// The score of the nearest list in which the query met it, or NaN if that is unknown.
    pub(crate) list_score: f32,
    pub(crate) id: u64,
    pub(crate) address: RowAddress,
}

impl Hit {
    /// A hit without a list score or a row address. One from a remote shard has no address in this process.
    pub(crate) fn new(id: u64, distance: f32) -> Self {
        Self { distance, list_score: f32::NAN, id, address: RowAddress::default() }
    }
}

impl Ord for Hit {
    fn cmp(&self, other: &Self) -> Ordering {
        self.distance.total_cmp(&other.distance).then(self.id.cmp(&other.id))
    }
}

impl PartialOrd for Hit {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Hit {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Hit {}

/// The best hits so far, in a max-heap, so that the worst is on top.
#[derive(Default)]
pub(super) struct TopK(BinaryHeap<Hit>);

impl TopK {
    /// Keeps `hit` if it is among the best `k`. Once there are `k`, returns the distance of the worst.
    #[inline]
    pub(super) fn offer(&mut self, hit: Hit, k: usize) -> Option<f32> {
        if self.0.len() < k {
            // Allocate up to 128 hits at once. A larger heap grows only as hits arrive.
            self.0.reserve(k.min(128) - self.0.len().min(k.min(128)));
            self.0.push(hit);
        } else if let Some(mut worst) = self.0.peek_mut().filter(|worst| hit < **worst) {
            *worst = hit;
        }
        self.0.peek().filter(|_| self.0.len() >= k).map(|worst| worst.distance)
    }

    /// The hits, in no particular order.
    pub(super) fn hits(&self) -> &[Hit] {
        self.0.as_slice()
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        self.0.capacity() * size_of::<Hit>()
    }

    pub(super) fn clear(&mut self) {
        self.0.clear();
    }
}

/// Truncates `hits` to the best `k`, and sorts them.
pub(crate) fn keep_best(hits: &mut Vec<Hit>, k: usize) {
    if hits.len() > k {
        hits.select_nth_unstable(k);
        hits.truncate(k);
    }
    hits.sort_unstable();
}

/// As [`keep_best`], but of several hits with one id, only the first is kept. They have the same distance, unless they
/// `may_differ` because they come from different versions of the index.
pub(crate) fn keep_best_distinct(hits: &mut Vec<Hit>, k: usize, may_differ: bool) {
    if may_differ {
        hits.sort_by_key(|hit| hit.id);
        hits.dedup_by_key(|hit| hit.id);
    }
    // The stable sort finds the sorted runs and merges them.
    hits.sort();
    hits.dedup_by_key(|hit| hit.id);
    hits.truncate(k);
}
