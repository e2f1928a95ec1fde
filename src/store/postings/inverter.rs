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

pub(super) struct Inverter {
    analyzer: Analyzer,
    /// Terms are numbered in the order in which they first occur.
    numbers: HashMap<Box<[u8]>, u32>,
    /// By term number, the position of the term's last posting.
    last_postings: Vec<usize>,
    /// In order of row, each with its term's number.
    postings: Vec<(u32, Posting)>,
    term_bytes: usize,
}

impl Inverter {
    /// `analyzer` is `None` for a sparse field.
    pub(super) fn new(analyzer: Option<Analyzer>) -> Self {
        let analyzer = analyzer.unwrap_or_else(Analyzer::plain);
        Self { analyzer, numbers: HashMap::default(), last_postings: Vec::new(), postings: Vec::new(), term_bytes: 0 }
    }

    /// Adds the document of a row that is after all rows so far, and returns its length.
    pub(super) fn push(&mut self, row: u32, document: &Document) -> StoredLength {
        let (first, mut length) = (self.postings.len(), 0);
        document.for_each_term(self.analyzer, |term, value| {
            length += 1;
            let number = match self.numbers.get(term) {
                Some(&number) => {
                    let last = &mut self.last_postings[number as usize];
                    if *last >= first {
                        self.postings[*last].1.value += value;
                        return;
                    }
                    *last = self.postings.len();
                    number
                }
                None => {
                    let number = self.last_postings.len() as u32;
                    self.numbers.insert(term.into(), number);
                    self.last_postings.push(self.postings.len());
                    self.term_bytes += term.len() + TERM_OVERHEAD_BYTES;
                    number
                }
            };
            self.postings.push((number, Posting { row, value }));
        });
        StoredLength::new(length)
    }

    /// About the most memory that is in use until [`Self::finish`] returns.
    pub(super) fn memory_bytes(&self) -> usize {
        self.term_bytes + POSTING_BYTES * self.postings.len()
    }

    /// Calls `visit` with each term and its postings, in order of term.
    pub(super) fn finish(self, mut visit: impl FnMut(&[u8], &[Posting])) {
        let numbered = self.postings.iter().map(|&(number, posting)| (number as usize, posting));
        let lists = Ragged::group_by_row(self.numbers.len(), numbered);
        drop(self.postings);
        let mut terms = Vec::from_iter(self.numbers);
        terms.sort_unstable();
        terms.iter().for_each(|(term, number)| visit(term, lists.row(*number as usize)));
    }
}
