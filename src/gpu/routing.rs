//! Routing on the GPU: finds each point's nearest centroids, and so its IVF lists, by brute force. A *point* is a query
//! or a vector to index, as padded `f32`; the kernels (`kernels/route.cu` and `tensor.cu`) call them all queries.
//!
//! For each tile of centroids, one kernel scores all points and another merges the best into each point's top-k. A last
//! kernel scores those again in full precision. Points go in *passes* of bounded size, to fit fixed device buffers.
//!
//! In error messages, "it" is the device. `Gpu::try_on_device` prepends what failed.

use std::sync::Arc;

use super::driver::{Buffer, Context, Stream};
use super::spot_checks::SpotChecks;
use crate::error::{Error, Result};
use crate::quantize::Points;
use crate::simd::{Scored, kernels};

/// The most lists that the kernels can return for a point.
pub(super) const MAX_PROBES: usize = 512;
/// The most points in one pass. Heuristic.
pub(super) const MAX_POINTS: usize = 2048;
/// The most bytes of points in one pass. Heuristic.
const POINT_BYTES: usize = 8 << 20;
/// Centroids that one kernel launch scores. Heuristic.
const TILE: usize = 4096;

/// Centroids on the device.
pub(super) struct CentroidTable {
    pub(super) centroids: Buffer,
    /// An `f32` for each centered centroid c: |c|^2 / 2, or 0 for inner product. The tensor kernel's score is
    /// `offset - dot(point, c)`, which ranks centroids as their distances do.
    offsets: Buffer,
    /// The centroids' mean, or zero for inner product. It is subtracted from centroids and points, which reduces
    /// cancellation in their scores.
    pub(super) origin: Vec<f32>,
    count: usize,
    pub(super) inner_product: bool,
    /// Whether centroids are selected by their scores on tensor cores, in TF32.
    pub(super) tensor: bool,
    pub(super) checks: SpotChecks,
}

/// A stream, and the device buffers for one pass.
pub(super) struct Router {
    pub(super) stream: Stream,
    pub(super) points: Buffer,
    /// A 4-byte `f32` for each point and each centroid of a tile.
    scores: Buffer,
    /// Each point's top-k, as 8-byte [`Scored`] whose tags are list numbers.
    pub(super) best: Buffer,
}

/// `points` with `origin` subtracted from each.
pub(super) fn centered(points: &[f32], origin: &[f32]) -> Vec<f32> {
    points
        .chunks(origin.len())
        .flat_map(|point| point.iter().zip(origin).map(|(value, origin)| value - origin))
        .collect()
}

impl Router {
    pub(super) fn new(context: &Arc<Context>) -> Result<Self> {
        Ok(Self {
            stream: Stream::new(context)?,
            points: context.allocate(POINT_BYTES)?,
            scores: context.allocate(MAX_POINTS * TILE * 4)?,
            best: context.allocate(MAX_POINTS * MAX_PROBES * 8)?,
        })
    }

    /// How many floats one pass takes, in whole points of `width` floats.
    pub(super) fn floats_per_pass(width: usize) -> usize {
        (POINT_BYTES / 4 / width).min(MAX_POINTS) * width
    }

    /// Queues one pass. It leaves the centered points in `self.points`, and each one's `keep` nearest centroids in
    /// `self.best`, nearest first.
    pub(super) fn rank(&mut self, table: &CentroidTable, points: &[f32], keep: usize) -> Result<()> {
        let Self { stream, points: on_device, scores, best } = self;
        let (width, count) = (table.origin.len(), points.len() / table.origin.len());
        let [queries, scores, best, inner_product] =
            [on_device.address, scores.address, best.address, table.inner_product.into()];
        stream.upload(queries, &centered(points, &table.origin))?;
        for first in (0..table.count).step_by(TILE) {
            let (tile, centroids) =
                (TILE.min(table.count - first), table.centroids.address + (first * width * 4) as u64);
            // A thread block scores 64 points against `block_centroids`. `last` is the one argument in which the
            // kernels differ. The 0 in each launch is its bytes of dynamic shared memory.
            let (kernel, block_centroids, last) = match table.tensor {
                true => ("score_tensor", 128, table.offsets.address + 4 * first as u64),
                false => ("score_plain", 64, inner_product),
            };
            let arguments = [queries, count as u64, centroids, tile as u64, width as u64, last, scores];
            stream.launch(kernel, [tile.div_ceil(block_centroids), count.div_ceil(64)], 0, &arguments)?;
            stream.launch("select_lists", [count, 1], 0, &[scores, tile as u64, first as u64, keep as u64, best])?;
        }
        stream.launch(
            "rescore_lists",
            [count, 1],
            0,
            &[queries, table.centroids.address, width as u64, inner_product, keep as u64, best],
        )
    }

    /// Each point's `keep` nearest centroids, concatenated. `keep` must not exceed the table's size or [`MAX_PROBES`].
    pub(super) fn nearest(&mut self, table: &CentroidTable, points: &[f32], keep: usize) -> Result<Vec<Scored>> {
        let (width, mut found) = (table.origin.len(), Vec::new());
        for points in points.chunks(Self::floats_per_pass(width)) {
            // After a failure, wait for the queued work, which must not outlive the buffers that it uses.
            self.rank(table, points, keep).inspect_err(|_| drop(self.stream.sync()))?;
            found.extend(self.stream.download::<Scored>(self.best.address, points.len() / width * keep)?);
        }
        check_lists_exist(found, table.count)
    }

    /// Uploads `centroids`. It uses tensor cores if the device has them and their results agree with the CPU's.
    pub(super) fn load(&mut self, centroids: &Points, inner_product: bool) -> Result<CentroidTable> {
        let all: Vec<u32> = (0..centroids.len() as u32).collect();
        let origin = if inner_product { vec![0.0; centroids.width] } else { centroids.mean(&all) };
        let values = centered(&centroids.values, &origin);
        let offset = |point: &[f32]| if inner_product { 0.0 } else { kernels().dot(point, point) / 2.0 };
        let offsets = self.stream.upload_new(&values.chunks(centroids.width).map(offset).collect::<Vec<_>>())?;
        let (on_device, checks) = (self.stream.upload_new(&values)?, SpotChecks::default());
        let mut table = CentroidTable {
            centroids: on_device,
            offsets,
            origin,
            count: all.len(),
            inner_product,
            tensor: true,
            checks,
        };
        if !self.stream.context.has_tensor_cores() || !self.agrees(&table, centroids)? {
            table.tensor = false;
            if !self.agrees(&table, centroids)? {
                return Err(Error::Device("its routing disagrees with the CPU's".into()));
            }
        }
        Ok(table)
    }

    /// A self-test: whether the device finds lists as near as the CPU does, with the same scores, for a few points that
    /// lie between centroids. The tolerances are heuristic.
    fn agrees(&mut self, table: &CentroidTable, centroids: &Points) -> Result<bool> {
        const POINTS: usize = 16;
        let (keep, width) = (table.count.min(16), centroids.width);
        // The mean of centroids i, i and i + 1 lies a third of the way from one to the next.
        let near = |at: usize| [0, 0, 1].map(|next| (at * table.count / POINTS + next).min(table.count - 1) as u32);
        let points: Vec<f32> = (0..POINTS).flat_map(|at| centroids.mean(&near(at))).collect();
        let (found, all) = (self.nearest(table, &points, keep)?, (0..table.count as u32).collect::<Vec<_>>());
        Ok(points.chunks(width).zip(found.chunks(keep)).all(|(point, found)| {
            let mut scores = Vec::new();
            match table.inner_product {
                true => scores.extend(centroids.rows().map(|centroid| -kernels().dot(point, centroid))),
                false => kernels().distances_to(point, &centroids.values, &all, &mut scores),
            }
            // The CPU's scores for the lists that the device chose.
            let own: Vec<f32> = found.iter().map(|list| scores[list.tag() as usize]).collect();
            scores.select_nth_unstable_by(keep - 1, f32::total_cmp);
            scores[..keep].sort_unstable_by(f32::total_cmp);
            let slack = 0.02 * (scores[keep - 1] - scores[0]) + 1e-3 * scores[0].abs().max(scores[keep - 1].abs());
            // Compare only the nearer half, since rounding may swap the last lists for others.
            (0..keep.div_ceil(2))
                .all(|at| (own[at] - scores[at]).abs() <= slack && (found[at].score() - own[at]).abs() <= slack)
        }))
    }
}

/// Fails if a result names a list that does not exist, so that a faulty device cannot make the host index out of range.
pub(super) fn check_lists_exist(found: Vec<Scored>, lists: usize) -> Result<Vec<Scored>> {
    if found.iter().any(|list| list.tag() as usize >= lists) {
        return Err(Error::Device("it named a list that does not exist".into()));
    }
    Ok(found)
}
