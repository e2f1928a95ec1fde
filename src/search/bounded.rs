//! Verification by error bounds: computes the exact distance of every candidate whose lower bound is not above the
//! query's k-th distance so far, lowest bound first.
//!
//! The stored bounds hold for queries that are distributed as the rows are. Each exact distance shows how wrong an
//! estimate was, so a query also measures its own errors, and widens the bounds if they are larger.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::round::{Answer, Bounds, MAX_ERROR_SCALE};
use super::row_numbers::RowNumbers;
use super::top_k::{Hit, keep_best};
use super::verify::{fill_ids, for_each_distance};
use crate::error::Result;
use crate::simd::{Query, Shortlist, capacity_bytes};
use crate::store::{RowAddress, Version};
use crate::vectors::Metric;

/// The fewest candidates that are looked up and measured together, so that their cache misses overlap. Heuristic.
const MIN_CHUNK: usize = 12;
/// The weights of an estimate that was too high, which is the kind that hides neighbors, and of one that was too low.
/// Candidates are chosen for low estimates, so those are usual. Heuristic.
const ERROR_WEIGHTS: [f32; 2] = [1.5, 0.5];
/// The measured error scale is averaged with this many imagined candidates whose squared scale is the second value.
const PRIOR: [f32; 2] = [4.0, 0.5];
/// If over this many times k rows are verified, the errors are large beside the gaps between neighbors, so that more
/// neighbors lie near their bounds. The scale then grows by the second value times the logarithm of the excess, up to
/// the third.
const CROWDING: [f32; 3] = [3.0, 0.12, 1.45];
/// Routing rounds the query to bytes. The error of a score is about this, times two lengths, over the root of the dimension.
const SCORE_ROUNDING: f32 = 0.02;

/// An entry that the PQ filter kept. The numbers are in the unit of the lists' scores.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Candidate {
    pub(crate) address: RowAddress,
    /// Its estimated distance less some standard deviations, and the size of one.
    pub(crate) lower_bound: f32,
    pub(crate) deviation: f32,
    pub(crate) list_score: f32,
}

/// Candidates in order of lower bound. Finding their rows takes time, so that is done only for those that need it.
pub(super) trait Candidates {
    fn count(&self) -> usize;
    fn lower_bound(&self, at: usize) -> f32;
    fn append(&self, range: Range<usize>, to: &mut Vec<Candidate>) -> Result<()>;
}

impl Candidates for [Candidate] {
    fn count(&self) -> usize {
        self.len()
    }

    fn lower_bound(&self, at: usize) -> f32 {
        self[at].lower_bound
    }

    fn append(&self, range: Range<usize>, to: &mut Vec<Candidate>) -> Result<()> {
        to.extend(&self[range]);
        Ok(())
    }
}

/// A row that has been measured.
#[derive(Clone, Copy, Default)]
struct Measured {
    address: RowAddress,
    /// Its estimated distance, and then its exact one.
    distance: f32,
    deviation: f32,
    list_score: f32,
}

/// One query's measured rows, which are kept from round to round, and buffers.
#[derive(Default)]
pub(super) struct BoundedScratch {
    measured: Vec<Measured>,
    /// By row address, the position in `measured`.
    positions: RowNumbers,
    /// The k lowest distances of the round, tagged with those positions.
    nearest: Shortlist,
    /// The next candidates whose rows are known.
    located: Vec<Candidate>,
}

impl BoundedScratch {
    pub(super) fn start_query(&mut self) {
        self.measured.clear();
        self.positions.clear();
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        let buffers = capacity_bytes(&self.measured) + capacity_bytes(&self.located);
        buffers + self.positions.capacity_bytes() + self.nearest.capacity_bytes()
    }
}

/// The verification of one round of one query.
pub(super) struct Verification<'a> {
    version: &'a Version,
    query: &'a Query,
    k: usize,
    /// Standard deviations between an estimate and its lower bound, at an error scale of 1.
    deviations: f32,
    error_scale: f32,
    /// The k-th distance so far.
    ceiling: f32,
    /// The standard deviation of the rounding in the lists' scores, which the entries' own deviations leave out.
    score_deviation: f32,
    /// Sums over the round's measured rows: of the weighted squared errors, and of the squared deviations.
    squared_errors: f64,
    squared_deviations: f64,
    /// The lowest deviation among those rows, and by how much the mean error exceeds that. Such an excess is a part of the
    /// error that every entry has, as for a query that lies in directions which the codes leave out.
    least_deviation: f32,
    common_deviation: f32,
    /// The round's first position in `scratch.measured`.
    first: usize,
    scratch: &'a mut BoundedScratch,
}

impl<'a> Verification<'a> {
    /// `list_score` is the score of the round's first list.
    pub(super) fn new(
        version: &'a Version,
        query: &'a Query,
        (k, deviations): (usize, f32),
        (bounds, list_score): (&Bounds, f32),
        scratch: &'a mut BoundedScratch,
    ) -> Self {
        // The distance from a centroid to its group's anchor is about twice that to the next centroid.
        let (space, offset) = (version.space(), 2.0 * version.model().centroids.spacing());
        let length = if space.metric == Metric::Ip {
            query.squared_norm().sqrt() as f32
        } else {
            list_score.abs().sqrt().max(offset)
        };
        scratch.nearest.reset(k);
        scratch.nearest.ignore_above(bounds.ceiling);
        Self {
            version,
            query,
            k,
            deviations,
            error_scale: bounds.error_scale,
            ceiling: bounds.ceiling,
            score_deviation: SCORE_ROUNDING * offset * length / (space.dim as f32).sqrt(),
            squared_errors: 0.0,
            squared_deviations: 0.0,
            least_deviation: f32::INFINITY,
            common_deviation: 0.0,
            first: scratch.measured.len(),
            scratch,
        }
    }

    /// The standard deviations that a scan should subtract from its estimates now.
    pub(super) fn margin(&self) -> f32 {
        self.deviations * self.error_scale
    }

    /// The highest lower bound that is worth verifying.
    fn limit(&self) -> f32 {
        let unlisted_error = self.margin() * self.score_deviation + self.deviations * self.common_deviation;
        self.version.space().score_per_distance() * self.ceiling + unlisted_error
    }

    /// The same for a scan that subtracted `margin` standard deviations, and an entry with a usual deviation.
    pub(super) fn reach(&self, margin: f32) -> f32 {
        let usual_deviation = (self.squared_deviations / self.verified().max(1) as f64).sqrt() as f32;
        self.limit() + (self.margin() - margin) * usual_deviation
    }

    fn verified(&self) -> usize {
        self.scratch.measured.len() - self.first
    }

    /// Verifies those of `candidates` that need it. Their scan subtracted `margin` standard deviations. Returns whether
    /// some were left whose bounds are too high, which means that no entry beyond the candidates matters either.
    pub(super) fn run(&mut self, candidates: &(impl Candidates + ?Sized), margin: f32) -> Result<bool> {
        let (mut next, size) = (0, MIN_CHUNK.max(self.k / 2));
        self.scratch.located.clear();
        while next < candidates.count() {
            let (limit, reach, widening) = (self.limit(), self.reach(margin), self.margin() - margin);
            let missing = if self.ceiling.is_finite() { 0 } else { self.k - self.scratch.nearest.sorted().len() };
            let chunk_end = next + size.max(2 * missing);
            let is_near = |&at: &usize| candidates.lower_bound(at) <= reach;
            let near_end = next + (next..candidates.count().min(chunk_end + MIN_CHUNK)).filter(is_near).count();
            if near_end == next {
                return Ok(true);
            }
            // `located` starts at `next`. The rows of the following chunk are fetched while this one is measured.
            let (known, count) = (next + self.scratch.located.len(), near_end.min(chunk_end) - next);
            candidates.append(known..near_end.max(known), &mut self.scratch.located)?;
            let located = &self.scratch.located[known - next..];
            self.version.prefetch_rows(located.iter().map(|candidate| candidate.address));
            self.measure(count, margin, |candidate| candidate.lower_bound - widening * candidate.deviation <= limit)?;
            self.update_error_scale();
            next += count;
        }
        Ok(false)
    }

    /// Measures `rows` whatever their codes say. Only [`Self::finish`] may follow.
    pub(super) fn measure_all(&mut self, rows: impl Iterator<Item = (RowAddress, f32)>) -> Result<()> {
        self.scratch.located.clear();
        self.scratch.located.extend(rows.map(|(address, list_score)| Candidate {
            address,
            list_score,
            ..Candidate::default()
        }));
        self.measure(self.scratch.located.len(), 0.0, |_| true)
    }

    /// Takes the first `count` located candidates, and measures those that are wanted, live and not measured yet.
    fn measure(&mut self, count: usize, margin: f32, is_wanted: impl Fn(&Candidate) -> bool) -> Result<()> {
        let BoundedScratch { measured, positions, nearest, located } = &mut *self.scratch;
        let (version, first) = (self.version, measured.len());
        let is_live = |candidate: &Candidate| !version.has_dead_rows() || version.ids.is_live(candidate.address);
        positions.reserve(count);
        measured.resize(first + count, Measured::default());
        for candidate in located[..count].iter().filter(|candidate| is_wanted(candidate) && is_live(candidate)) {
            let Candidate { address, lower_bound, deviation, list_score } = *candidate;
            // It is written as a new row in any case, which takes no branch.
            measured[positions.len()] =
                Measured { address, distance: lower_bound + margin * deviation, deviation, list_score };
            let known = &mut measured[positions.insert(address)].list_score;
            *known = if list_score < *known { list_score } else { *known };
        }
        located.drain(..count);
        measured.truncate(positions.len());
        if measured.len() == first {
            return Ok(());
        }
        let (to_score, some_row) = (version.space().score_per_distance(), measured[0].address);
        let mut has_nearer = false;
        for_each_distance(
            version,
            self.query,
            &mut measured[first..],
            |row| row.address,
            #[inline(always)]
            |at, row, distance| {
                // A prefetch waits for its page's address to be translated, so each is put between other work.
                version.vectors.prefetch_id(select_unpredictable(distance <= self.ceiling, row.address, some_row));
                let error = std::mem::replace(&mut row.distance, distance) - to_score * distance;
                let (weighted, deviation) =
                    (error * ERROR_WEIGHTS[usize::from(error <= 0.0)], row.deviation + self.score_deviation);
                self.squared_errors += f64::from(weighted).powi(2);
                self.squared_deviations += f64::from(deviation).powi(2);
                self.least_deviation = self.least_deviation.min(deviation);
                has_nearer |= nearest.offer_one(distance, (first + at) as u32);
            },
        )?;
        if has_nearer {
            nearest.reopen();
            self.ceiling = nearest.sorted().get(self.k - 1).map_or(self.ceiling, |worst| worst.score());
            nearest.ignore_above(self.ceiling);
        }
        Ok(())
    }

    fn update_error_scale(&mut self) {
        let (count, ratio) = (self.verified() as f32, (self.squared_errors / self.squared_deviations) as f32);
        let mean_error = (self.squared_errors as f32 / count).sqrt();
        self.common_deviation = (mean_error - self.least_deviation * self.error_scale).max(0.0);
        let measured = ((count * ratio + PRIOR[0] * PRIOR[1]) / (count + PRIOR[0])).sqrt();
        let excess = count / (CROWDING[0] * self.k as f32).max(MIN_CHUNK as f32);
        let crowding = if excess > 1.0 { (1.0 + CROWDING[1] * excess.ln()).min(CROWDING[2]) } else { 1.0 };
        // `max` ignores the NaN that no errors and no deviations give.
        self.error_scale = self.error_scale.max(measured.max(1.0) * crowding).min(MAX_ERROR_SCALE);
    }

    /// Puts the round's hits and work into `answer`.
    pub(super) fn finish(self, answer: &mut Answer) -> Result<()> {
        let verified = self.verified();
        let BoundedScratch { measured, nearest, .. } = self.scratch;
        // Of the rows that tie for the last place, the lowest ids win, so all of them are looked at.
        let below = nearest.sorted().iter().take_while(|near| near.score() < self.ceiling);
        let tied = measured[self.first..].iter().filter(|row| row.distance == self.ceiling);
        let near = below.map(|near| &measured[near.tag() as usize]).chain(tied);
        answer.hits.extend(near.map(|&Measured { address, distance, list_score, .. }| Hit {
            distance,
            list_score,
            id: 0,
            address,
        }));
        fill_ids(self.version, &mut answer.hits)?;
        keep_best(&mut answer.hits, self.k);
        (answer.report.work.rows_verified, answer.report.error_scale) = (verified as u64, self.error_scale);
        Ok(())
    }
}
