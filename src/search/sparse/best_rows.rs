//! Collects the k rows with the highest scores.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use crate::store::RowAddress;

/// Rows sort best first: by descending score, and then by ascending id.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct ScoredRow {
    pub(crate) score: f32,
    pub(crate) id: u64,
    pub(crate) address: RowAddress,
}

impl Eq for ScoredRow {}

impl Ord for ScoredRow {
    fn cmp(&self, other: &Self) -> Ordering {
        other.score.total_cmp(&self.score).then(self.id.cmp(&other.id))
    }
}

impl PartialOrd for ScoredRow {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

pub(super) struct BestRows<'a> {
    k: usize,
    /// The worst row is on top.
    heap: BinaryHeap<ScoredRow>,
    threshold: f32,
    is_live: &'a dyn Fn(RowAddress) -> bool,
    id_of: &'a dyn Fn(RowAddress) -> u64,
}

impl<'a> BestRows<'a> {
    pub(super) fn new(k: usize, is_live: &'a dyn Fn(RowAddress) -> bool, id_of: &'a dyn Fn(RowAddress) -> u64) -> Self {
        Self { k, heap: BinaryHeap::new(), threshold: f32::NEG_INFINITY, is_live, id_of }
    }

    /// A row that scores less than this is not among the best. One that scores as much may be, if its id is lower.
    pub(super) fn threshold(&self) -> f32 {
        self.threshold
    }

    /// Considers a row. No row may be offered twice.
    pub(super) fn offer(&mut self, address: RowAddress, score: f32) {
        if !(self.is_live)(address) {
            return;
        }
        let row = ScoredRow { score, id: (self.id_of)(address), address };
        if self.heap.len() < self.k {
            self.heap.push(row);
        } else if let Some(mut worst) = self.heap.peek_mut().filter(|worst| row < **worst) {
            *worst = row;
        }
        if let Some(worst) = self.heap.peek().filter(|_| self.heap.len() == self.k) {
            self.threshold = self.threshold.max(worst.score);
        }
    }

    pub(super) fn into_sorted(self) -> Vec<ScoredRow> {
        self.heap.into_sorted_vec()
    }
}
