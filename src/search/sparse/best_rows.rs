//! Collects the k rows with the highest scores.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

use crate::store::RowAddress;

/// Bounds the memory of a search in which many rows tie.
const MAX_PENDING_ROWS: usize = 4096;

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

/// A row's id costs a cache miss, so ids are looked up late, for the rows that then still reach the threshold.
pub(super) struct BestRows<'a> {
    k: usize,
    /// The k highest scores so far as [`sort_key`]s, with the lowest on top.
    scores: BinaryHeap<Reverse<i32>>,
    threshold: f32,
    /// The rows that were offered since ids were last looked up.
    pending: Vec<(f32, RowAddress)>,
    /// The k best of the earlier rows.
    rows: Vec<ScoredRow>,
    is_live: &'a dyn Fn(RowAddress) -> bool,
    id_of: &'a dyn Fn(RowAddress) -> u64,
}

/// Maps the bits of a float to an integer that sorts as the float does. It is its own inverse.
fn sort_key(bits: i32) -> i32 {
    bits ^ (bits >> 31 & i32::MAX)
}

impl<'a> BestRows<'a> {
    pub(super) fn new(k: usize, is_live: &'a dyn Fn(RowAddress) -> bool, id_of: &'a dyn Fn(RowAddress) -> u64) -> Self {
        let (scores, pending, rows) = Default::default();
        Self { k, scores, threshold: f32::NEG_INFINITY, pending, rows, is_live, id_of }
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
        let key = sort_key(score.to_bits() as i32);
        if self.scores.len() < self.k {
            self.scores.push(Reverse(key));
        } else if let Some(mut lowest) = self.scores.peek_mut().filter(|lowest| key > lowest.0) {
            lowest.0 = key;
        }
        if let Some(lowest) = self.scores.peek().filter(|_| self.scores.len() == self.k) {
            self.threshold = f32::from_bits(sort_key(lowest.0) as u32);
        }
        self.pending.push((score, address));
        if self.pending.len() > MAX_PENDING_ROWS.max(self.k) {
            self.select();
        }
    }

    fn select(&mut self) {
        let reaching = self.pending.drain(..).filter(|&(score, _)| score >= self.threshold);
        self.rows.extend(reaching.map(|(score, address)| ScoredRow { score, id: (self.id_of)(address), address }));
        if self.rows.len() > self.k {
            self.rows.select_nth_unstable(self.k);
            self.rows.truncate(self.k);
        }
    }

    pub(super) fn into_sorted(mut self) -> Vec<ScoredRow> {
        self.select();
        self.rows.sort_unstable();
        self.rows
    }
}
