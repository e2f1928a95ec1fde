//! Seeded random sampling.

use rand::RngExt;

/// The largest `total / count` at which [`sample_indices`] scans the whole range. A heuristic: a scan costs `total`
/// draws, while drawing with rejection costs about `count` draws and a sort, but collides often in a dense sample.
const DENSE_SAMPLE_RATIO: u64 = 16;

/// The generator for every random choice in a build. Its output is the same on every platform.
pub(crate) type Random = rand_xoshiro::Xoshiro256PlusPlus;

/// A uniform sample without replacement of `count` numbers below `total`, in ascending order. If `count` exceeds
/// `total`, returns all of them.
pub(crate) fn sample_indices(random: &mut Random, total: u64, count: usize) -> Vec<u64> {
    if total <= count as u64 * DENSE_SAMPLE_RATIO {
        // Selection sampling (Knuth's Algorithm S): take each number with probability needed / remaining.
        let mut needed = count as u64;
        return (0..total)
            .filter(|at| (random.random_range(0..total - at) < needed).then(|| needed -= 1).is_some())
            .collect();
    }
    let mut chosen = Vec::with_capacity(count);
    while chosen.len() < count {
        chosen.extend((chosen.len()..count).map(|_| random.random_range(0..total)));
        chosen.sort_unstable();
        chosen.dedup();
    }
    chosen
}

/// A uniform sample without replacement of at most `count` of `rows`, in their original order.
pub(super) fn sample_rows(rows: &[u32], count: usize, random: &mut Random) -> Vec<u32> {
    sample_indices(random, rows.len() as u64, count.min(rows.len())).into_iter().map(|at| rows[at as usize]).collect()
}
