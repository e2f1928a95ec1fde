//! Chooses the further lists, called spilled, in which a point is entered besides that of its nearest centroid.
//!
//! They are chosen among its nearest centroids, the *candidates*. In few dimensions the best are among the first dozen. In
//! many, dozens of centroids are about equally near, and one far down that ranking is often the most useful.

use rayon::prelude::*;

use super::assign::{AssignScratch, Assigner, MIN_SPILL_CANDIDATES, SearchHint};
use super::centroids::{ListId, RouteScratch};
use super::points::Points;
use crate::simd::kernels;

/// The most lists that one vector is entered in: its primary list and up to three spilled ones.
pub(crate) const MAX_ENTRIES: usize = 4;
/// The most candidates. With 160, a search of text embeddings at recall 0.99 would scan about a tenth less.
pub(crate) const MAX_SPILL_CANDIDATES: usize = 48;
/// A candidate beyond the fewest is dropped if its squared distance is over this many times that of the last of those. It
/// is then in another cluster of the data, where its residual has a low loss, but no query for the point would look.
const MAX_CANDIDATE_RATIO: f32 = 1.2;
/// The candidates must include the first share of the lists that would be chosen among the most candidates, and the groups
/// of centroids that are searched the second. Both trade build time for search time.
const SPILL_RECALL: [f32; 2] = [0.97, 0.96];
/// The dimensionless weight λ in the SOAR loss; see [`Assigner::lists`]. A heuristic: a higher value prefers a residual
/// orthogonal to the earlier ones over a near centroid.
const SOAR_LAMBDA: f32 = 2.0;

/// A point's assignment to one list.
#[derive(Clone, Copy, Default)]
pub(crate) struct ListAssignment {
    pub(crate) list: ListId,
    /// The squared distance to the list's centroid.
    pub(crate) squared: f32,
    /// The SOAR loss divided by the squared distance to the primary centroid. The higher it is, the less useful the
    /// entry.
    pub(crate) loss: f32,
}

impl Assigner {
    /// Fills `lists` with the primary list and then spilled lists, and returns how many it filled. That is fewer than
    /// `lists.len()` only if the search finds too few candidates.
    ///
    /// A query tends to miss a vector's list when it is parallel to the vector's residual `r`. So each spilled list is
    /// the candidate whose residual `s` minimizes `|s|^2 + λ Σ (s.r)^2 / |r|^2`, summed over the residuals `r` of the
    /// lists already chosen (SOAR, arXiv 2404.00774).
    pub(crate) fn lists(
        &self,
        point: &[f32],
        start: SearchHint,
        lists: &mut [ListAssignment],
        scratch: &mut AssignScratch,
    ) -> usize {
        self.search(point, start, if lists.len() > 1 { self.spill_candidates } else { 1 }, scratch);
        self.choose_lists(lists, scratch)
    }

    /// [`Assigner::lists`], from the candidates that a search has left in `scratch`.
    fn choose_lists(&self, lists: &mut [ListAssignment], scratch: &mut AssignScratch) -> usize {
        let AssignScratch { best, frontier, distances, .. } = scratch;
        if let Some(&(last, _)) = best.get(MIN_SPILL_CANDIDATES - 1) {
            best.retain(|(near, _)| *near <= last || near.score() <= MAX_CANDIDATE_RATIO * last.score());
        }
        frontier.clear();
        frontier.extend(best.iter().map(|(near, _)| near.tag()));
        let mut losses: [f32; MAX_SPILL_CANDIDATES] =
            std::array::from_fn(|at| best.get(at).map_or(f32::INFINITY, |near| near.0.score()));
        let (count, mut chosen) = (lists.len().min(best.len()), 0);
        for (entry, slot) in lists[..count].iter_mut().enumerate() {
            let (list, squared) = (best[chosen].0.tag(), best[chosen].0.score().max(f32::MIN_POSITIVE));
            *slot = ListAssignment {
                list: ListId(list),
                squared,
                loss: losses[chosen] / best[0].0.score().max(f32::MIN_POSITIVE),
            };
            if entry + 1 == count {
                break;
            }
            distances.clear();
            kernels().distances_to(self.points.row(list as usize), &self.points.values, frontier, distances);
            for ((loss, (near, _)), between) in losses.iter_mut().zip(&*best).zip(&*distances) {
                // The dot product of the two residuals, by the law of cosines.
                let product = (squared + near.score() - between) / 2.0;
                *loss += SOAR_LAMBDA * (product / squared) * product;
            }
            losses[chosen] = f32::INFINITY;
            chosen = (0..best.len()).min_by(|&a, &b| losses[a].total_cmp(&losses[b])).unwrap_or(0);
            if !losses[chosen].is_finite() {
                return entry + 1;
            }
        }
        count
    }

    /// Takes as many candidates, and searches as many groups for them, as the spilled lists of the points in `sample` need.
    pub(crate) fn widen_for_spills(&mut self, sample: &Points) {
        let ranks_of = |(route, scratch): &mut (RouteScratch, AssignScratch), point: &[f32]| {
            let near = self.table.nearest(point, false, self.table.groups(), MAX_SPILL_CANDIDATES, route).to_vec();
            self.search(point, SearchHint::Nearest(&near), MAX_SPILL_CANDIDATES, scratch);
            let (mut entries, group_ranks) = ([ListAssignment::default(); 3], route.group_ranks());
            let count = if near.is_empty() { 0 } else { self.choose_lists(&mut entries, scratch) };
            let ranks = |entry: &ListAssignment| {
                let rank = near.iter().take_while(|near| near.tag() != entry.list.0).count();
                [rank, group_ranks[self.table.group_of(entry.list)] as usize]
            };
            entries[..count].iter().skip(1).map(ranks).collect::<Vec<_>>()
        };
        let ranks: Vec<_> =
            sample.values.par_chunks(sample.width).map_init(Default::default, ranks_of).flatten_iter().collect();
        let [candidates, groups] = [0, 1].map(|kind| {
            let mut ranks: Vec<usize> = ranks.iter().map(|ranks| ranks[kind]).collect();
            ranks.sort_unstable();
            ranks.get((ranks.len() as f32 * SPILL_RECALL[kind]) as usize).map_or(0, |rank| rank + 1)
        });
        self.widen(candidates, groups);
    }
}
