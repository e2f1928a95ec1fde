//! [`Part`], one of the inverted indexes that together hold a field: a segment's file, or a run of the delta.

use super::bm25::Bm25;
use super::deletions::Deletions;
use super::index::InvertedIndex;
use super::list::PostingList;
use super::query::{TermQuery, TermStatistics};
use crate::store::segment::RowAddress;

/// How the rows of a part, which are numbered from 0, map to row addresses.
#[derive(Clone, Copy)]
pub(super) enum Addresses<'a> {
    /// They are the rows of this segment.
    Segment(u32),
    /// The address of each, in ascending order.
    Listed(&'a [RowAddress]),
}

#[derive(Clone, Copy)]
pub(crate) struct Part<'a> {
    pub(super) index: InvertedIndex<'a>,
    pub(super) deletions: &'a Deletions,
    pub(super) addresses: Addresses<'a>,
}

impl<'a> Part<'a> {
    pub(crate) fn rows(&self) -> usize {
        self.index.lengths.len()
    }

    /// Each row's BM25 norm. A sparse field has none.
    pub(crate) fn norms(&self) -> &'a [u8] {
        self.index.norms
    }

    /// The factor that makes the impacts in this part's block tables upper bounds on the saturations of `bm25`.
    pub(crate) fn impact_factor(&self, bm25: &Bm25) -> f32 {
        bm25.bound_factor(self.index.totals.mean_length())
    }

    /// The postings of `term`, including those of deleted documents.
    pub(crate) fn list(&self, term: &[u8]) -> Option<PostingList<'a>> {
        Some(self.index.find(term)?.1)
    }

    /// The address of a row that has a posting, unless its document was deleted or replaced.
    #[inline]
    pub(crate) fn live_address(&self, row: u32) -> Option<RowAddress> {
        match self.addresses {
            _ if row as usize >= self.rows() || self.deletions.contains(row) => None,
            Addresses::Segment(segment) => Some(RowAddress { segment, row }),
            Addresses::Listed(addresses) => Some(addresses[row as usize]),
        }
    }

    pub(super) fn live_addresses(self) -> impl Iterator<Item = RowAddress> {
        let present = (0..self.rows() as u32).filter(move |&row| self.index.length(row).is_some());
        present.filter_map(move |row| self.live_address(row))
    }

    /// The live rows that have every term of `query`, which has at least one.
    pub(super) fn rows_with_all(&self, query: &TermQuery) -> Vec<RowAddress> {
        let lists: Option<Vec<_>> = query.terms().map(|term| self.list(term)).collect();
        let mut lists = lists.unwrap_or_default();
        lists.sort_unstable_by_key(PostingList::len);
        let Some((shortest, others)) = lists.split_first() else { return Vec::new() };
        let common = shortest.rows().filter(|&row| others.iter().all(|list| list.find(row).is_some()));
        common.filter_map(|row| self.live_address(row)).collect()
    }

    /// Adds the live documents to `statistics`, which has a frequency for each term of `query`.
    pub(super) fn add_statistics(&self, query: &TermQuery, statistics: &mut TermStatistics) {
        statistics.documents += self.index.totals.documents.saturating_sub(self.deletions.len() as u64);
        statistics.total_length += self.index.totals.length.saturating_sub(self.deletions.length_in(&self.index));
        for (term, frequency) in query.terms().zip(&mut statistics.frequencies) {
            if let Some((number, list)) = self.index.find(term) {
                *frequency += (list.len() as u64).saturating_sub(self.deletions.postings_in(number, list));
            }
        }
    }
}
