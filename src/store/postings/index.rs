//! An inverted index over some rows, in a file or in memory: a term dictionary, posting lists and document lengths.

use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize};

use super::bm25::{Bm25, mean_length, norm_of};
use super::list::{Posting, PostingList, WINDOW_ROWS, encode_list};

/// With more rows for each posting than this, a list's column would be larger than its postings, and little quicker.
const MAX_ROWS_PER_COLUMN_POSTING: usize = 8;

/// A term's entry in the dictionary, which is in order of term.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub(super) struct Entry {
    /// The term's first eight bytes as a big-endian number, so that a binary search seldom reads the terms themselves.
    prefix: u64,
    /// Where the lists hold the term's length in a byte, the term, and its posting list.
    offset: u64,
}

fn prefix_of(term: &[u8]) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|at| *term.get(at).unwrap_or(&0)))
}

/// The number of rows that have a document, and the sum of their lengths in terms.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Totals {
    pub(super) documents: u64,
    pub(super) length: u64,
}

impl Totals {
    pub(super) fn mean_length(self) -> f32 {
        mean_length(self.length, self.documents)
    }
}

/// The length of a row's document plus 1, or 0 if the row has none.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C, packed)]
pub(super) struct StoredLength(u32);

impl StoredLength {
    pub(super) fn new(length: u32) -> Self {
        Self(length.saturating_add(1))
    }

    pub(super) fn get(self) -> Option<u32> {
        self.0.checked_sub(1)
    }
}

#[derive(Clone, Copy)]
pub(super) struct InvertedIndex<'a> {
    pub(super) dictionary: &'a [Entry],
    pub(super) lists: &'a [u8],
    pub(super) lengths: &'a [StoredLength],
    /// Each row's BM25 norm. A sparse field has none.
    pub(super) norms: &'a [u8],
    pub(super) totals: Totals,
}

impl<'a> InvertedIndex<'a> {
    /// The length of the document at `row`, if there is one.
    pub(super) fn length(&self, row: u32) -> Option<u32> {
        self.lengths.get(row as usize)?.get()
    }

    /// The position of `term` in the dictionary, and its list.
    pub(super) fn find(&self, term: &[u8]) -> Option<(usize, PostingList<'a>)> {
        let term_and_list = |entry: &Entry| {
            let (&len, rest) = self.lists.get(entry.offset as usize..)?.split_first()?;
            rest.split_at_checked(len.into())
        };
        let prefix = prefix_of(term);
        let compare = |entry: &Entry| {
            { entry.prefix }.cmp(&prefix).then_with(|| term_and_list(entry).unwrap_or_default().0.cmp(term))
        };
        let number = self.dictionary.binary_search_by(compare).ok()?;
        Some((number, PostingList::decode(term_and_list(&self.dictionary[number])?.1)?))
    }
}

/// Encodes the lists of an index whose document lengths are known.
pub(super) struct IndexEncoder {
    pub(super) norms: Vec<u8>,
    pub(super) totals: Totals,
    bm25: Option<Bm25>,
    /// A list with at least this many postings gets a column.
    column_postings: usize,
    encoded_bytes: u64,
}

impl IndexEncoder {
    pub(super) fn new(lengths: &[StoredLength], is_text: bool) -> Self {
        let present = lengths.iter().filter_map(|length| length.get());
        let totals = Totals { documents: present.clone().count() as u64, length: present.map(u64::from).sum() };
        let norms = lengths.iter().filter(|_| is_text).map(|length| norm_of(length.get().unwrap_or(0))).collect();
        let column_postings =
            if is_text { usize::MAX } else { lengths.len().max(WINDOW_ROWS) / MAX_ROWS_PER_COLUMN_POSTING };
        Self {
            norms,
            totals,
            column_postings,
            bm25: is_text.then(|| Bm25::new(totals.mean_length())),
            encoded_bytes: 0,
        }
    }

    /// Appends the next term and its list to `lists`, and returns its entry for the dictionary.
    pub(super) fn encode(&mut self, term: &[u8], postings: &[Posting], lists: &mut Vec<u8>) -> Entry {
        let (entry, start) = (Entry { prefix: prefix_of(term), offset: self.encoded_bytes }, lists.len());
        lists.push(term.len() as u8);
        lists.extend(term);
        let impact = |Posting { row, value }| {
            self.bm25.as_ref().map_or(value, |bm25| bm25.saturation(value, &self.norms, row as usize))
        };
        encode_list(postings, postings.len() >= self.column_postings, impact, lists);
        self.encoded_bytes += (lists.len() - start) as u64;
        entry
    }
}
