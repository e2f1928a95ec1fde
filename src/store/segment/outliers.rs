//! Outliers: rows that lie much farther from their nearest centroid than the training rows did.
//!
//! A centroid says little about such a row, so a query could stop probing before it meets one. They are therefore also
//! listed apart, and a query measures those that could be its neighbors. Each has a *key*, and a query measures those
//! with keys up to some limit: the squared distance from the centroid, or under the inner product the negated length.

use rayon::prelude::*;

use crate::quantize::{Centroids, ListId, Space};
use crate::simd::kernels;
use crate::vectors::Metric;

/// The most outliers that a segment lists. It keeps those that are farthest from their centroids. Heuristic.
const MAX_STORED_OUTLIERS: usize = 512;

/// An outlier's key, and its row in a segment.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(in crate::store) struct StoredOutlier {
    pub(in crate::store) key: f32,
    pub(in crate::store) row: u32,
}

/// What decides whether a row is an outlier.
#[derive(Clone, Copy)]
pub(crate) struct OutlierRule<'a> {
    pub(crate) space: Space,
    pub(crate) centroids: &'a Centroids,
    /// A row is one if its squared distance from its centroid is above this.
    pub(crate) limit: f32,
}

impl OutlierRule<'_> {
    /// For each of `vectors`, whose primary list is `list`: its squared distance from that centroid, and its key.
    pub(in crate::store) fn measure<'v>(
        self,
        list: ListId,
        vectors: impl Iterator<Item = &'v [u8]>,
    ) -> impl Iterator<Item = (f32, f32)> {
        let (space, mut squared) = (self.space, Vec::new());
        let (mut centroid, mut point) = (vec![0.0; space.width()], vec![0.0; space.width()]);
        self.centroids.unpack(list, &mut centroid);
        vectors.map(move |vector| {
            space.embed(vector, space.dtype, &mut point);
            squared.clear();
            kernels().distances_to(&point, &centroid, &[0], &mut squared);
            (squared[0], if space.metric == Metric::Ip { -kernels().dot(&point, &point).sqrt() } else { squared[0] })
        })
    }

    /// The outliers that a segment lists, in order of key. `lists` has each list with the range of its rows.
    pub(super) fn of_segment<'v>(
        self,
        lists: &[(ListId, std::ops::Range<u32>)],
        vector: impl Fn(u32) -> &'v [u8] + Sync,
    ) -> Vec<StoredOutlier> {
        let in_list = |(list, rows): &(ListId, std::ops::Range<u32>)| {
            let measured = self.measure(*list, rows.clone().map(&vector)).zip(rows.clone());
            let far = measured.filter(|((squared, _), _)| *squared > self.limit);
            far.map(|((squared, key), row)| (squared, StoredOutlier { key, row })).collect::<Vec<_>>()
        };
        let mut all: Vec<_> = lists.par_iter().filter(|_| self.limit.is_finite()).flat_map_iter(in_list).collect();
        all.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut farthest: Vec<_> = all.into_iter().take(MAX_STORED_OUTLIERS).map(|(_, outlier)| outlier).collect();
        farthest.sort_by(|a, b| a.key.total_cmp(&b.key));
        farthest
    }
}
