//! Placement: divides a generation (a snapshot of an index) into slices, and assigns each slice to shard nodes. The
//! result is a [`Layout`].
//!
//! A slice is a range of consecutive segments. Segments hold IVF lists in order, and nearby centroids have nearby list
//! numbers, so a query's probes fall into few slices. Every function here is deterministic and does no I/O.

use std::ops::Range;

use crate::cluster::metadata::records::{Generation, Layout, Slice};
use crate::store::SnapshotMetadata;

/// The minimum mean size of a slice. A smaller one is not worth a network call of its own.
const MIN_SLICE_ROWS: u64 = 2000;
/// The segments are repartitioned if the largest slice has more than this many times the mean number of rows.
const MAX_IMBALANCE: f64 = 1.2;
/// Up to this many segments are never too many. A distributed build writes several, for any number of shards to share.
const FEW_SEGMENTS: usize = 32;

/// The fewest slices whose replicas divide evenly among `nodes`, or fewer if `rows` is too small for that many.
fn slice_count(nodes: usize, replicas: usize, rows: u64) -> usize {
    let even = (1..=nodes).find(|slices| (slices * replicas.min(nodes)).is_multiple_of(nodes));
    even.unwrap_or(1).min((rows / MIN_SLICE_ROWS).max(1) as usize)
}

/// Divides the segments into at most `count` slices of nearly equal size, with no nodes yet. `sizes` has the rows of
/// each segment.
pub(super) fn make_slices(sizes: &[u64], count: usize) -> Vec<Slice> {
    let (count, total) = (count.min(sizes.len()).max(1), sizes.iter().sum::<u64>());
    let (mut slices, mut start, mut before) = (Vec::new(), 0, 0);
    for number in 1..=count {
        let (target, mut end, mut rows) = (total * number as u64 / count as u64, start, 0);
        // Leave a segment for each later slice. Otherwise take at least one, and then each whose midpoint is within the
        // target. The last slice takes all the rest.
        while end < sizes.len() - (count - number).min(sizes.len())
            && (end == start || number == count || before + rows + sizes[end] / 2 <= target)
        {
            (end, rows) = (end + 1, rows + sizes[end]);
        }
        slices.push(Slice { segments: start as u32..end as u32, rows, nodes: Vec::new() });
        (start, before) = (end, before + rows);
    }
    slices
}

/// The fewest equal segments of at most `planned_rows` that this many shard nodes and replicas can share evenly.
pub(super) fn segment_count(rows: u64, planned_rows: usize, (nodes, replicas): (usize, usize)) -> usize {
    let slices = slice_count(nodes, replicas, rows);
    slices * (rows as usize).div_ceil(slices * planned_rows).max(1)
}

/// The number of equal segments to rewrite a snapshot into for this many shard nodes and replicas, if the slices would
/// be unbalanced or the base level has over twice as many segments as needed. An index that is too small to be
/// calibrated is never repartitioned.
pub(super) fn repartition_target(metadata: &SnapshotMetadata, (nodes, replicas): (usize, usize)) -> Option<usize> {
    let sizes = metadata.sizes();
    let rows: u64 = sizes.iter().sum();
    let count = slice_count(nodes, replicas, rows);
    let ideal = segment_count(rows, metadata.planned_rows, (nodes, replicas));
    let base_segments = sizes.len().saturating_sub(metadata.manifest.upper_segments.len());
    let largest = make_slices(&sizes, count).iter().map(|slice| slice.rows).max().unwrap_or(0);
    let is_needed =
        largest as f64 * count as f64 > MAX_IMBALANCE * rows as f64 || base_segments > (2 * ideal).max(FEW_SEGMENTS);
    (is_needed && nodes > 0 && metadata.manifest.calibration.queries > 0).then_some(ideal)
}

/// Each slice's range of rows as a fraction of all rows, so that slices of different generations can be compared.
fn spans(slices: &[Slice]) -> Vec<Range<f64>> {
    let (total, mut before) = (slices.iter().map(|slice| slice.rows.max(1)).sum::<u64>() as f64, 0);
    let span = |slice: &Slice| {
        before += slice.rows.max(1);
        (before - slice.rows.max(1)) as f64 / total..before as f64 / total
    };
    slices.iter().map(span).collect()
}

/// Lays out `generation`, whose segments have `sizes` rows, on the shard nodes `members`. Nodes keep as many of the
/// rows that they had in `previous` as a greedy matching allows. `seed` breaks ties, so that small indexes do not all
/// land on the same nodes.
pub(super) fn place(
    generation: Generation,
    sizes: &[u64],
    members: Vec<String>,
    replicas: usize,
    previous: Option<&Layout>,
    seed: usize,
) -> Layout {
    let mut slices = make_slices(sizes, slice_count(members.len(), replicas, sizes.iter().sum()));
    // Replicas are assigned round-robin to slots, of which there is one for each node. `overlap[slot][node]` is the
    // fraction of rows in that slot which the node already has. Slots and nodes are then paired, by falling overlap.
    let (slots, copies) = (members.len(), replicas.min(members.len()));
    let slots_of = |slice: usize| (0..copies).map(move |copy| (slice * copies + copy) % slots);
    let mut overlap = vec![vec![0.0; slots]; slots];
    for (old, old_span) in previous.iter().flat_map(|previous| previous.slices.iter().zip(spans(&previous.slices))) {
        for (slice, span) in spans(&slices).into_iter().enumerate() {
            let shared = (span.end.min(old_span.end) - span.start.max(old_span.start)).max(0.0);
            for node in old.nodes.iter().filter_map(|node| members.iter().position(|member| member == node)) {
                slots_of(slice).for_each(|slot| overlap[slot][node] += shared);
            }
        }
    }
    let mut pairs: Vec<_> =
        (0..slots).flat_map(|slot| (0..slots).map(move |at| (slot, (at + seed % slots) % slots))).collect();
    pairs.sort_by(|a, b| overlap[b.0][b.1].total_cmp(&overlap[a.0][a.1]));
    let (mut assigned, mut taken) = (vec![None; slots], vec![false; slots]);
    for (slot, node) in pairs {
        if assigned[slot].is_none() && !std::mem::replace(&mut taken[node], true) {
            assigned[slot] = Some(&members[node]);
        }
    }
    for (at, slice) in slices.iter_mut().enumerate() {
        slice.nodes = slots_of(at).filter_map(|slot| assigned[slot].cloned()).collect();
        slice.nodes.sort();
    }
    Layout { generation, slices, members }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn placed(sizes: &[u64], nodes: impl Iterator<Item = usize>, replicas: usize, previous: Option<&Layout>) -> Layout {
        let generation = Generation { number: 1, manifest: String::new(), merged: Default::default() };
        place(generation, sizes, nodes.map(|node| format!("{node:02}")).collect(), replicas, previous, 7)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn every_segment_is_in_one_slice_on_distinct_nodes(sizes in prop::collection::vec(1..90_000u64, 0..40), nodes in 0..12usize, replicas in 1..4usize) {
            let layout = placed(&sizes, 0..nodes, replicas, None);
            prop_assert!(layout.slices.iter().flat_map(|slice| slice.segments.clone()).eq(0..sizes.len() as u32));
            for slice in &layout.slices {
                prop_assert!(slice.nodes.len() == replicas.min(nodes) && slice.nodes.is_sorted_by(|a, b| a < b));
                prop_assert!(!slice.segments.is_empty() || sizes.is_empty());
            }
        }

        #[test]
        fn loads_are_even_and_placing_again_moves_nothing(nodes in 2..12usize, replicas in 1..4usize) {
            let sizes = [5000; 600];
            let layout = placed(&sizes, 1..=nodes, replicas, Some(&placed(&sizes, 0..=nodes, replicas, None)));
            for node in &layout.members {
                let rows: u64 = layout.slices.iter().filter(|slice| slice.nodes.contains(node)).map(|slice| slice.rows).sum();
                prop_assert!((rows as f64 * nodes as f64 / (3e6 * replicas.min(nodes) as f64) - 1.0).abs() < 0.03);
            }
            prop_assert_eq!(&placed(&sizes, 1..=nodes, replicas, Some(&layout)), &layout);
        }
    }
}
