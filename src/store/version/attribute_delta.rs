//! The attribute delta: the attributes written since the snapshot, in order of writing, with an inverted index.
//!
//! The index is a few runs of consecutive writes, each at least twice as long as the next. A run is sorted by one
//! attribute when a predicate first asks for that attribute, so writes pay nothing for attributes that are only stored.
//! Versions share their runs.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock};

use crate::attributes::{Attributes, Predicate, TermRange};
use crate::monitor::locked;
use crate::ragged::Ragged;
use crate::store::segment::{MAX_TERM_BYTES, RowAddress};

/// The writes in the shortest run. Fewer than this follow the last run.
const MIN_RUN_WRITES: usize = 32;

/// A replacement of all attributes of one row.
#[derive(Clone)]
pub(super) struct AttributeWrite {
    pub(super) address: RowAddress,
    pub(super) id: u64,
    pub(super) attributes: Attributes,
}

#[derive(Clone, Default)]
pub(super) struct AttributeDelta {
    writes: imbl::Vector<AttributeWrite>,
    runs: Arc<Vec<Arc<WriteRun>>>,
}

struct WriteRun {
    writes: Range<usize>,
    by_name: Mutex<BTreeMap<String, Arc<OnceLock<Postings>>>>,
}

/// The inverted index of one attribute in one run.
struct Postings {
    /// The distinct terms in order, truncated as in an attribute index file, and the rows that have each.
    terms: Ragged<u8>,
    rows: Ragged<RowAddress>,
    is_multi_valued: bool,
}

impl AttributeDelta {
    pub(super) fn len(&self) -> usize {
        self.writes.len()
    }

    pub(super) fn get(&self, number: usize) -> &AttributeWrite {
        &self.writes[number]
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &AttributeWrite> {
        self.writes.iter()
    }

    /// The writes from number `first` on.
    pub(super) fn since(&self, first: usize) -> imbl::Vector<AttributeWrite> {
        self.writes.skip(first)
    }

    pub(super) fn push(&mut self, write: AttributeWrite) {
        self.writes.push_back(write);
        if self.len().is_multiple_of(MIN_RUN_WRITES) {
            // The runs' lengths are the binary digits of the number of writes.
            let writes = self.len() - (1 << self.len().trailing_zeros())..self.len();
            let runs = Arc::make_mut(&mut self.runs);
            runs.retain(|run| run.writes.end <= writes.start);
            runs.push(Arc::new(WriteRun { writes, by_name: Mutex::default() }));
        }
    }

    /// The last few writes, which are in no run.
    pub(super) fn unindexed(&self) -> impl Iterator<Item = &AttributeWrite> {
        (self.runs.last().map_or(0, |run| run.writes.end)..self.len()).map(|number| self.get(number))
    }

    /// The rows that some indexed write gave a value under `name` in any of `spans`, or with `in_all` in all of them. The
    /// result may have other rows and repeats. It is `None` if it would be longer than `limit`.
    pub(super) fn candidates(
        &self,
        name: &str,
        spans: &[TermRange],
        in_all: bool,
        limit: usize,
    ) -> Option<Vec<RowAddress>> {
        let (mut found, overlap) = (Vec::new(), in_all.then(|| Predicate::overlap(spans)).flatten());
        for run in self.runs.iter() {
            let slot = run.slot(name);
            let postings = slot.get_or_init(|| Postings::new(&self.since(run.writes.start), run.writes.len(), name));
            let mut add = |rows: &[RowAddress]| (found.len() + rows.len() <= limit).then(|| found.extend(rows));
            let mut each = spans.iter().map(|span| postings.rows_in(span));
            match &overlap {
                None => each.try_for_each(add)?,
                Some(_) if postings.is_multi_valued => add(each.min_by_key(|rows| rows.len())?)?,
                Some(overlap) => add(postings.rows_in(overlap))?,
            }
        }
        Some(found)
    }
}

impl WriteRun {
    fn slot(&self, name: &str) -> Arc<OnceLock<Postings>> {
        let mut by_name = locked(&self.by_name);
        by_name.get(name).cloned().unwrap_or_else(|| by_name.entry(name.to_owned()).or_default().clone())
    }
}

impl Postings {
    /// Indexes the attribute `name` of the first `count` of `writes`.
    fn new(writes: &imbl::Vector<AttributeWrite>, count: usize, name: &str) -> Self {
        let (mut all, mut postings, mut is_multi_valued, term) =
            (Ragged::default(), Vec::new(), false, &mut Vec::new());
        for write in writes.iter().take(count) {
            let (Some(value), before) = (write.attributes.get(name), postings.len()) else { continue };
            value.any_term(term, |term| {
                postings.push((all.len(), write.address));
                all.push(term.iter().copied().take(MAX_TERM_BYTES));
                false
            });
            is_multi_valued |= postings.len() > before + 1;
        }
        postings.sort_unstable_by_key(|&(term, _)| all.row(term));
        let (mut terms, mut rows) = (Ragged::default(), Ragged::default());
        for equal in postings.chunk_by(|a, b| all.row(a.0) == all.row(b.0)) {
            terms.push(all.row(equal[0].0).iter().copied());
            rows.push(equal.iter().map(|&(_, address)| address));
        }
        Self { terms, rows, is_multi_valued }
    }

    /// The rows of the terms that may lie in `span`. Truncation only ever lowers a term.
    fn rows_in(&self, span: &TermRange) -> &[RowAddress] {
        let start = &span.start[..span.start.len().min(MAX_TERM_BYTES)];
        let [first, end] = [start, &span.end].map(|bound| self.terms.partition_point(|term| term < bound));
        self.rows.slice_rows(first..end.max(first)).1
    }
}
