//! Walks the rows of several segments in order of id, by a k-way merge of their sorted id indexes.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::Arc;

use super::address::RowAddress;
use super::reader::Segment;

/// The id and address of each row whose id is in `ids`, in id order, from the segments whose numbers satisfy `wanted`.
/// Deleted rows are included.
pub(in crate::store) fn rows_by_id(
    segments: &[Arc<Segment>],
    wanted: impl Fn(u32) -> bool,
    ids: Range<u64>,
) -> impl Iterator<Item = (u64, RowAddress)> {
    let head = move |number: u32, rank: u32| {
        let segment = &segments[number as usize];
        let row = segment.row_by_rank(rank).filter(|&row| segment.id(row) < ids.end)?;
        Some(Reverse((segment.id(row), RowAddress { segment: number, row }, rank)))
    };
    let firsts = segments
        .iter()
        .zip(0..)
        .filter(|(_, at)| wanted(*at))
        .filter_map(|(segment, at)| head(at, segment.rank_of(ids.start)));
    let mut heads: BinaryHeap<_> = firsts.collect();
    std::iter::from_fn(move || {
        let Reverse((id, address, rank)) = heads.pop()?;
        heads.extend(head(address.segment, rank + 1));
        Some((id, address))
    })
}
