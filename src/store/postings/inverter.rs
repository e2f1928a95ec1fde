//! Turns documents into posting lists in memory.

use foldhash::HashMap;

use super::document::Document;
use super::index::StoredLength;
use super::list::Posting;
use crate::ragged::Ragged;
use crate::text::Analyzer;

/// About how many bytes a distinct term takes in the hash table and while terms are sorted, apart from its text.
const TERM_OVERHEAD_BYTES: usize = 128;
/// The most bytes that a posting takes: 12 in a vector that may be half empty, and 8 more once it is grouped by term.
const POSTING_BYTES: usize = 32;

/// Numbers terms in the order in which they first occur.
#[derive(Default)]
struct TermNumbers {
    /// Terms of up to seven bytes are packed into their keys, after a 1 bit, so a lookup follows no pointer.
    short: HashMap<u64, u32>,
    long: HashMap<Box<[u8]>, u32>,
    /// By number.
    terms: Ragged<u8>,
    memory_bytes: usize,
}

impl TermNumbers {
    fn number_of(&mut self, term: &[u8]) -> u32 {
        let next = self.terms.len() as u32;
        let number = if term.len() < size_of::<u64>() {
            *self.short.entry(term.iter().fold(1, |key, &byte| key << 8 | u64::from(byte))).or_insert(next)
        } else {
            self.long.get(term).copied().unwrap_or_else(|| *self.long.entry(term.into()).or_insert(next))
        };
        if number == next {
            self.terms.push(term.iter().copied());
            self.memory_bytes += 3 * term.len() + TERM_OVERHEAD_BYTES;
        }
        number
    }
}

pub(super) struct Inverter {
    analyzer: Analyzer,
    numbers: TermNumbers,
    /// By term number, the position of the term's last posting.
    last_postings: Vec<usize>,
    /// In order of row, each with its term's number.
    postings: Vec<(u32, Posting)>,
}

impl Inverter {
    /// `analyzer` is `None` for a sparse field.
    pub(super) fn new(analyzer: Option<Analyzer>) -> Self {
        let (numbers, last_postings, postings) = Default::default();
        Self { analyzer: analyzer.unwrap_or_else(Analyzer::plain), numbers, last_postings, postings }
    }

    /// Adds the document of a row that is after all rows so far, and returns its length.
    pub(super) fn push(&mut self, row: u32, document: &Document) -> StoredLength {
        let (first, mut length) = (self.postings.len(), 0);
        document.for_each_term(self.analyzer, |term, value| {
            length += 1;
            let number = self.numbers.number_of(term);
            match self.last_postings.get_mut(number as usize) {
                Some(last) if *last >= first => return self.postings[*last].1.value += value,
                Some(last) => *last = self.postings.len(),
                None => self.last_postings.push(self.postings.len()),
            }
            self.postings.push((number, Posting { row, value }));
        });
        StoredLength::new(length)
    }

    /// About the most memory that is in use until [`Self::finish`] returns.
    pub(super) fn memory_bytes(&self) -> usize {
        self.numbers.memory_bytes + POSTING_BYTES * self.postings.len()
    }

    /// Calls `visit` with each term and its postings, in order of term.
    pub(super) fn finish(self, mut visit: impl FnMut(&[u8], &[Posting])) {
        let numbered = self.postings.iter().map(|&(number, posting)| (number as usize, posting));
        let lists = Ragged::group_by_row(self.last_postings.len(), numbered);
        drop(self.postings);
        let mut sorted: Vec<_> = self.numbers.terms.rows().zip(lists.rows()).collect();
        sorted.sort_unstable_by_key(|&(term, _)| term);
        sorted.into_iter().for_each(|(term, postings)| visit(term, postings));
    }
}
