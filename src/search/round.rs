//! One round of a search, as a shard sees it: the lists to scan for each query, and what the scan returns.

use super::explanation::Explanation;
use super::probe::Probe;
use super::top_k::Hit;
use crate::ragged::Ragged;

/// The most that a query multiplies the stored error bounds of the codes by.
pub(super) const MAX_ERROR_SCALE: f32 = 1000.0;

/// The work of one round, with a row or an item for each query of the batch.
#[derive(Default)]
pub(crate) struct Round {
    pub(crate) probes: Ragged<Probe>,
    pub(crate) bounds: Vec<Bounds>,
}

/// What a query has learned before a round. It is sent to shards in this layout.
#[derive(Clone, Copy, Debug, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(crate) struct Bounds {
    /// The distance of its k-th hit so far. No farther row is wanted.
    pub(crate) ceiling: f32,
    /// See [`Report::error_scale`].
    pub(crate) error_scale: f32,
    /// The scores of the nearest list and of the farthest that is probed, which decide which outliers are measured. If
    /// they are NaN, none is.
    pub(crate) first_score: f32,
    pub(crate) last_score: f32,
}

impl Default for Bounds {
    fn default() -> Self {
        Self { ceiling: f32::INFINITY, error_scale: 1.0, first_score: f32::NAN, last_score: f32::NAN }
    }
}

impl Bounds {
    /// Whether the values are ones that a search can produce.
    pub(crate) fn is_valid(&self) -> bool {
        !self.ceiling.is_nan() && (1.0..=MAX_ERROR_SCALE).contains(&self.error_scale)
    }
}

/// What the search of one query did and learned, apart from its hits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Report {
    pub(crate) work: Explanation,
    /// How many times as large as their error bounds predict the errors of the codes are for this query. At least 1.
    pub(crate) error_scale: f32,
}

impl Default for Report {
    fn default() -> Self {
        Self { work: Explanation::default(), error_scale: 1.0 }
    }
}

impl Report {
    /// Adds the report of another shard or round.
    pub(crate) fn add(&mut self, other: Self) {
        (self.work, self.error_scale) =
            (other.work.after(self.work), self.error_scale.max(other.error_scale).min(MAX_ERROR_SCALE));
    }
}

/// One query's hits, nearest first, and its report.
#[derive(Default)]
pub(crate) struct Answer {
    pub(crate) hits: Vec<Hit>,
    pub(crate) report: Report,
}

/// The answers to all queries of a batch.
#[derive(Default)]
pub(crate) struct Found {
    pub(crate) hits: Ragged<Hit>,
    pub(crate) reports: Vec<Report>,
}

impl Found {
    pub(crate) fn push(&mut self, answer: &Answer) {
        self.hits.push(answer.hits.iter().copied());
        self.reports.push(answer.report);
    }
}

impl<'a> FromIterator<&'a Answer> for Found {
    fn from_iter<I: IntoIterator<Item = &'a Answer>>(answers: I) -> Self {
        let mut found = Self::default();
        answers.into_iter().for_each(|answer| found.push(answer));
        found
    }
}
