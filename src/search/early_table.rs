//! A query's lookup table, filled by a helper while the query's own thread routes it.

use std::cell::RefCell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use super::helpers::{Helpers, Job, wait_until};
use crate::quantize::CodecScratch;
use crate::simd::Table;
use crate::store::Version;

/// A table that is computed from fewer bytes than this takes no longer to fill than to hand over.
const MIN_TABLE_INPUT_BYTES: usize = 32 << 10;

pub(super) struct EarlyTable {
    version: Arc<Version>,
    point: Vec<f32>,
    offered: Instant,
    is_taken: AtomicBool,
    table: OnceLock<Table>,
}

impl EarlyTable {
    /// Offers `helpers` the table of the query `point`, if one of them is idle and the table is worth it.
    pub(super) fn offer(helpers: &Helpers, version: &Arc<Version>, point: &[f32]) -> Option<Arc<Self>> {
        let input_bytes = version.model().codec.as_ref()?.table_input_bytes();
        (input_bytes >= MIN_TABLE_INPUT_BYTES && helpers.polling() > 0).then(|| {
            let (is_taken, table) = Default::default();
            let early =
                Self { version: version.clone(), point: point.to_vec(), offered: Instant::now(), is_taken, table };
            let early = Arc::new(early);
            helpers.offer(&early);
            early
        })
    }

    /// The table, unless no helper has started on it, or it takes as long again as it has so far.
    pub(super) fn get(&self) -> Option<&Table> {
        let wait = || wait_until(Instant::now() + self.offered.elapsed(), &self.table);
        self.table.get().or_else(|| self.is_taken.swap(true, Relaxed).then(wait)?)
    }
}

impl Job for EarlyTable {
    fn has_parts(&self) -> bool {
        !self.is_taken.load(Relaxed)
    }

    fn take_parts(&self) {
        thread_local!(static SCRATCH: RefCell<(Table, CodecScratch)> = RefCell::default());
        if let Some(codec) = self.version.model().codec.as_ref().filter(|_| !self.is_taken.swap(true, Relaxed)) {
            SCRATCH.with_borrow_mut(|(table, scratch)| {
                codec.table(&self.point, table, scratch);
                let _ = self.table.set(table.copy_for_scan());
            });
        }
    }
}
