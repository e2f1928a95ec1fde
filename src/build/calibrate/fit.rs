//! Finds the cheapest setting for each recall target.

use rayon::prelude::*;

use super::survey::{Crowd, Ranks, Survey, Ways};
use crate::search::cost;
use crate::store::{Easing, Setting, TARGETS};

/// The most that delivered recall may fall short of the target.
const TOLERANCE: f64 = 0.02;
/// The reaches that are tried start here, each this many times the last.
const FIRST_REACH: f32 = 0.5;
const STEP: f32 = 1.15;
/// The batch size that Flat settings are chosen for.
const FLAT_BATCH: usize = 64;

/// Sums of the queries' recalls.
#[derive(Clone, Copy, Default)]
struct Tally {
    sum: f64,
    squares: f64,
    count: f64,
}

impl Tally {
    fn add(&mut self, found: usize, of: usize) {
        if of > 0 {
            let recall = found as f64 / of as f64;
            *self = Self { sum: self.sum + recall, squares: self.squares + recall * recall, count: self.count + 1.0 };
        }
    }

    fn mean(self) -> f64 {
        self.sum / self.count.max(1.0)
    }

    /// The variance of the mean.
    fn variance(self) -> f64 {
        (self.squares / self.count.max(1.0) - self.mean().powi(2)).max(0.0) / self.count.max(1.0)
    }
}

/// How far a measured recall is marked down for the luck of the sample: enough to meet the target
/// more often than not, and to stay within the tolerance but for one time in a thousand.
fn caution(standard_error: f64) -> f64 {
    (0.75 * standard_error).max(3.1 * standard_error - TOLERANCE)
}

fn reach_at(level: f64) -> f32 {
    FIRST_REACH * STEP.powf(level as f32)
}

/// The share of the nearest `k` that is probed at each reach, looking in `groups` groups.
fn probed(survey: &Survey, crowd: &Crowd, k: usize, coded: bool, groups: u32, floor: f32) -> Vec<Tally> {
    let level_of = |reach: f32| ((reach / FIRST_REACH).ln() / STEP.ln()).ceil() as usize;
    let needed = |ways: &Ways| {
        let open = if coded { &ways.coded[..] } else { std::slice::from_ref(&ways.flat) };
        open.iter().filter(|way| way.groups <= groups).map(|way| way.reach).fold(f32::INFINITY, f32::min)
            / ways.hardness.max(floor)
    };
    let mut tallies = vec![Tally::default(); level_of(survey.version.lists() as f32) + 1];
    let mut first_found = vec![0; tallies.len()];
    for ways in crowd.queries.clone().map(|query| survey.ways.row(query)).map(|ways| &ways[..k.min(ways.len())]) {
        first_found.fill(0);
        ways.iter()
            .for_each(|ways| first_found.get_mut(level_of(needed(ways))).into_iter().for_each(|count| *count += 1));
        first_found.iter().zip(&mut tallies).fold(0, |found, (more, tally)| {
            tally.add(found + more, ways.len());
            found + more
        });
    }
    tallies
}

/// The reach at which codes come across most true neighbors.
pub(super) fn typical_reach(survey: &Survey) -> f32 {
    let enough = |crowd: &Crowd, k: usize, share: f64| {
        let tallies = probed(survey, crowd, k, true, u32::MAX, 1.0);
        let most = tallies[tallies.len() - 1].mean();
        tallies.iter().position(|tally| tally.mean() >= share * most).unwrap_or(0)
    };
    reach_at(
        survey.crowds().map(|crowd| enough(&crowd, 10, 0.96).max(enough(&crowd, 100, 0.9))).max().unwrap_or(0) as f64
    )
}

/// The easing under which the usual search is cheapest. On some data hardness says nothing, and it is none.
pub(super) fn easing(survey: &Survey, ranks: Option<&Ranks>) -> Easing {
    let hardness = || survey.ways.rows().filter_map(|ways| ways.first()).map(|ways| ways.hardness);
    let choices = [1.0, 0.4, 0.15].map(|floor: f32| {
        let easing = Easing {
            floor,
            mean: hardness().map(|share| share.max(floor)).sum::<f32>() / hardness().count().max(1) as f32,
        };
        let settings = settings(survey, 10, easing, ranks);
        let cost_at = |at: usize| {
            settings.get(at).map_or(1e30, |&setting| {
                cost(&survey.version, setting, easing, 10, ranks.is_none().then_some(FLAT_BATCH))
            })
        };
        (
            (0..TARGETS.len())
                .filter(|&at| (0.9..=0.98).contains(&TARGETS[at]))
                .map(|at| cost_at(at).ln())
                .sum::<f64>(),
            easing,
        )
    });
    choices.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).map_or_else(Easing::default, |best| best.1)
}

/// 1, and on by about `step` times each, up to and with `last`.
fn ladder(step: f64, last: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(1), move |&at| (at < last).then(|| ((at as f64 * step).ceil() as usize).min(last)))
}

/// The cheapest setting for each target that can be reached: with codes if there are `ranks`, else Flat.
pub(super) fn settings(survey: &Survey, k: usize, easing: Easing, ranks: Option<&Ranks>) -> Vec<Setting> {
    let version = &*survey.version;
    let crowds: Vec<Crowd> = survey.crowds().collect();
    let routings: Vec<_> = ladder(1.2, version.model().centroids.groups()).collect();
    let probed = |groups: usize| {
        crowds.iter().map(|crowd| probed(survey, crowd, k, ranks.is_some(), groups as u32, easing.floor)).collect()
    };
    let routings: Vec<(usize, Vec<_>)> = routings.par_iter().map(|&groups| (groups, probed(groups))).collect();
    let kept = |ranks: &Ranks, crowd: &Crowd, keep: usize| {
        let mut tally = Tally::default();
        for ranks in crowd.queries.clone().map(|query| ranks.ranks.row(query).iter().take(k).flatten()) {
            tally.add(ranks.clone().filter(|&&rank| (rank as usize) < keep).count(), ranks.count());
        }
        tally
    };
    let prunings: Vec<(f32, Vec<_>)> = match ranks {
        // A longer reach than was measured brings a few more rivals.
        Some(ranks) => (ladder(1.2, ranks.most).filter(|&keep| keep >= k))
            .map(|keep| (keep as f32 * 1.1 / k as f32, crowds.iter().map(|crowd| kept(ranks, crowd, keep)).collect()))
            .collect(),
        None => vec![(1.0, vec![Tally { sum: 1.0, squares: 1.0, count: 1.0 }; crowds.len()])],
    };
    let cheapest = |&target: &f64| {
        let choices = routings.iter().flat_map(|routing| prunings.iter().map(move |pruning| (routing, pruning)));
        let enough = choices.filter_map(|((groups, probed), (keep, kept))| {
            let mut levels = crowds
                .iter()
                .zip(probed)
                .zip(kept)
                .map(|((crowd, probed), kept)| level_for(target, crowd, k, probed, kept));
            let reach = reach_at(levels.try_fold(0.0, |most: f64, level| Some(most.max(level?)))?);
            let setting = Setting { reach, groups: *groups as f32, keep: *keep };
            Some((cost(version, setting, easing, k, ranks.is_none().then_some(FLAT_BATCH)), setting))
        });
        enough.min_by(|a, b| a.0.total_cmp(&b.0)).map(|cheapest| cheapest.1)
    };
    TARGETS.iter().map_while(cheapest).collect()
}

/// The level of reach at which a crowd gets its `target`, given what is probed at each level and what the codes keep.
fn level_for(target: f64, crowd: &Crowd, k: usize, probed: &[Tally], kept: &Tally) -> Option<f64> {
    // Having seen no miss does not show that there are none.
    let unseen = 1.0 / (crowd.queries.len() as f64 * (k as f64).sqrt());
    let recall = |probed: &Tally| {
        let error = (probed.variance() + kept.variance()).sqrt();
        // The latest rows are mostly like the rest, and their luck should then not raise the cost.
        probed.mean() * kept.mean() + if crowd.is_recent { error } else { -caution(error) - unseen }
    };
    let above = probed.iter().position(|probed| recall(probed) >= target)?;
    let short = |below: usize| (recall(&probed[above]) - target) / (recall(&probed[above]) - recall(&probed[below]));
    Some(above as f64 - above.checked_sub(1).map_or(0.0, short))
}
