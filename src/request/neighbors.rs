//! The answer to a search.

use std::ops::Range;

use crate::attributes::Attributes;
use crate::ragged::Ragged;
use crate::search::{Explanation, Found, Hit};

/// Each query's hits, in order of distance and then id. Every distance is exact.
#[derive(Clone, Debug, PartialEq)]
pub struct Neighbors {
    /// Query `i` has the hits `starts[i]..starts[i + 1]`.
    pub(crate) starts: Vec<usize>,
    pub(crate) ids: Vec<u64>,
    pub(crate) distances: Vec<f32>,
    /// In an index of string ids, one for each hit. Otherwise none.
    pub(crate) string_ids: Vec<String>,
    /// One for each hit, or none at all.
    pub(crate) attributes: Vec<Attributes>,
    /// One for each query, or none at all.
    pub(crate) explanations: Vec<Explanation>,
    pub(crate) coverage: f64,
}

impl Neighbors {
    pub(crate) fn with_capacity(queries: usize) -> Self {
        let mut starts = Vec::with_capacity(queries + 1);
        starts.push(0);
        let (ids, distances, string_ids, attributes, explanations) = Default::default();
        Self { starts, ids, distances, string_ids, attributes, explanations, coverage: 1.0 }
    }

    pub(crate) fn from_hits(hits: Ragged<Hit>) -> Self {
        let mut neighbors = Self::with_capacity(hits.len());
        neighbors.extend(&Found { hits, reports: Vec::new() }, false);
        neighbors
    }

    /// Appends a query for each answer in `found`, with its explanation if `explain`.
    pub(crate) fn extend(&mut self, found: &Found, explain: bool) {
        self.explanations.extend(found.reports.iter().take_while(|_| explain).map(|report| report.work));
        for hits in found.hits.rows() {
            self.ids.extend(hits.iter().map(|hit| hit.id));
            self.distances.extend(hits.iter().map(|hit| hit.distance));
            self.starts.push(self.ids.len());
        }
    }

    /// Appends one query, whose hits are those of `query` in `from` with these `ranks`.
    fn push_from(&mut self, from: &Self, query: usize, ranks: Range<usize>) {
        self.ids.extend(&from.ids(query)[ranks.clone()]);
        self.distances.extend(&from.distances(query)[ranks.clone()]);
        self.string_ids.extend_from_slice(from.string_ids(query).get(ranks.clone()).unwrap_or_default());
        self.attributes.extend_from_slice(from.attributes(query).get(ranks).unwrap_or_default());
        self.explanations.extend(from.explanations.get(query));
        self.starts.push(self.ids.len());
        self.coverage = self.coverage.min(from.coverage);
    }

    /// Appends some `queries` of `from`. Each keeps the range of its hits that `ranks` returns for its distances.
    pub(crate) fn extend_from(&mut self, from: &Self, queries: Range<usize>, ranks: impl Fn(&[f32]) -> Range<usize>) {
        queries.for_each(|query| self.push_from(from, query, ranks(from.distances(query))));
    }

    /// Some of the `queries`. Each keeps the range of its hits that `ranks` returns for its distances.
    pub(crate) fn select(&self, queries: Range<usize>, ranks: impl Fn(&[f32]) -> Range<usize>) -> Self {
        let mut selected = Self::with_capacity(queries.len());
        selected.extend_from(self, queries, ranks);
        selected
    }

    /// Replaces the hits of `queries`, which are in ascending order, by those of the queries of `replacements`. Their
    /// explanations count the work of both searches.
    pub(crate) fn replace(&mut self, queries: &[usize], replacements: &Self) {
        let mut all = Self { coverage: self.coverage, ..Self::with_capacity(self.len()) };
        for query in 0..self.len() {
            let (from, query) = queries.binary_search(&query).map_or((&*self, query), |at| (replacements, at));
            all.push_from(from, query, 0..from.ids(query).len());
        }
        for &query in queries.iter().take_while(|_| !self.explanations.is_empty()) {
            all.explanations[query] = all.explanations[query].after(self.explanations[query]);
        }
        *self = all;
    }

    /// The share of the index that could be searched. It is below 1 only with
    /// [`SearchOptions::allow_partial`](crate::SearchOptions::allow_partial).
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

    /// The ids found for a query, nearest first. In an index of string ids, use [`Neighbors::string_ids`]: these are then
    /// numbers that mean nothing outside the engine.
    ///
    /// # Panics
    ///
    /// If there is no such query.
    pub fn ids(&self, query: usize) -> &[u64] {
        &self.ids[self.starts[query]..self.starts[query + 1]]
    }

    /// The ids found for a query in an index of string ids, nearest first. It is empty for an index of integer ids.
    ///
    /// # Panics
    ///
    /// If there is no such query.
    pub fn string_ids(&self, query: usize) -> &[String] {
        self.string_ids.get(self.starts[query]..self.starts[query + 1]).unwrap_or_default()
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

    /// The work done for each query, if the search [asked for that](crate::SearchOptions::explain).
    pub fn explanations(&self) -> &[Explanation] {
        &self.explanations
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
