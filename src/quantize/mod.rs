//! What is learned from the data: centroids, the graph over them, and residual product codes.
//!
//! Everything here works on points: vectors as `f32`, of unit length under cosine, padded with zeros
//! to whole blocks. Results depend on the seed alone, never on the number of threads.

mod assign;
mod centroids;
mod codec;
mod graph;
mod grouping;
mod kmeans;
mod points;
mod spectrum;
mod train;

pub use assign::Effort;
pub(crate) use assign::{Assigner, CANDIDATES, Entry, Helper, MAX_ENTRIES, Start, Walker};
pub(crate) use centroids::{Centroids, ListId, RouteScratch};
pub use codec::Codes;
pub(crate) use codec::{Codec, CodecScratch};
pub(crate) use points::{Points, Space};
pub(crate) use train::train_centroids;

/// The generator behind every random choice. Its stream is the same on every platform.
pub(crate) type Random = rand_xoshiro::Xoshiro256PlusPlus;

/// `count` distinct numbers below `total`, ascending, each set equally likely.
pub(crate) fn choose(random: &mut Random, total: u64, count: usize) -> Vec<u64> {
    use rand::RngExt;

    if total <= count as u64 * 16 {
        let mut left = count as u64;
        return (0..total)
            .filter(|at| (random.random_range(0..total - at) < left).then(|| left -= 1).is_some())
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
