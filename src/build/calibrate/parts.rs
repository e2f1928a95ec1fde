//! Calibration of an index whose segments are in several processes. Each process scans its own, and sends a list for
//! each query. Those lists are merged here.

use std::cmp::Ordering;

use bytemuck::Pod;
use serde_bytes::ByteBuf;

use super::scans::{CodeScan, NEAREST_ROWS, Neighbor, ScoredEntry};
use crate::ragged::Ragged;
use crate::store::RowAddress;

/// A list for each query, as it is stored or sent.
pub(in crate::build) type ByQuery = Vec<ByteBuf>;

pub(in crate::build) fn pack_lists<T: Pod>(lists: &Ragged<T>) -> ByQuery {
    lists.rows().map(|list| bytemuck::cast_slice::<_, u8>(list).to_vec().into()).collect()
}

pub(in crate::build) fn unpack_lists<T: Pod>(lists: &ByQuery) -> Ragged<T> {
    let mut all = Ragged::default();
    lists.iter().for_each(|list| all.push(bytemuck::pod_collect_to_vec::<u8, T>(list)));
    all
}

/// Each query's best items among the parts that were added so far.
pub(in crate::build) struct BestOfParts<T> {
    lists: Vec<Vec<T>>,
    limit: usize,
    order: fn(&T, &T) -> Ordering,
    address: fn(&mut T) -> &mut RowAddress,
}

impl BestOfParts<Neighbor> {
    pub(in crate::build) fn neighbors() -> Self {
        let order = |a: &Neighbor, b: &Neighbor| a.distance.total_cmp(&b.distance).then(a.id.cmp(&b.id));
        Self { lists: Vec::new(), limit: NEAREST_ROWS, order, address: |row| &mut row.address }
    }
}

impl BestOfParts<ScoredEntry> {
    pub(in crate::build) fn entries(scan: CodeScan) -> Self {
        let order = |a: &ScoredEntry, b: &ScoredEntry| a.score.total_cmp(&b.score);
        Self { lists: Vec::new(), limit: scan.candidates(), order, address: |entry| &mut entry.address }
    }
}

impl<T: Pod> BestOfParts<T> {
    /// Adds the lists of a part. It numbers its segments from 0, and they follow `first_segment` others.
    pub(in crate::build) fn add(&mut self, first_segment: u32, lists: ByQuery) {
        self.lists.resize(self.lists.len().max(lists.len()), Vec::new());
        for (best, list) in self.lists.iter_mut().zip(lists) {
            let mut list: Vec<T> = bytemuck::pod_collect_to_vec(&list);
            list.iter_mut().for_each(|item| (self.address)(item).segment += first_segment);
            best.append(&mut list);
            best.sort_by(self.order);
            best.truncate(self.limit);
            best.shrink_to_fit();
        }
    }

    pub(in crate::build) fn finish(self) -> Ragged<T> {
        let mut all = Ragged::default();
        self.lists.into_iter().for_each(|list| all.push(list));
        all
    }
}
