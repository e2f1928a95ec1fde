//! The attribute delta: the attributes written since the snapshot, in order of writing, with an inverted index.
//!
//! The index is a few runs of consecutive writes, each at least twice as long as the next. A run is sorted by one
//! field (an attribute or a path into one) when a predicate first asks for that field, so writes pay nothing for
//! attributes that are only stored. Versions share their runs.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock};

use crate::attributes::{Attributes, FieldLookup, FieldTerms, MAX_FIELD_NAME_BYTES, TermRange, Traits, for_each_field};
use crate::monitor::locked;
use crate::ragged::Ragged;
use crate::store::segment::RowAddress;

/// The writes in the shortest run. Fewer than this follow the last run.
const MIN_RUN_WRITES: usize = 32;
/// The most fields that a run keeps indexed. A filter may name any path into an attribute, whether or not a row has it.
const MAX_INDEXED_FIELDS: usize = 4096;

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

/// The inverted index of one field in one run. It has the writes that were since replaced or deleted too.
pub(super) struct Postings {
    /// The distinct terms in order, and the rows that have each.
    pub(super) terms: Ragged<u8>,
    pub(super) rows: Ragged<RowAddress>,
    pub(super) traits: Traits,
    pub(super) is_multi_valued: bool,
}

/// Rows that include the matches of a condition among some writes. They may repeat.
#[derive(Default)]
pub(super) struct Candidates {
    pub(super) rows: Vec<RowAddress>,
    /// Whether some are there for a write that does not match.
    pub(super) is_inexact: bool,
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

    /// Calls `visit` on the postings of `field` in each run, which are made at the first call.
    pub(super) fn try_for_each_run<E>(
        &self,
        field: &str,
        mut visit: impl FnMut(&Postings) -> Result<(), E>,
    ) -> Result<(), E> {
        self.runs.iter().try_for_each(|run| {
            visit(run.slot(field).get_or_init(|| Postings::new(&self.since(run.writes.start), run.writes.len(), field)))
        })
    }

    /// The rows that `lookup` finds among the indexed writes, unless there are more than `limit`.
    pub(super) fn candidates(&self, lookup: &FieldLookup, limit: usize) -> Option<Candidates> {
        if lookup.field.len() > MAX_FIELD_NAME_BYTES {
            return None;
        }
        let mut found = Candidates::default();
        // The spans to look up in a run without and with several values in a row, each with its long strings' hashes.
        let mut plans = [None, None];
        let outcome = self.try_for_each_run(&lookup.field, |postings| {
            let plan: &Vec<_> = plans[usize::from(postings.is_multi_valued)].get_or_insert_with(|| {
                let alternatives = lookup.alternatives(postings.is_multi_valued).into_iter();
                alternatives.map(|spans| (FieldLookup::long_text_spans(&spans), spans)).collect()
            });
            let count = |spans: &[TermRange]| spans.iter().map(|span| postings.rows_in(span).len()).sum::<usize>();
            let fewest = if plan.len() == 1 {
                plan.first()
            } else {
                plan.iter().min_by_key(|(long, spans)| count(long) + count(spans))
            };
            let (long, spans) = fewest.ok_or(())?;
            found.is_inexact |= plan.len() > 1 || count(long) > 0 || postings.traits.intersects(lookup.inexact_if);
            spans.iter().chain(long).map(|span| postings.rows_in(span)).try_for_each(|rows| {
                (found.rows.len() + rows.len() <= limit).then(|| found.rows.extend(rows)).ok_or(())
            })
        });
        outcome.ok().map(|()| found)
    }
}

impl WriteRun {
    fn slot(&self, name: &str) -> Arc<OnceLock<Postings>> {
        let mut by_name = locked(&self.by_name);
        by_name.get(name).cloned().unwrap_or_else(|| {
            if by_name.len() >= MAX_INDEXED_FIELDS {
                by_name.clear();
            }
            by_name.entry(name.to_owned()).or_default().clone()
        })
    }
}

impl Postings {
    /// Indexes `field` in the first `count` of `writes`.
    fn new(writes: &imbl::Vector<AttributeWrite>, count: usize, field: &str) -> Self {
        let (mut all, mut addresses, term) = (FieldTerms::default(), Vec::with_capacity(count), &mut Vec::new());
        // The top-level keys that the field can be under.
        let keys: Vec<&str> = field.match_indices('.').map(|(end, _)| &field[..end]).chain([field]).collect();
        for (write, number) in writes.iter().take(count).zip(0..) {
            addresses.push(write.address);
            for (key, value) in keys.iter().filter_map(|key| Some((key, write.attributes.get(key)?))) {
                for_each_field(key, value.view(), |name, value, route| {
                    if name == field {
                        all.add(number, value, route, term);
                    }
                    name.len() < field.len() && field.starts_with(name)
                });
            }
        }
        let mut order = Vec::from_iter(0..all.rows.len());
        order.sort_unstable_by_key(|&at| all.terms.row(at));
        let (mut terms, mut rows) = (Ragged::default(), Ragged::default());
        for equal in order.chunk_by(|&a, &b| all.terms.row(a) == all.terms.row(b)) {
            terms.push(all.terms.row(equal[0]).iter().copied());
            rows.push(equal.iter().map(|&at| addresses[all.rows[at] as usize]));
        }
        Self { terms, rows, traits: all.traits, is_multi_valued: all.is_multi_valued }
    }

    /// The positions of the terms in `span`.
    pub(super) fn terms_in(&self, span: &TermRange) -> Range<usize> {
        let first = self.terms.partition_point(|term| term < &*span.start);
        // Most spans are one value, so the end is first looked for next to the start.
        let near = (first..first + 2).find(|&at| at == self.terms.len() || self.terms.row(at) >= &*span.end);
        first..near.unwrap_or_else(|| self.terms.partition_point(|term| term < &*span.end))
    }

    fn rows_in(&self, span: &TermRange) -> &[RowAddress] {
        self.rows.slice_rows(self.terms_in(span)).1
    }
}
