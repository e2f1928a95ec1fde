//! What the PQ filter needs of the codes of a scan list, and how it gets that when they are in memory.

use std::ops::Range;

use super::batch::Batch;
use super::bounded::Candidate;
use super::lower_bounds::LowerBounds;
use super::scan_list::ScanList;
use crate::error::Result;
use crate::simd::{CodeRun, Scored, Shortlist, Table};
use crate::store::RowAddress;

/// The rows of this many entries are looked up ahead of their verification. Heuristic.
const PREFETCH_ENTRIES: usize = 16;

/// The tag of an entry is its position in the scan list.
pub(super) trait Codes {
    fn scan_list(&self) -> &ScanList;
    /// Offers `best` the lower bound of each entry.
    fn scan(&self, table: &Table, bounds: &mut LowerBounds, best: &mut Shortlist) -> Result<()>;
    /// Appends the candidates of `entries[range]`. The next call is likely to be for the entries that follow.
    fn append_candidates(
        &self,
        table: &Table,
        entries: &[Scored],
        range: Range<usize>,
        to: &mut Vec<Candidate>,
    ) -> Result<()>;
    /// Fills `addresses` with the row address of each of `entries`.
    fn addresses(&self, entries: &[Scored], addresses: &mut Vec<RowAddress>) -> Result<()>;
}

pub(super) struct MappedCodes<'a> {
    pub(super) batch: &'a Batch,
    pub(super) scan_list: &'a ScanList,
    pub(super) runs: &'a [CodeRun<'a>],
}

impl Codes for MappedCodes<'_> {
    fn scan_list(&self) -> &ScanList {
        self.scan_list
    }

    fn scan(&self, table: &Table, bounds: &mut LowerBounds, best: &mut Shortlist) -> Result<()> {
        let helpers = self.batch.helpers.as_ref().map(|helpers| (helpers, &self.batch.version));
        bounds.scan((self.scan_list, self.runs), table, helpers, best);
        Ok(())
    }

    fn append_candidates(
        &self,
        table: &Table,
        entries: &[Scored],
        range: Range<usize>,
        to: &mut Vec<Candidate>,
    ) -> Result<()> {
        let (vectors, fetched) =
            (&self.batch.version.vectors, if range.start == 0 { 0 } else { range.start + PREFETCH_ENTRIES });
        for entry in entries.iter().take(range.end + PREFETCH_ENTRIES).skip(fetched) {
            let (_, run, entry) = self.scan_list.locate(entry.tag());
            vectors.prefetch_address(run, entry);
        }
        to.reserve(range.len());
        for entry in &entries[range] {
            let (lower_bound, (number, run, entry)) = (entry.score(), self.scan_list.locate(entry.tag()));
            let (codes, address) = (&self.runs[number], vectors.address(run, entry)?);
            let deviation = table.deviation(codes, entry as usize);
            to.push(Candidate { address, lower_bound, deviation, list_score: codes.base });
        }
        Ok(())
    }

    fn addresses(&self, entries: &[Scored], addresses: &mut Vec<RowAddress>) -> Result<()> {
        self.scan_list.addresses(&self.batch.version, entries, addresses)
    }
}
