//! Which slices (ranges of segments, each served by some shard nodes) have a part of each IVF list.

use std::ops::Range;

use crate::cluster::metadata::records::Slice;
use crate::quantize::ListId;
use crate::ragged::Ragged;
use crate::simd::prefetch_line;
use crate::store::Snapshot;

/// One slice's part of one list.
#[derive(Clone, Copy)]
pub(super) struct ListPart {
    pub(super) slice: u32,
    pub(super) entries: u32,
    pub(super) primary_rows: u32,
    /// Whether the slice stores the list's new rows. Their number is unknown to a coordinator.
    pub(super) takes_new_rows: bool,
}

pub(crate) struct ListSlices {
    segments: Vec<Range<u32>>,
    parts: Ragged<ListPart>,
}

impl ListSlices {
    pub(crate) fn new(snapshot: &Snapshot, slices: &[Slice]) -> Self {
        let slice_of: Vec<u32> =
            slices.iter().zip(0..).flat_map(|(slice, at)| slice.segments.clone().map(move |_| at)).collect();
        let slice_of = |segment: u32| slice_of.get(segment as usize).copied().unwrap_or(0);
        let (mut parts, mut of_list) = (Ragged::default(), Vec::<ListPart>::new());
        for (owner, list) in snapshot.segment_by_list().into_iter().map(slice_of).zip(0..) {
            of_list.push(ListPart { slice: owner, entries: 0, primary_rows: 0, takes_new_rows: true });
            for run in snapshot.runs(ListId(list)) {
                let slice = slice_of(run.segment);
                let at = of_list.iter().position(|part| part.slice == slice).unwrap_or_else(|| {
                    of_list.push(ListPart { slice, entries: 0, primary_rows: 0, takes_new_rows: false });
                    of_list.len() - 1
                });
                of_list[at].entries = of_list[at].entries.saturating_add(run.entries);
                of_list[at].primary_rows = of_list[at].primary_rows.saturating_add(run.primary_rows);
            }
            parts.push(of_list.drain(..));
        }
        Self { segments: slices.iter().map(|slice| slice.segments.clone()).collect(), parts }
    }

    /// Whether it was made for slices of the same segments.
    pub(super) fn is_for(&self, slices: &[Slice]) -> bool {
        self.segments.iter().eq(slices.iter().map(|slice| &slice.segments))
    }

    pub(super) fn slices(&self) -> usize {
        self.segments.len()
    }

    pub(super) fn of(&self, list: ListId) -> &[ListPart] {
        self.parts.row(list.index())
    }

    pub(super) fn prefetch(&self, list: ListId) {
        prefetch_line(self.of(list).as_ptr());
    }
}
