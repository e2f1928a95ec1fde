//! Predicts the share of a query's true neighbors that lies in lists which it has not probed yet.
//!
//! The predictor is a small neural network, the same for every index. Its inputs are ratios, so they do not depend on
//! the scale of the data. `bench/fit_stopping.py` fits it and writes `miss_model.json`.

use std::sync::LazyLock;

use serde::Deserialize;

const INPUTS: usize = 17;
const HIDDEN_UNITS: usize = 32;
const WEIGHTS: &str = include_str!("miss_model.json");

/// What a query knows after a round. A *score* is the query's squared distance to a centroid, or their negated inner
/// product. The distances of its hits are in the same unit.
#[derive(Clone, Copy, Debug, Deserialize)]
pub(super) struct Evidence {
    pub(super) k: f32,
    /// 1 or 0.
    pub(super) is_inner_product: f32,
    /// The lists in which a row can be found, on average.
    pub(super) entries_per_row: f32,
    /// The usual distance between neighboring centroids.
    pub(super) spacing: f32,
    pub(super) query_length: f32,
    /// The lists that could be probed, and those that have been.
    pub(super) lists: f32,
    pub(super) probes: f32,
    /// The scores of the nearest list, of the list halfway through the probes, and of the first that was not probed.
    pub(super) first_score: f32,
    pub(super) middle_score: f32,
    pub(super) next_score: f32,
    pub(super) best_distance: f32,
    pub(super) mean_distance: f32,
    pub(super) kth_distance: f32,
    /// The mean score of the lists in which the hits were first met.
    pub(super) mean_hit_score: f32,
    /// The mean of `((rank + 0.5) / probes)^2` over the ranks of those lists. It is high while hits are still arriving.
    pub(super) lateness: f32,
}

/// `logit = inputs . direct + relu(inputs . hidden) . output`.
#[derive(Deserialize)]
struct Network {
    direct: [f32; INPUTS],
    hidden: [[f32; HIDDEN_UNITS]; INPUTS],
    output: [f32; HIDDEN_UNITS],
}

impl Evidence {
    /// The network's inputs. Each is clamped to the range that the network was fitted on.
    fn features(&self) -> [f32; INPUTS] {
        let (first, next, kth, is_ip) =
            (self.first_score, self.next_score, self.kth_distance, self.is_inner_product > 0.0);
        // About how much the score changes from one centroid to the next, and how much it has changed over the probes.
        let unit = self.spacing * if is_ip { self.query_length } else { next.abs().sqrt() } + 1e-30;
        let gap = (next - first).max(1e-6 * unit);
        let log = |value: f32, low: f32, high: f32| value.clamp(low, high).ln();
        let signed_log = |value: f32| log(1.0 + value.abs(), 1.0, 20.0).copysign(value);
        [
            log(self.k, 1.0, 100.0),
            self.is_inner_product,
            self.entries_per_row,
            log(self.probes, 2.0, 2048.0),
            log(1.0 - self.probes / self.lists, 0.05, 1.0),
            // How late the hits were met, by rank and by score.
            log(self.lateness, 0.002, 1.0),
            log((self.mean_hit_score - first) / gap, 0.02, 1.0),
            // How quickly the scores still rise.
            log((next - self.middle_score) / gap, 0.01, 1.0),
            // How spread out the hits are.
            log((kth - self.mean_distance) / gap, 0.01, 5.0),
            log((kth - self.best_distance) / gap, 0.03, 8.0),
            // How far beyond the k-th hit the next list is.
            signed_log((next - kth) / gap),
            signed_log((next - kth) / unit),
            // How far the probes reach.
            log(gap / unit, 0.002, 20.0),
            log(gap / (first.abs() + next.abs() + 1e-30), 0.001, 1.0),
            log(gap / (kth.abs() + 1e-30), 0.002, 20.0),
            if is_ip { 0.0 } else { log(next / (kth.abs() + 1e-30), 0.05, 20.0) },
            1.0,
        ]
    }

    /// The predicted share of the query's k nearest neighbors that it has not found.
    pub(super) fn missed(&self) -> f32 {
        static NETWORK: LazyLock<Network> =
            LazyLock::new(|| serde_json::from_str(WEIGHTS).expect("the weights are part of the source"));
        let (network, mut hidden, mut logit) = (&*NETWORK, [0.0; HIDDEN_UNITS], 0.0);
        for ((input, weights), direct) in self.features().into_iter().zip(&network.hidden).zip(network.direct) {
            hidden.iter_mut().zip(weights).for_each(|(sum, weight)| *sum += input * weight);
            logit += input * direct;
        }
        logit += hidden.iter().zip(network.output).map(|(sum, weight)| sum.max(0.0) * weight).sum::<f32>();
        1.0 / (1.0 + (-logit.clamp(-30.0, 30.0)).exp())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Deserialize)]
    struct Example {
        evidence: Evidence,
        missed: f32,
    }

    #[derive(Deserialize)]
    struct Examples {
        examples: Vec<Example>,
    }

    #[test]
    fn it_predicts_what_the_fitting_script_does_at_any_scale() {
        let examples = serde_json::from_str::<Examples>(WEIGHTS).unwrap().examples;
        assert!(examples.len() >= 5);
        for Example { evidence: e, missed } in examples {
            for length in [1.0, 1e-6, 1e6] {
                let squared = length * length;
                let scaled = Evidence {
                    spacing: e.spacing * length,
                    query_length: e.query_length * length,
                    first_score: e.first_score * squared,
                    middle_score: e.middle_score * squared,
                    next_score: e.next_score * squared,
                    best_distance: e.best_distance * squared,
                    mean_distance: e.mean_distance * squared,
                    kth_distance: e.kth_distance * squared,
                    mean_hit_score: e.mean_hit_score * squared,
                    ..e
                };
                assert!((scaled.missed() / missed - 1.0).abs() < 0.01, "{scaled:?} misses {missed}");
            }
        }
    }
}
