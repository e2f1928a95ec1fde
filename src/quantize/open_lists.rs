//! The lists that routing may return, when a predicate's matches are in only some of them.

use std::sync::Arc;

use super::centroids::Centroids;
use crate::simd::BLOCK;

pub(crate) struct OpenLists {
    /// By list, what is added to its score: 0 if it is open, and otherwise infinity. A block of padding follows.
    pub(super) penalties: Arc<[f32]>,
    /// By group of centroids, how many of its lists are open.
    pub(super) by_group: Vec<usize>,
}

impl OpenLists {
    /// Opens the lists of `centroids` that have any `matches`.
    pub(crate) fn new(centroids: &Centroids, matches: &[u32]) -> Self {
        let penalties = matches.iter().map(|&matches| if matches > 0 { 0.0 } else { f32::INFINITY });
        let in_group = |group| matches[centroids.lists_of(group)].iter().filter(|&&matches| matches > 0).count();
        Self {
            penalties: penalties.chain([0.0; BLOCK]).collect(),
            by_group: (0..centroids.groups()).map(in_group).collect(),
        }
    }
}
