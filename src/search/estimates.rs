//! A CPU reference for the PQ filter (the scan of codes): one query's best candidates with their estimated distances,
//! against which a GPU's candidates are checked. An entry is *live* if its row is not deleted.

use super::lower_bounds::LowerBounds;
use super::probe::Probe;
use super::scan_list::ScanList;
use crate::error::Result;
use crate::quantize::{Codec, CodecScratch};
use crate::simd::{Shortlist, Table};
use crate::store::{RowAddress, Version};

/// The live entries (codes in the probed lists) with the lowest estimated distances to a query.
pub(crate) struct Estimates {
    /// Each entry's row address and estimated distance, lowest first.
    pub(crate) best: Vec<(RowAddress, f32)>,
    /// Whether `best` holds every live entry of the probed lists.
    pub(crate) is_complete: bool,
    /// Two estimates that differ by less than this may be swapped by a device that rounds differently.
    pub(crate) tolerance: f32,
}

impl Estimates {
    /// Finds exactly the best `keep` live entries, with `margin` standard deviations subtracted from each estimate. The
    /// PQ filter itself may return fewer when rows are deleted.
    pub(crate) fn of(
        version: &Version,
        codec: &Codec,
        point: &[f32],
        probes: &[Probe],
        (keep, margin): (usize, f32),
    ) -> Result<Self> {
        let (mut table, mut shortlist, mut addresses) = (Table::default(), Shortlist::default(), Vec::new());
        codec.table(point, &mut table, &mut CodecScratch::default());
        table.error.deviations = margin;
        ScanList::default().with_runs(version, probes, |scan_list, runs| {
            // One extra entry shows whether there are more than `keep`.
            let mut requested = keep + 1;
            loop {
                shortlist.reset(requested.min(scan_list.len()));
                LowerBounds::default().scan((scan_list, runs), &table, None, &mut shortlist);
                scan_list.addresses(version, shortlist.sorted(), &mut addresses)?;
                let entries =
                    addresses.iter().zip(shortlist.sorted()).map(|(&address, entry)| (address, entry.score()));
                let mut best: Vec<_> = entries.filter(|entry| version.ids.is_live(entry.0)).collect();
                if best.len() > keep || addresses.len() < requested {
                    let is_complete = best.len() <= keep;
                    best.truncate(keep);
                    return Ok(Self { best, is_complete, tolerance: table.rounding_tolerance(runs) });
                }
                // Too many of the best were deleted, so scan again for more.
                requested *= 4;
            }
        })
    }
}
