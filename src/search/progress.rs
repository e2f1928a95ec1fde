//! One query's progress from round to round: which lists it probes next, what it has found, and whether it may stop.

use super::explanation::StopReason;
use super::miss_model::Evidence;
use super::plan::{Plan, Stopping};
use super::probe::{Probe, hardness, merge_by_score};
use super::round::{Answer, Bounds, Report};
use super::route::{route, select_probes};
use super::stopping::GROWTH_RANGE;
use super::top_k::{Hit, keep_best_distinct};
use crate::quantize::{GroupSearch, ListId, RouteScratch};
use crate::simd::{Scored, kernels};
use crate::store::Version;
use crate::vectors::Metric;

/// The fewest lists in the first round. The model needs that many.
const MIN_PROBES: usize = 2;
/// When the ranked lists run out, at least this many times as many are ranked. Heuristic.
const RANKING_GROWTH: usize = 3;
/// A local round is cut to the lists that are ranked already, if it still multiplies the probes by this much. Heuristic.
const MIN_CUT_GROWTH: f32 = 1.2;

/// What routing needs for one query.
pub(super) struct Router<'a> {
    pub(super) version: &'a Version,
    pub(super) plan: &'a Plan,
    /// The query in the space of the centroids.
    pub(super) point: &'a [f32],
    pub(super) scratch: &'a mut RouteScratch,
}

/// How much of a query's routing was done together with other queries.
pub(super) enum Routed<'a> {
    Not,
    /// The score of each group of centroids.
    Groups(&'a [f32]),
    /// The nearest lists, and the search that can find more.
    Lists(&'a [Scored], GroupSearch),
}

#[derive(Default)]
pub(super) struct Progress {
    /// The lists that were probed in earlier rounds, and then those to come. Each part is in order of score.
    queue: Vec<Probe>,
    /// The next round is `queue[probed..wanted]`.
    probed: usize,
    wanted: usize,
    /// How many nearest lists routing was last asked for.
    ranked: usize,
    groups: GroupSearch,
    query_length: f32,
    pub(super) answer: Answer,
    pub(super) is_done: bool,
}

impl Progress {
    /// Chooses a query's first round.
    pub(super) fn start(router: &mut Router, routed: Routed) -> Self {
        let (group_scores, nearest, groups) = match routed {
            Routed::Not => (None, None, GroupSearch::default()),
            Routed::Groups(scores) => (Some(scores), None, GroupSearch::default()),
            Routed::Lists(nearest, groups) => (None, Some(nearest), groups),
        };
        let (version, plan) = (router.version, router.plan);
        let mut progress = Self { groups, ..Self::default() };
        let Some(rules) = &plan.stopping else {
            let queue = &mut progress.queue;
            if nearest.is_none_or(|nearest| select_probes(version, plan, (nearest, nearest.len()), queue).is_err()) {
                route(version, plan, router.point, router.scratch, queue);
            }
            return Self { wanted: progress.queue.len(), ..progress };
        };
        progress.query_length = kernels().dot(router.point, router.point).sqrt();
        progress.ranked = plan.lists_to_rank().min(version.lists());
        let nearest = nearest.unwrap_or_else(|| progress.rank(router, rules, group_scores));
        let budget = rules.first_entries(version, plan, hardness(nearest));
        progress.enqueue(version, rules, nearest);
        progress.wanted = loop {
            match progress.first_round(version, plan, budget as u64) {
                Some(probes) => break probes,
                None if progress.ranked >= version.lists() => break progress.queue.len(),
                None => progress.rank_more(router, rules),
            }
        };
        progress.prepare_round(router);
        progress
    }

    /// How many lists of the queue it takes to hold `budget` entries and k live rows, if it has that many.
    fn first_round(&self, version: &Version, plan: &Plan, budget: u64) -> Option<usize> {
        let matches = version.match_set.as_ref().map(|set| &set.counts(&version.vectors).by_list);
        let (needed, mut rows, mut entries) = (version.matching_rows().min(plan.k as u64), 0, 0);
        version.vectors.prefetch_sizes(self.queue.iter().take(plan.probes).map(|probe| probe.list));
        let last = self.queue.iter().position(|probe| {
            let size = version.vectors.list_size(probe.list);
            rows += matches.map_or(size.primary_rows, |matches| matches[probe.list.index()].into());
            entries += if plan.keep.is_some() { size.entries } else { size.primary_rows };
            rows >= needed && entries >= budget
        });
        last.map(|last| (last + 1).max(MIN_PROBES))
    }

    /// Replaces the lists to come with those of `nearest` that have not been probed.
    fn enqueue(&mut self, version: &Version, rules: &Stopping, nearest: &[Scored]) {
        if nearest.len() < self.ranked {
            // These are all the lists that have matches.
            self.ranked = version.lists();
        }
        self.queue.truncate(self.probed);
        let mut probed: Vec<ListId> = self.queue.iter().map(|probe| probe.list).collect();
        probed.sort_unstable();
        let matches = rules.matches(version);
        let is_wanted = |probe: &Probe| {
            matches.is_none_or(|matches| matches.by_list[probe.list.index()] > 0)
                && probed.binary_search(&probe.list).is_err()
        };
        // Further groups may add lists later.
        self.queue.reserve(nearest.len() * 3 / 2);
        if matches.is_none() && probed.is_empty() {
            self.queue.extend(nearest.iter().map(Probe::from));
        } else {
            self.queue.extend(nearest.iter().map(Probe::from).filter(is_wanted));
        }
    }

    fn rank_more(&mut self, router: &mut Router, rules: &Stopping) {
        let version = router.version;
        self.ranked = (self.ranked * RANKING_GROWTH).max(self.wanted * 3 / 2).min(version.lists());
        let nearest = self.rank(router, rules, None);
        self.enqueue(version, rules, nearest);
    }

    /// Searches the groups of centroids anew, for the nearest `self.ranked` lists.
    fn rank<'r>(&mut self, router: &'r mut Router, rules: &Stopping, group_scores: Option<&[f32]>) -> &'r [Scored] {
        let (centroids, is_ip) = (&router.version.model().centroids, router.version.space().metric == Metric::Ip);
        let mut scores = group_scores.unwrap_or_default().to_vec();
        if scores.is_empty() {
            centroids.score_groups(router.point, is_ip, &mut scores);
        }
        self.groups = rules.group_search(router.version, scores);
        let rule = rules.group_rule(router.plan, self.wanted);
        self.groups.nearest(centroids, (router.point, is_ip), rule, self.ranked, router.scratch)
    }

    /// Adds to the queue the lists of any further groups that the next round calls for.
    fn search_more_groups(&mut self, router: &mut Router, rules: &Stopping) {
        let (centroids, is_ip) = (&router.version.model().centroids, router.version.space().metric == Metric::Ip);
        let rule = rules.group_rule(router.plan, self.wanted);
        let Some(last) = self.queue.last() else { return };
        let (needed, kept) = ((rule, self.queue.get(rule.rank).unwrap_or(last).score), (self.ranked, last.score));
        let found = self.groups.widen(centroids, (router.point, is_ip), needed, kept, router.scratch);
        if !found.is_empty() {
            let known = self.queue.len() - self.probed;
            self.queue.extend(found.iter().map(Probe::from));
            merge_by_score(&mut self.queue[self.probed..], known);
            // The queue may exceed `ranked` by probed lists that a later ranking did not find again. A list must remain
            // after the round, or the query would stop as if it had probed them all.
            self.queue.truncate(self.ranked.max(self.wanted + 1));
        }
    }

    /// Ranks more lists if the next round needs them. One more than the round is needed, whose score is evidence.
    pub(super) fn prepare_round(&mut self, router: &mut Router) {
        let (Some(rules), lists) = (&router.plan.stopping, router.version.lists()) else { return };
        while self.queue.len() <= self.wanted && self.ranked < lists {
            let may_cut = self.probed > 0 && !rules.is_remote;
            if may_cut && (self.queue.len() - 1) as f32 >= MIN_CUT_GROWTH * self.probed as f32 {
                self.wanted = self.queue.len() - 1;
            } else {
                self.rank_more(router, rules);
            }
        }
        self.search_more_groups(router, rules);
        self.wanted = self.wanted.min(self.queue.len());
    }

    /// About how many lists will have been probed after the next round.
    pub(super) fn wanted(&self) -> usize {
        self.wanted
    }

    pub(super) fn nearest_list(&self) -> Option<ListId> {
        self.queue.first().map(|probe| probe.list)
    }

    /// The lists of the next round, and what the query knows before it.
    pub(super) fn round(&self, plan: &Plan) -> (&[Probe], Bounds) {
        let (probes, Answer { hits, report }) = (&self.queue[self.probed..self.wanted], &self.answer);
        let ceiling = hits.get(plan.k - 1).map_or(f32::INFINITY, |hit| hit.distance);
        let mut bounds = Bounds { ceiling, error_scale: report.error_scale, ..Bounds::default() };
        // Outliers are measured once. A later round may reach a remote shard that has not measured its own yet.
        if let (Some(rules), Some(last)) = (plan.stopping, probes.last())
            && (self.probed == 0 || rules.is_remote)
        {
            (bounds.first_score, bounds.last_score) = (self.queue[0].score, last.score);
        }
        (probes, bounds)
    }

    /// Takes the results of a round, and decides whether another follows.
    pub(super) fn finish_round(&mut self, version: &Version, plan: &Plan, hits: &[Hit], report: Report) {
        let (answer, is_remote) = (&mut self.answer, plan.stopping.is_some_and(|rules| rules.is_remote));
        answer.hits.reserve(if answer.hits.is_empty() { 2 * hits.len() } else { 0 });
        answer.hits.extend(hits);
        if answer.hits.len() > hits.len() && !hits.is_empty() {
            keep_best_distinct(&mut answer.hits, plan.k, is_remote);
        }
        answer.report.add(report);
        // A later round searches more groups, so it may find lists that are nearer than some of those before it.
        merge_by_score(&mut self.queue[..self.wanted], self.probed);
        (answer.report.work.lists_probed, self.probed) = (self.wanted as u64, self.wanted);
        answer.report.work.rounds += 1;
        let stop = match plan.stopping {
            None => StopReason::Fixed,
            // A shard of an earlier release gives no evidence. The first round was that release's whole search.
            Some(_) if answer.hits.len() == plan.k && hits.iter().any(|hit| hit.list_score.is_nan()) => {
                StopReason::Fixed
            }
            Some(_) if self.probed == self.queue.len() => StopReason::AllLists,
            Some(_) if answer.hits.len() < plan.k => {
                return self.wanted = (self.probed as f32 * GROWTH_RANGE[1]).ceil() as usize;
            }
            Some(rules) => {
                let outliers = answer.hits.iter().filter(|hit| hit.list_score == f32::NEG_INFINITY).count();
                let shares = (outliers as f32 / plan.k as f32, version.live_share() as f32);
                match rules.next_probes(&self.evidence(version, plan, &rules), shares, &self.answer.report) {
                    Some(wanted) => {
                        return self.wanted = rules.lengthen(self.probed, wanted, self.answer.report.work.rounds);
                    }
                    None => StopReason::Target,
                }
            }
        };
        self.answer.report.work.stop = stop;
        *self = Self { answer: std::mem::take(&mut self.answer), is_done: true, ..Self::default() };
    }

    /// It needs k hits, and a list that has not been probed.
    fn evidence(&self, version: &Version, plan: &Plan, rules: &Stopping) -> Evidence {
        let (probed, hits, space) = (&self.queue[..self.probed], &self.answer.hits, version.space());
        let (mut distances, mut scores, mut lateness) = (0.0, 0.0, 0.0);
        for hit in hits {
            let rank = probed.partition_point(|probe| probe.score < hit.list_score).min(probed.len() - 1);
            // Sums are of differences, which keeps their digits if the values are close together.
            distances += hit.distance - hits[0].distance;
            scores += probed[rank].score - probed[0].score;
            lateness += (rank as f32 + 0.5).powi(2);
        }
        let (k, probes, to_score) = (hits.len() as f32, probed.len() as f32, space.score_per_distance());
        let matches = rules.matches(version);
        let entries = if plan.keep.is_some() { version.entries() as f32 / version.rows.max(1) as f32 } else { 1.0 };
        Evidence {
            k,
            is_inner_product: f32::from(space.metric == Metric::Ip),
            entries_per_row: entries.max(1.0),
            spacing: version.model().centroids.spacing(),
            query_length: self.query_length,
            lists: matches.map_or(version.lists(), |matches| matches.lists_with_matches) as f32,
            probes,
            first_score: probed[0].score,
            middle_score: probed[probed.len() / 2].score,
            next_score: self.queue[self.probed].score.max(probed[probed.len() - 1].score),
            best_distance: to_score * hits[0].distance,
            mean_distance: to_score * (hits[0].distance + distances / k),
            kth_distance: to_score * hits[hits.len() - 1].distance,
            mean_hit_score: probed[0].score + scores / k,
            lateness: lateness / k / (probes * probes),
        }
    }
}
