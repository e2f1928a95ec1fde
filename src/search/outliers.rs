//! Measures the outliers that could be a query's neighbors. `store/segment/outliers.rs` says what they are.

use super::round::{Answer, Bounds};
use super::top_k::{Hit, keep_best_distinct};
use super::verify::{PREFETCH_ROWS, fill_ids, for_each_distance};
use crate::error::Result;
use crate::simd::Query;
use crate::store::{RowAddress, Version};
use crate::vectors::Metric;

/// A query is far from the centroids if its first score is over this share of the limit for outliers. Heuristic.
const FAR_QUERY_SHARE: f32 = 0.6;

/// Whether the query may have outliers for neighbors in lists that are far down its ranking. It must then ask every shard.
pub(crate) fn may_have_outliers_anywhere(version: &Version, bounds: &Bounds) -> bool {
    let limit = version.snapshot.outlier_rule().limit;
    let is_far = version.space().metric == Metric::Ip || bounds.first_score > FAR_QUERY_SHARE * limit;
    is_far && limit.is_finite() && !bounds.first_score.is_nan()
}

/// Adds the outliers that are among the query's `k` nearest to `answer`, which has the hits of a round.
pub(super) fn measure_outliers(
    version: &Version,
    query: &Query,
    k: usize,
    bounds: &Bounds,
    answer: &mut Answer,
) -> Result<()> {
    if bounds.first_score.is_nan() {
        return Ok(());
    }
    let (space, known) = (version.space(), answer.hits.len());
    let ceiling = answer.hits.get(k - 1).map_or(bounds.ceiling, |hit| hit.distance);
    let limit = match space.metric {
        // No shorter row has so large a product with the query.
        Metric::Ip => ceiling / (query.squared_norm().sqrt() as f32).max(f32::MIN_POSITIVE),
        // Where the query is itself an outlier, only the triangle inequality holds.
        _ if bounds.first_score > version.snapshot.outlier_rule().limit => {
            (bounds.first_score.sqrt() + (space.score_per_distance() * ceiling).sqrt()).powi(2)
        }
        // A neighbor is about this far from the query's nearest centroid, since the two offsets are nearly orthogonal.
        _ => bounds.first_score + bounds.last_score.min(space.score_per_distance() * ceiling),
    };
    let mut live = version.outliers.up_to(limit).filter(|&address| version.ids.is_live(address));
    let mut rows = [RowAddress::default(); PREFETCH_ROWS];
    while let count @ 1.. = rows.iter_mut().zip(&mut live).map(|(row, address)| *row = address).count() {
        version.prefetch_rows(rows[..count].iter().copied());
        answer.report.work.rows_verified += count as u64;
        for_each_distance(
            version,
            query,
            &mut rows[..count],
            |&row| row,
            |_, &mut address, distance| {
                if distance <= ceiling {
                    // This list score marks an outlier, and counts it as found in the first list.
                    answer.hits.push(Hit { distance, list_score: f32::NEG_INFINITY, id: 0, address });
                }
            },
        )?;
    }
    if answer.hits.len() > known {
        fill_ids(version, &mut answer.hits[known..])?;
        keep_best_distinct(&mut answer.hits, k, false);
    }
    Ok(())
}
