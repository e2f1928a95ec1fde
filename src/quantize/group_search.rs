//! A query's search for its nearest lists, which takes as many groups of centroids as that query needs.
//!
//! A group's best centroid is nearer than its anchor by some *gain*. A further group is searched if, with the gains seen
//! so far, its best centroid could be among the lists that matter. When a query goes on to more lists, the search is
//! widened without scanning any group again.

use std::cell::Cell;
use std::sync::Arc;

use super::centroids::{Centroids, RouteScratch};
use super::open_lists::OpenLists;
use crate::simd::{PanelSearch, Scored, Shortlist, kernels};

/// A standard deviation that is measured on few gains may be much too low. After n groups, it is multiplied by
/// 1 + this / n. Heuristic.
const FEW_GROUPS: f32 = 8.0;
/// A group is wide if its radius is over this many times the mean of those searched, as are those that a compaction adds
/// for outliers. Its gain may be larger than theirs, by the second number times the share that it is wider. Heuristic.
const WIDE_GROUP_RATIO: f32 = 1.2;
const WIDE_GROUP_GAIN: f32 = 4.0;
/// The most bytes of buffers that a thread keeps between batches.
const MAX_RETAINED_BYTES: usize = 1 << 20;

/// How far a [`GroupSearch`] goes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct GroupRule {
    /// The groups that are searched in any case.
    pub(crate) min_groups: usize,
    /// A further group's gain is taken to be the mean gain plus this many standard deviations.
    pub(crate) deviations: f32,
    /// The lists that matter are those up to this rank.
    pub(crate) rank: usize,
}

/// The default has no groups left to search.
#[derive(Default)]
pub(crate) struct GroupSearch {
    /// The [score](Centroids::score_groups) of each group, or infinity once it has been searched.
    scores: Vec<f32>,
    /// The groups that were searched, and the lists in them.
    searched: usize,
    lists: usize,
    /// The sums of the gains and of their squares.
    gains: f64,
    squares: f64,
    /// The sum of the radii of the groups that were searched.
    radii: f32,
    /// The only lists that it may find, unless it may find all.
    open: Option<Arc<OpenLists>>,
}

impl GroupSearch {
    /// A search for a point that has these `scores` of the groups. With `open`, it finds no other lists.
    pub(crate) fn new(mut scores: Vec<f32>, open: Option<&Arc<OpenLists>>) -> Self {
        let by_group = scores.iter_mut().zip(open.map_or(&[][..], |open| &open.by_group));
        by_group.filter(|(_, lists)| **lists == 0).for_each(|(score, _)| *score = f32::INFINITY);
        Self { scores, open: open.cloned(), ..Self::default() }
    }

    fn start(&self, panel: &mut PanelSearch, (point, inner_product): (&[f32], bool), count: usize) {
        panel.start(point, inner_product, count);
        self.open.iter().for_each(|open| panel.penalize(open.penalties.clone()));
    }

    /// Approximately the `count` lists nearest to `point`, as [`Centroids::nearest`] gives them.
    pub(crate) fn nearest<'s>(
        &mut self,
        centroids: &Centroids,
        (point, inner_product): (&[f32], bool),
        rule: GroupRule,
        count: usize,
        scratch: &'s mut RouteScratch,
    ) -> &'s [Scored] {
        self.start(&mut scratch.panel, (point, inner_product), count);
        loop {
            let RouteScratch { groups, chosen, panel, .. } = scratch;
            self.next_groups(centroids, (rule, count), &mut panel.lists, groups).clone_into(chosen);
            if scratch.chosen.is_empty() {
                return scratch.panel.lists.sorted();
            }
            self.scan_chosen(centroids, scratch);
        }
    }

    /// The same for many `points`, which are concatenated. Nearby points share most of their groups, and each is read
    /// once for all of them. `take` is called with each point's position, its search and its lists, in order.
    pub(crate) fn nearest_for_batch<E>(
        centroids: &Centroids,
        (points, inner_product): (&[f32], bool),
        mut searches: Vec<Self>,
        (rule, count): (GroupRule, usize),
        mut take: impl FnMut(usize, Self, &[Scored]) -> Result<(), E>,
    ) -> Result<(), E> {
        thread_local!(static PANELS: Cell<Vec<PanelSearch>> = Cell::default());
        let mut panels = PANELS.take();
        panels.resize_with(searches.len(), PanelSearch::default);
        let each = panels.iter_mut().zip(points.chunks(points.len() / searches.len())).zip(&searches);
        each.for_each(|((panel, point), search)| search.start(panel, (point, inner_product), count));
        let (mut open, mut groups, mut pairs) =
            ((0..searches.len()).collect::<Vec<_>>(), Shortlist::default(), Vec::new());
        while !open.is_empty() {
            pairs.clear();
            open.retain(|&at| {
                let next = searches[at].next_groups(centroids, (rule, count), &mut panels[at].lists, &mut groups);
                pairs.extend(next.iter().map(|&group| (at, group)));
                !next.is_empty()
            });
            let record = |at: usize, group, lowest| searches[at].record(centroids, group, lowest);
            centroids.scan_groups(pairs.iter().copied(), &mut panels, record);
        }
        let mut each = searches.into_iter().zip(&mut panels).enumerate();
        let outcome = each.try_for_each(|(at, (search, panel))| take(at, search, panel.lists.sorted()));
        if panels.iter().map(PanelSearch::capacity_bytes).sum::<usize>() <= MAX_RETAINED_BYTES {
            PANELS.set(panels);
        }
        outcome
    }

    /// The groups to search next for `count` lists, given the `lists` that were found so far.
    fn next_groups<'g>(
        &self,
        centroids: &Centroids,
        (rule, count): (GroupRule, usize),
        lists: &mut Shortlist,
        groups: &'g mut Shortlist,
    ) -> &'g [Scored] {
        // Each step at most doubles the groups, since the limit falls as nearer lists are found.
        groups.reset(self.searched.max(rule.min_groups).min(centroids.groups()));
        if self.lists >= count
            && let Some(last) = lists.sorted().get(rule.rank.min(count - 1))
        {
            groups.ignore_above(last.score() + self.gain(rule));
        }
        kernels().offer_all(&self.scores, 0, groups);
        groups.sorted()
    }

    /// Searches the further groups that could have a list of at most the score `needed`. Returns their best `count` lists
    /// whose scores are at most `ceiling`, nearest first.
    pub(crate) fn widen<'s>(
        &mut self,
        centroids: &Centroids,
        (point, inner_product): (&[f32], bool),
        (rule, needed): (GroupRule, f32),
        (count, ceiling): (usize, f32),
        scratch: &'s mut RouteScratch,
    ) -> &'s [Scored] {
        let (gain, usual_radius) = (self.gain(rule), WIDE_GROUP_RATIO * self.radii / self.searched.max(1) as f32);
        let per_radius = WIDE_GROUP_GAIN * gain.abs() / usual_radius.max(f32::MIN_POSITIVE);
        // A wide group may be wide for other reasons than the rest, so its bias is not trusted.
        let bias_weight = if inner_product { 0.0 } else { 1.0 };
        let lowered = |((&score, &radius), &bias): ((&f32, &f32), &f32)| {
            let more_gain = per_radius * (radius - usual_radius) + bias_weight * bias;
            score - f32::from_bits(more_gain.to_bits() & u32::from(radius > usual_radius).wrapping_neg())
        };
        scratch.scores.clear();
        scratch.scores.extend(self.scores.iter().zip(centroids.radii()).zip(centroids.biases()).map(lowered));
        scratch.chosen.clear();
        let limit = (needed + gain).min(f32::MAX);
        if !scratch.scores.iter().fold(false, |any, &score| any | (score <= limit)) {
            return &[];
        }
        for (group, _) in scratch.scores.iter().enumerate().filter(|(_, score)| **score <= limit) {
            scratch.chosen.push(Scored::new(self.scores[group], group as u32));
        }
        self.start(&mut scratch.panel, (point, inner_product), count);
        scratch.panel.lists.ignore_above(ceiling);
        self.scan_chosen(centroids, scratch);
        scratch.panel.lists.sorted()
    }

    fn scan_chosen(&mut self, centroids: &Centroids, RouteScratch { chosen, panel, .. }: &mut RouteScratch) {
        for (at, &group) in chosen.iter().enumerate() {
            self.record(centroids, group, centroids.scan_group(group, chosen.get(at + 1), panel));
        }
    }

    /// Notes that `group` was searched, and that its best list had the score `lowest`.
    fn record(&mut self, centroids: &Centroids, group: Scored, lowest: f32) {
        let (number, gain) = (group.tag() as usize, f64::from(group.score() - lowest));
        (self.gains, self.squares) = (self.gains + gain, self.squares + gain * gain);
        self.scores[number] = f32::INFINITY;
        self.radii += centroids.radii()[number];
        self.searched += 1;
        self.lists += self.open.as_ref().map_or_else(|| centroids.lists_of(number).len(), |open| open.by_group[number]);
    }

    /// The largest gain that a further group is expected to have.
    fn gain(&self, rule: GroupRule) -> f32 {
        let (mean, mean_square) =
            (self.gains / self.searched.max(1) as f64, self.squares / self.searched.max(1) as f64);
        let deviations = rule.deviations * (1.0 + FEW_GROUPS / self.searched.max(1) as f32);
        (mean + f64::from(deviations) * (mean_square - mean * mean).max(0.0).sqrt()) as f32
    }
}
