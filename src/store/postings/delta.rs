//! The documents that were written since the snapshot.
//!
//! Consecutive writes form *runs*, whose lengths are the binary digits of the number of writes, up to a limit. A run is
//! inverted when a query first needs it, so a write does not analyze its text. Versions share their runs.

use std::sync::{Arc, OnceLock};

use rayon::prelude::*;

use super::deletions::Deletions;
use super::document::Document;
use super::index::{Entry, IndexEncoder, InvertedIndex, StoredLength, Totals};
use super::inverter::Inverter;
use super::part::{Addresses, Part};
use crate::store::segment::RowAddress;
use crate::text::Analyzer;

/// Runs of this many writes are not merged further. That bounds how much one write can leave for a query to invert.
const MAX_RUN_WRITES: usize = 4096;

struct MemoryIndex {
    dictionary: Vec<Entry>,
    lists: Vec<u8>,
    lengths: Vec<StoredLength>,
    norms: Vec<u8>,
    totals: Totals,
}

impl MemoryIndex {
    fn new(documents: &[Arc<Document>], analyzer: Option<Analyzer>) -> Self {
        let mut inverter = Inverter::new(analyzer);
        let lengths: Vec<_> = (0..).zip(documents).map(|(row, document)| inverter.push(row, document)).collect();
        let mut encoder = IndexEncoder::new(&lengths, analyzer.is_some());
        let (mut dictionary, mut lists) = (Vec::new(), Vec::new());
        inverter.finish(|term, postings| dictionary.push(encoder.encode(term, postings, &mut lists)));
        lists.shrink_to_fit();
        Self { dictionary, lists, lengths, norms: encoder.norms, totals: encoder.totals }
    }
}

/// The documents of a run that were live when the run was formed, in order of address.
struct RunContents {
    addresses: Vec<RowAddress>,
    documents: Vec<Arc<Document>>,
    index: OnceLock<MemoryIndex>,
}

#[derive(Clone)]
struct Run {
    first_write: usize,
    contents: Arc<RunContents>,
    deletions: Deletions,
}

impl Run {
    fn part(&self, analyzer: Option<Analyzer>) -> Part<'_> {
        let RunContents { addresses, documents, index } = &*self.contents;
        let MemoryIndex { dictionary, lists, lengths, norms, totals } =
            index.get_or_init(|| MemoryIndex::new(documents, analyzer));
        let index = InvertedIndex { dictionary, lists, lengths, norms, totals: *totals };
        Part { index, deletions: &self.deletions, addresses: Addresses::Listed(addresses) }
    }
}

#[derive(Clone)]
pub(super) struct PostingDelta {
    /// `None` for a sparse field.
    analyzer: Option<Analyzer>,
    writes: usize,
    runs: imbl::Vector<Run>,
    /// For each row with a live document here, the number of the write that gave it.
    live: imbl::HashMap<RowAddress, usize>,
}

impl PostingDelta {
    pub(super) fn new(analyzer: Option<Analyzer>) -> Self {
        Self { analyzer, writes: 0, runs: imbl::Vector::new(), live: imbl::HashMap::new() }
    }

    /// Adds the document of a row that has no live one here.
    pub(super) fn push(&mut self, address: RowAddress, document: Document) {
        self.live.insert(address, self.writes);
        self.writes += 1;
        let first_write = self.writes - MAX_RUN_WRITES.min(1 << self.writes.trailing_zeros());
        let mut merged = vec![(address, Arc::new(document))];
        while self.runs.last().is_some_and(|run| run.first_write >= first_write)
            && let Some(Run { contents, deletions, .. }) = self.runs.pop_back()
        {
            let rows = (0..).zip(contents.addresses.iter().zip(&contents.documents));
            let live = rows.filter(|(row, _)| !deletions.contains(*row));
            merged.extend(live.map(|(_, (address, document))| (*address, document.clone())));
        }
        merged.sort_by_key(|(address, _)| *address);
        let (addresses, documents) = merged.into_iter().unzip();
        let contents = Arc::new(RunContents { addresses, documents, index: OnceLock::new() });
        self.runs.push_back(Run { first_write, contents, deletions: Deletions::default() });
    }

    /// Deletes a row's document. Returns false if it has no live one here.
    pub(super) fn remove(&mut self, address: RowAddress) -> bool {
        let Some((run, row)) = self.locate(address) else { return false };
        self.runs[run].deletions.insert(row);
        self.live.remove(&address);
        true
    }

    /// The number of the run that holds a row's live document, and the row within that run.
    pub(super) fn locate(&self, address: RowAddress) -> Option<(usize, u32)> {
        let write = self.live.get(&address)?;
        let run = self.runs.binary_search_by(|run| run.first_write.cmp(write)).unwrap_or_else(|next| next - 1);
        Some((run, self.runs[run].contents.addresses.binary_search(&address).ok()? as u32))
    }

    pub(super) fn get(&self, address: RowAddress) -> Option<&Document> {
        self.locate(address).map(|(run, row)| &*self.runs[run].contents.documents[row as usize])
    }

    /// The rows that have a live document here, in no particular order.
    pub(super) fn addresses(&self) -> impl Iterator<Item = RowAddress> {
        self.live.keys().copied()
    }

    pub(super) fn part(&self, run: usize) -> Part<'_> {
        self.runs[run].part(self.analyzer)
    }

    /// All runs. If the caller is on a rayon pool, that pool inverts those that are new.
    pub(super) fn parts(&self) -> impl Iterator<Item = Part<'_>> {
        if rayon::current_thread_index().is_some() {
            let is_large_and_new =
                |run: &&Run| run.contents.documents.len() > MAX_RUN_WRITES / 4 && run.contents.index.get().is_none();
            let pending: Vec<_> = self.runs.iter().filter(is_large_and_new).collect();
            pending.into_par_iter().for_each(|run| _ = run.part(self.analyzer));
        }
        self.runs.iter().map(|run| run.part(self.analyzer))
    }
}
