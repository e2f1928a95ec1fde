//! A search within a radius, as searches for more and more neighbors of the queries whose hits are all
//! within it. So the calibration for k nearest also serves here.

use super::Neighbors;
use crate::search::Hit;

/// The k that it starts from.
const FIRST_K: usize = 100;

pub(crate) struct Widening {
    found: Vec<Vec<Hit>>,
    /// The queries that may have more hits.
    open: Vec<usize>,
    asked: usize,
    k: usize,
    radius: f32,
}

impl Widening {
    /// Without a radius, it is one search for `k`.
    pub(crate) fn new(queries: usize, k: usize, radius: Option<f32>) -> Self {
        let (asked, radius) = radius.map_or((k, f32::INFINITY), |radius| (k.min(FIRST_K), radius));
        Self { found: vec![Vec::new(); queries], open: (0..queries).collect(), asked, k, radius }
    }

    /// The queries to search next, and for how many neighbors.
    pub(crate) fn next(&self) -> Option<(&[usize], usize)> {
        (!self.open.is_empty()).then_some((&self.open, self.asked))
    }

    /// Takes the hits of those queries.
    pub(crate) fn take(&mut self, found: Vec<Vec<Hit>>) {
        for (&query, mut hits) in self.open.iter().zip(found) {
            hits.truncate(hits.partition_point(|hit| hit.distance <= self.radius));
            self.found[query] = hits;
        }
        // A list that is nearly full may have missed some that would have filled it.
        self.open.retain(|&query| self.asked < self.k && self.found[query].len() * 4 > self.asked * 3);
        self.asked = (self.asked * 4).min(self.k);
    }

    pub(crate) fn finish(self) -> Neighbors {
        let mut neighbors = Neighbors::with_capacity(self.found.len());
        self.found.iter().for_each(|hits| neighbors.push(hits));
        neighbors
    }
}
