//! The deleted documents of an immutable inverted index, and their exact share of its statistics.
//!
//! A delete only sets a bit and extends a log. A query that needs a term's live document frequency counts the deleted
//! rows in the term's list. The count is cached with the length of the log, so later queries look only at later deletes.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use foldhash::HashMap;

use super::index::InvertedIndex;
use super::list::PostingList;
use crate::monitor::locked;
use crate::store::delta::RadixArray;

/// About how many postings can be tested against the bitmap in the time of one binary search for a row. A list that is no
/// longer than this is not worth caching either.
const POSTINGS_PER_SEARCH: usize = 16;

#[derive(Clone, Copy)]
struct Deletion {
    row: u32,
    /// Unique in the process. Two logs that have the same serial number at one position are equal up to there.
    serial: u64,
}

/// What is summed over the deleted rows.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Quantity {
    Length,
    /// The postings of the term at this position in the dictionary.
    Postings(usize),
}

/// A sum over the first `deletions` of a log, the last of which has the number `serial`.
#[derive(Clone, Copy, Default)]
struct PartialSum {
    deletions: usize,
    serial: u64,
    sum: u64,
}

#[derive(Clone, Default)]
pub(super) struct Deletions {
    bitmap: RadixArray<u64>,
    log: imbl::Vector<Deletion>,
    /// Shared by all clones, whose logs may have diverged.
    cache: Arc<Mutex<HashMap<Quantity, PartialSum>>>,
}

impl Deletions {
    pub(super) fn len(&self) -> usize {
        self.log.len()
    }

    #[inline]
    pub(super) fn contains(&self, row: u32) -> bool {
        self.bitmap.get(row as usize / 64).is_some_and(|word| word >> (row % 64) & 1 == 1)
    }

    /// Deletes a row that has a live document.
    pub(super) fn insert(&mut self, row: u32) {
        static NEXT_SERIAL: AtomicU64 = AtomicU64::new(0);
        *self.bitmap.get_mut(row as usize / 64) |= 1 << (row % 64);
        self.log.push_back(Deletion { row, serial: NEXT_SERIAL.fetch_add(1, Ordering::Relaxed) });
    }

    /// The total length of the deleted documents.
    pub(super) fn length_in(&self, index: &InvertedIndex) -> u64 {
        let length = |row| u64::from(index.length(row).unwrap_or(0));
        self.cached(Quantity::Length, |known| known.sum + self.rows_after(known).map(length).sum::<u64>())
    }

    /// How many postings of `list` are deleted. `term` is the list's position in the dictionary.
    pub(super) fn postings_in(&self, term: usize, list: PostingList) -> u64 {
        let scan = || list.rows().filter(|&row| self.contains(row)).count() as u64;
        if list.len() <= POSTINGS_PER_SEARCH {
            return scan();
        }
        self.cached(Quantity::Postings(term), |known| {
            if (self.len() - known.deletions) * POSTINGS_PER_SEARCH > list.len() {
                scan()
            } else {
                known.sum + self.rows_after(known).filter(|&row| list.find(row).is_some()).count() as u64
            }
        })
    }

    fn rows_after(&self, known: PartialSum) -> impl Iterator<Item = u32> {
        self.log.focus().narrow(known.deletions..).into_iter().map(|deletion| deletion.row)
    }

    /// The sum of `quantity` over the whole log. `complete` computes it, given the sum over a shorter part of the log.
    fn cached(&self, quantity: Quantity, complete: impl FnOnce(PartialSum) -> u64) -> u64 {
        let Some(last) = self.log.last() else { return 0 };
        let is_prefix =
            |known: &PartialSum| self.log.get(known.deletions - 1).is_some_and(|at| at.serial == known.serial);
        let known = locked(&self.cache).get(&quantity).copied();
        let known = known.filter(is_prefix).unwrap_or_default();
        if known.deletions == self.len() {
            return known.sum;
        }
        let sum = complete(known);
        locked(&self.cache).insert(quantity, PartialSum { deletions: self.len(), serial: last.serial, sum });
        sum
    }
}
