//! The answer to a search.

use crate::attributes::Attributes;
use crate::ragged::Ragged;
use crate::search::Hit;

/// Each query's hits, in order of distance and then id. Every distance is exact.
#[derive(Clone, Debug, PartialEq)]
pub struct Neighbors {
    pub(crate) starts: Vec<usize>,
    pub(crate) ids: Vec<u64>,
    pub(crate) distances: Vec<f32>,
    /// One for each hit, or none at all.
    pub(crate) attributes: Vec<Attributes>,
    pub(crate) coverage: f64,
}

impl Neighbors {
    pub(crate) fn with_capacity(queries: usize) -> Self {
        let mut starts = Vec::with_capacity(queries + 1);
        starts.push(0);
        Self { starts, ids: Vec::new(), distances: Vec::new(), attributes: Vec::new(), coverage: 1.0 }
    }

    pub(crate) fn of(hits: &Ragged<Hit>) -> Self {
        let mut neighbors = Self::with_capacity(hits.len());
        hits.rows().for_each(|hits| neighbors.push(hits));
        neighbors
    }

    /// Adds the next query's hits.
    pub(crate) fn push(&mut self, hits: &[Hit]) {
        self.ids.extend(hits.iter().map(|hit| hit.id));
        self.distances.extend(hits.iter().map(|hit| hit.distance));
        self.starts.push(self.ids.len());
    }

    /// The hits of some of the queries.
    pub(crate) fn slice(&self, queries: std::ops::Range<usize>) -> Self {
        let hits = self.starts[queries.start]..self.starts[queries.end];
        let starts = self.starts[queries.start..=queries.end].iter().map(|start| start - hits.start).collect();
        Self {
            starts,
            ids: self.ids[hits.clone()].to_vec(),
            distances: self.distances[hits.clone()].to_vec(),
            attributes: self.attributes.get(hits).unwrap_or_default().to_vec(),
            coverage: self.coverage,
        }
    }

    /// The share of the index that was within reach. It is below 1 only with [`SearchOptions::allow_partial`](crate::SearchOptions::allow_partial).
    pub fn coverage(&self) -> f64 {
        self.coverage
    }

    /// The number of queries.
    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    /// Whether there were no queries.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The ids found for a query, nearest first.
    ///
    /// # Panics
    ///
    /// If there is no such query.
    pub fn ids(&self, query: usize) -> &[u64] {
        &self.ids[self.starts[query]..self.starts[query + 1]]
    }

    /// The distances of [`Neighbors::ids`].
    ///
    /// # Panics
    ///
    /// If there is no such query.
    pub fn distances(&self, query: usize) -> &[f32] {
        &self.distances[self.starts[query]..self.starts[query + 1]]
    }

    /// The attributes of [`Neighbors::ids`], if the search [asked for them](crate::SearchOptions::with_attributes).
    ///
    /// # Panics
    ///
    /// If there is no such query.
    pub fn attributes(&self, query: usize) -> &[Attributes] {
        self.attributes.get(self.starts[query]..self.starts[query + 1]).unwrap_or_default()
    }

    /// Ids and distances as tables of `k` columns, a missing hit as id -1 at infinite distance.
    pub fn padded(&self, k: usize) -> (Vec<i64>, Vec<f32>) {
        let (mut ids, mut distances) = (vec![-1; self.len() * k], vec![f32::INFINITY; self.len() * k]);
        for query in 0..self.len() {
            ids[query * k..][..k].iter_mut().zip(self.ids(query)).for_each(|(slot, &id)| *slot = id as i64);
            distances[query * k..][..k].iter_mut().zip(self.distances(query)).for_each(|(slot, &found)| *slot = found);
        }
        (ids, distances)
    }
}
