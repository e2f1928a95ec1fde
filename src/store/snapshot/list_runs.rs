//! The runs of every IVF list. A run is the part of one list in one segment.

use crate::quantize::ListId;
use crate::ragged::Ragged;
use crate::simd::prefetch_line;
use crate::store::segment::Run;

#[derive(Default)]
pub(crate) struct ListRuns {
    /// By list, its runs in segment order.
    all: Ragged<Run>,
    heads: Vec<Head>,
    /// Whether any list has several runs.
    has_split_lists: bool,
}

/// What a query reads first of each list that it probes. That is a cache miss, and for a list of one run the only one.
#[derive(Clone, Copy)]
#[repr(align(32))]
struct Head {
    /// The only run, or else one that has the rows and entries of all.
    run: Run,
    count: usize,
}

impl ListRuns {
    /// Groups `runs`, which are in segment order, into so many `lists`.
    pub(in crate::store) fn new(lists: usize, runs: impl Iterator<Item = (ListId, Run)> + Clone) -> Self {
        let all = Ragged::group_by_row(lists, runs.map(|(list, run)| (list.index(), run)));
        let add = |sum: Run, run: Run| Run {
            primary_rows: sum.primary_rows.saturating_add(run.primary_rows),
            entries: sum.entries.saturating_add(run.entries),
            ..sum
        };
        let head = |runs: &[Run]| Head { run: runs.iter().copied().reduce(add).unwrap_or_default(), count: runs.len() };
        let heads: Vec<_> = all.rows().map(head).collect();
        Self { has_split_lists: heads.iter().any(|head| head.count > 1), heads, all }
    }

    pub(crate) fn lists(&self) -> usize {
        self.heads.len()
    }

    #[inline]
    pub(crate) fn of(&self, list: ListId) -> &[Run] {
        let head = &self.heads[list.index()];
        if head.count == 1 { std::slice::from_ref(&head.run) } else { self.all.row(list.index()) }
    }

    /// The primary rows and the entries of `list`. Each count stops at 2^32 - 1.
    #[inline]
    pub(crate) fn size_of(&self, list: ListId) -> (u64, u64) {
        let run = &self.heads[list.index()].run;
        (run.primary_rows.into(), run.entries.into())
    }

    /// Prefetches what [`Self::of`] will read for `lists`.
    #[inline]
    pub(crate) fn prefetch(&self, lists: impl Iterator<Item = ListId> + Clone) {
        lists.clone().for_each(|list| self.prefetch_size(list));
        if self.has_split_lists {
            lists.for_each(|list| prefetch_line(self.of(list).as_ptr()));
        }
    }

    /// Prefetches what [`Self::size_of`] will read.
    #[inline]
    pub(crate) fn prefetch_size(&self, list: ListId) {
        prefetch_line(self.heads.as_ptr().wrapping_add(list.index()));
    }
}
