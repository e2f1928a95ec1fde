//! Finds each query's true neighbors, and what it takes for a search to come across each of them.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use rayon::prelude::*;

use super::Setup;
use crate::error::Result;
use crate::quantize::{ListId, MAX_ENTRIES, RouteScratch};
use crate::ragged::Ragged;
use crate::search::{Batch, Plan, hardness, least_reach};
use crate::store::{CALIBRATED_KS, Place, Setting, Version};
use crate::vectors::{Metric, Vectors};

const MOST_K: usize = CALIBRATED_KS[2];
/// The most candidates that any setting asks for, for each list a vector is entered in.
const MOST_CANDIDATES: usize = 600;
/// The most lists whose order is worked out for one query.
const MOST_LISTS: usize = 1 << 15;

/// What it takes to probe one list: a reach, and looking in this many groups.
#[derive(Clone, Copy)]
pub(super) struct Way {
    pub(super) reach: f32,
    pub(super) groups: u32,
}

const NO_WAY: Way = Way { reach: f32::INFINITY, groups: 0 };

/// The ways to one true neighbor.
#[derive(Clone, Copy)]
pub(super) struct Ways {
    /// To its vector, in its home list.
    pub(super) flat: Way,
    /// The query's [`hardness`].
    pub(super) hardness: f32,
    /// To each of its codes.
    pub(super) coded: [Way; MAX_ENTRIES],
}

/// For each query and true neighbor, its best code's rank among the candidates, if it was probed.
pub(super) struct Ranks {
    pub(super) ranks: Ragged<Option<u32>>,
    /// The rank of those that were probed and are not among the candidates.
    pub(super) most: usize,
}

/// Some of the queries, which must reach the target on their own.
pub(super) struct Crowd {
    pub(super) queries: Range<usize>,
    pub(super) is_recent: bool,
}

pub(super) struct Survey<'a> {
    pub(super) version: Arc<Version>,
    /// For each query, its true neighbors, nearest first.
    pub(super) ways: Ragged<Ways>,
    truth: Ragged<Place>,
    /// For each query that is a row of the index, that row and its copies, sorted. A fresh query
    /// would have none of them for a neighbor.
    selves: Ragged<Place>,
    queries: &'a Vectors<'a>,
    setup: Setup<'a>,
}

impl<'a> Survey<'a> {
    pub(super) fn take(version: &Arc<Version>, queries: &'a Vectors, setup: Setup<'a>) -> Result<Self> {
        // Scanning a good part of the lists is as good as scanning all, if it is for a tenth of the queries.
        let wide = (version.lists() / 6).min(4096) as f32;
        let enough = wide >= 256.0 && {
            let tenth = queries.pick((0..queries.len()).step_by(10));
            let trial = Survey::within(version, &tenth, f32::INFINITY, setup)?;
            CALIBRATED_KS.iter().all(|&k| {
                let nearest = trial.ways.rows().flat_map(|ways| ways.iter().take(k));
                nearest.clone().filter(|ways| ways.flat.reach > wide).count() * 400 <= nearest.count()
            })
        };
        setup.monitor.report("calibrating", 1, Some(3))?;
        Self::within(version, queries, if enough { wide } else { f32::INFINITY }, setup)
    }

    pub(super) fn crowds(&self) -> impl Iterator<Item = Crowd> {
        let (first, end) = (self.queries.len() - self.setup.recent, self.queries.len());
        [Crowd { queries: 0..first, is_recent: false }, Crowd { queries: first..end, is_recent: true }]
            .into_iter()
            .filter(|crowd| !crowd.queries.is_empty())
    }

    /// Takes the nearest that Flat finds at `reach` for the truth.
    fn within(version: &Arc<Version>, queries: &'a Vectors, reach: f32, setup: Setup<'a>) -> Result<Self> {
        let (ways, truth, selves) = Default::default();
        let mut survey = Self { version: version.clone(), ways, truth, selves, queries, setup };
        let plan = Plan::of(version, Setting { reach, groups: f32::INFINITY, keep: 1.0 }, MOST_K + 1, false, 1);
        let found = survey.in_batches(plan, |_, batch| batch.scan(batch.route()?.as_ref()))?;
        for (query, hits) in found.rows().enumerate() {
            let is_self = |place: &Place| setup.held_out && version.vector(*place) == queries.row(query);
            let (mut selves, truth): (Vec<_>, Vec<_>) = hits.iter().map(|hit| hit.place).partition(is_self);
            selves.sort_unstable();
            survey.selves.push(selves);
            survey.truth.push(truth.into_iter().take(MOST_K));
        }
        survey.ways = survey.find_ways()?;
        Ok(survey)
    }

    /// Runs `work` on the queries in batches, giving it each batch's first query.
    fn in_batches<T: Copy>(&self, plan: Plan, work: impl Fn(usize, &Batch) -> Result<Ragged<T>>) -> Result<Ragged<T>> {
        let bytes = plan.bytes_a_query(&self.version, rayon::current_num_threads());
        let (mut all, size) = (Ragged::default(), (self.setup.memory / 4 / bytes).clamp(1, 1024));
        for first in (0..self.queries.len()).step_by(size) {
            let queries = self.queries.slice(first..self.queries.len().min(first + size)).into_owned();
            let batch =
                Batch { monitor: self.setup.monitor.clone(), ..Batch::new(self.version.clone(), queries, plan) };
            all.append(&work(first, &batch)?);
        }
        Ok(all)
    }

    fn find_ways(&self) -> Result<Ragged<Ways>> {
        let version = &*self.version;
        let mut places: Vec<Place> = self.truth.rows().flatten().copied().collect();
        places.par_sort_unstable();
        places.dedup();
        let lists = version.lists_of(&places);
        let sizes = (0..version.lists() as u32).map(|list| version.list_size(ListId(list)));
        let sizes: Vec<[u64; 2]> = sizes.map(|size| [size.homes, size.entries]).collect();
        let ways_of = |scratch: &mut RouteScratch, query: usize| {
            self.setup.monitor.check()?;
            let lists: Vec<_> = self
                .truth
                .row(query)
                .iter()
                .map(|place| lists.row(places.partition_point(|other| other < place)))
                .collect();
            let (ways, hardness) = self.ways_to_lists(query, &lists, &sizes, scratch);
            let way = |list: Option<&ListId>, coded: usize| {
                list.and_then(|list| ways.get(list)).map_or(NO_WAY, |ways| ways[coded])
            };
            Ok(lists
                .iter()
                .map(|lists| Ways {
                    flat: way(lists.first(), 0),
                    hardness,
                    coded: std::array::from_fn(|at| way(lists.get(at), 1)),
                })
                .collect())
        };
        let each: Vec<Vec<Ways>> =
            (0..self.truth.len()).into_par_iter().map_init(RouteScratch::default, ways_of).collect::<Result<_>>()?;
        let mut all = Ragged::default();
        each.into_iter().for_each(|ways| all.push(ways));
        Ok(all)
    }

    /// The ways, for Flat and for codes, to those of `wanted` that are not too far down a query's order of lists,
    /// and the query's hardness.
    fn ways_to_lists(
        &self,
        query: usize,
        wanted: &[&[ListId]],
        sizes: &[[u64; 2]],
        scratch: &mut RouteScratch,
    ) -> (HashMap<ListId, [Way; 2]>, f32) {
        let (version, space, centroids) = (&*self.version, self.version.space(), &self.version.model().centroids);
        let mut point = vec![0.0; space.width()];
        space.embed(self.queries.row(query), self.queries.dtype(), &mut point);
        let mut is_wanted = vec![false; sizes.len()];
        wanted.iter().copied().flatten().for_each(|list| is_wanted[list.index()] = true);
        let mut count = 1024;
        loop {
            let order =
                centroids.nearest(&point, space.metric == Metric::Ip, centroids.groups(), count, scratch).to_vec();
            let (group_ranks, mut before, mut ways) = (scratch.group_ranks(), [0, 0], HashMap::new());
            for (rank, list) in order.iter().map(|near| ListId(near.tag())).enumerate() {
                if is_wanted[list.index()] {
                    let groups = group_ranks[centroids.group_of(list)] + 1;
                    ways.insert(
                        list,
                        [0, 1]
                            .map(|coded| Way { reach: least_reach(version, coded == 1, rank, before[coded]), groups }),
                    );
                }
                before = [0, 1].map(|coded| before[coded] + sizes[list.index()][coded]);
            }
            if count >= version.lists().min(MOST_LISTS) || wanted.iter().all(|lists| ways.contains_key(&lists[0])) {
                return (ways, if space.metric == Metric::Ip { 1.0 } else { hardness(&order) });
            }
            count = (count * 6).min(MOST_LISTS);
        }
    }

    /// Runs the real filter at `reach`, to see where it ranks the true neighbors that it comes across.
    pub(super) fn rank_codes(&self, reach: f32) -> Result<Ranks> {
        let most = (MOST_CANDIDATES as u64 * self.version.entries() / self.version.rows) as usize;
        let setting = Setting { reach, groups: f32::INFINITY, keep: (most + MAX_ENTRIES) as f32 };
        let ranks = self.in_batches(Plan::of(&self.version, setting, 1, true, 1), |first, batch| {
            let candidates = batch.filter(&batch.route()?.unwrap_or_default())?;
            Ragged::in_parallel(batch.queries.len(), |at, ranks| {
                let query = first + at;
                let mut truth: Vec<_> = self.truth.row(query).iter().copied().zip(0..).collect();
                truth.sort_unstable();
                ranks.clear();
                ranks.extend(
                    self.ways
                        .row(query)
                        .iter()
                        .map(|ways| ways.coded.iter().any(|way| way.reach <= reach).then_some(most as u32)),
                );
                for (place, rank) in candidates
                    .row(at)
                    .iter()
                    .filter(|place| self.selves.row(query).binary_search(place).is_err())
                    .zip(0..)
                {
                    if let Ok(found) = truth.binary_search_by_key(place, |neighbor| neighbor.0) {
                        let best: &mut Option<u32> = &mut ranks[truth[found].1];
                        *best = best.map(|best| best.min(rank));
                    }
                }
                Ok(())
            })
        })?;
        Ok(Ranks { ranks, most })
    }
}
