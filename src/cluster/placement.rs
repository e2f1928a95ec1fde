//! Cuts a generation into slices of neighboring lists, and gives each to some nodes.

use std::ops::Range;

use super::records::{Generation, Layout, Slice};
use crate::store::Manifest;

/// A slice of fewer rows is not worth a call of its own.
const LEAST_ROWS: u64 = 2000;
/// The most that the largest slice may have of the mean before segments are cut anew.
const UNEVEN: f64 = 1.2;

/// The fewest slices that give each of `nodes` as many replicas as any other.
fn slices_for(nodes: usize, replicas: usize, rows: u64) -> usize {
    let even = (1..=nodes).find(|slices| (slices * replicas.min(nodes)).is_multiple_of(nodes));
    even.unwrap_or(1).min((rows / LEAST_ROWS).max(1) as usize)
}

/// At most `count` ranges of segments, with rows as equal as `sizes` allow.
pub(super) fn cut(sizes: &[u64], count: usize) -> Vec<Slice> {
    let (count, total) = (count.min(sizes.len()).max(1), sizes.iter().sum::<u64>());
    let (mut slices, mut start, mut before) = (Vec::new(), 0, 0);
    for number in 1..=count {
        let (goal, mut end, mut rows) = (total * number as u64 / count as u64, start, 0);
        while end < sizes.len() - (count - number).min(sizes.len())
            && (end == start || number == count || before + rows + sizes[end] / 2 <= goal)
        {
            (end, rows) = (end + 1, rows + sizes[end]);
        }
        slices.push(Slice { segments: start as u32..end as u32, rows, nodes: Vec::new() });
        (start, before) = (end, before + rows);
    }
    slices
}

/// How many segments to cut a generation into, if those that it has do not suit so many nodes.
pub(super) fn recut(
    manifest: &Manifest,
    sizes: &[u64],
    planned_rows: usize,
    nodes: usize,
    replicas: usize,
) -> Option<usize> {
    let rows: u64 = sizes.iter().sum();
    let count = slices_for(nodes, replicas, rows);
    let ideal = count * (rows as usize).div_ceil(count * planned_rows).max(1);
    let largest = cut(sizes, count).iter().map(|slice| slice.rows).max().unwrap_or(0);
    let unfit = largest as f64 * count as f64 > UNEVEN * rows as f64 || sizes.len() > 2 * ideal;
    (unfit && nodes > 0 && manifest.calibration.queries > 0).then_some(ideal)
}

/// Each slice's place among all rows, from 0 to 1.
fn spans(slices: &[Slice]) -> Vec<Range<f64>> {
    let (total, mut before) = (slices.iter().map(|slice| slice.rows.max(1)).sum::<u64>() as f64, 0);
    let span = |slice: &Slice| {
        before += slice.rows.max(1);
        (before - slice.rows.max(1)) as f64 / total..before as f64 / total
    };
    slices.iter().map(span).collect()
}

/// Places segments of these `sizes` on `members`, leaving as much as it can where it was. `seed` spreads small indexes.
pub(super) fn place(
    generation: Generation,
    sizes: &[u64],
    members: Vec<String>,
    replicas: usize,
    earlier: Option<&Layout>,
    seed: usize,
) -> Layout {
    let mut slices = cut(sizes, slices_for(members.len(), replicas, sizes.iter().sum()));
    // Replicas are dealt round a ring of seats. Then each seat goes to the node that has most of its rows.
    let (seats, copies) = (members.len(), replicas.min(members.len()));
    let seats_of = |slice: usize| (0..copies).map(move |copy| (slice * copies + copy) % seats);
    let mut kept = vec![vec![0.0; seats]; seats];
    for (old, had) in earlier.iter().flat_map(|earlier| earlier.slices.iter().zip(spans(&earlier.slices))) {
        for (slice, span) in spans(&slices).into_iter().enumerate() {
            let shared = (span.end.min(had.end) - span.start.max(had.start)).max(0.0);
            for node in old.nodes.iter().filter_map(|node| members.iter().position(|member| member == node)) {
                seats_of(slice).for_each(|seat| kept[seat][node] += shared);
            }
        }
    }
    let mut pairs: Vec<_> =
        (0..seats).flat_map(|seat| (0..seats).map(move |at| (seat, (at + seed % seats) % seats))).collect();
    pairs.sort_by(|a, b| kept[b.0][b.1].total_cmp(&kept[a.0][a.1]));
    let (mut seated, mut taken) = (vec![None; seats], vec![false; seats]);
    for (seat, node) in pairs {
        if seated[seat].is_none() && !std::mem::replace(&mut taken[node], true) {
            seated[seat] = Some(&members[node]);
        }
    }
    for (at, slice) in slices.iter_mut().enumerate() {
        slice.nodes = seats_of(at).filter_map(|seat| seated[seat].cloned()).collect();
        slice.nodes.sort();
    }
    Layout { generation, slices, members }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn placed(sizes: &[u64], nodes: impl Iterator<Item = usize>, replicas: usize, earlier: Option<&Layout>) -> Layout {
        let generation = Generation { number: 1, manifest: String::new(), folded: Default::default() };
        place(generation, sizes, nodes.map(|node| format!("{node:02}")).collect(), replicas, earlier, 7)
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
