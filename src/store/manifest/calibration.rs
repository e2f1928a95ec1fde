//! Calibration: measurements, stored in the manifest, that turn a recall target into search settings.
//!
//! A search first ranks groups of centroids, then the centroids in the best groups, and then scans the nearest IVF
//! lists. The settings say how much work each step does.

use serde::{Deserialize, Serialize};

/// The values of k that are measured. Others are derived from these.
pub(crate) const CALIBRATED_KS: [usize; 3] = [1, 10, 100];
/// The recall targets that are measured.
pub(crate) const RECALL_TARGETS: [f64; 19] =
    [0.3, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.92, 0.94, 0.95, 0.96, 0.97, 0.98, 0.985, 0.99, 0.993, 0.995, 0.997, 0.999];

/// The search settings that reach one recall target at one k.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct SearchSetting {
    /// Entries to scan for the hardest queries, in multiples of the mean list size. It is like a fractional `nprobe`.
    #[serde(rename = "reach")]
    pub(crate) probe_budget: f32,
    /// Centroid groups to search when choosing lists.
    pub(crate) groups: f32,
    /// Candidates that the PQ filter keeps for exact re-ranking, as a multiple of k.
    pub(crate) keep: f32,
}

/// For one k, the cheapest setting for each of [`RECALL_TARGETS`] in order, up to the last that was reached.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Curve {
    /// For searches that scan the raw vectors.
    pub(crate) flat: Vec<SearchSetting>,
    /// For searches that scan PQ codes and re-rank.
    pub(crate) pq: Vec<SearchSetting>,
}

/// Adaptive probing gives only a share of the probe budget to an easy query, one that is much nearer to its first
/// centroid than to the following ones. The default turns it off.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct AdaptiveProbing {
    /// The smallest share of the probe budget that a query gets, from 0 to 1.
    #[serde(rename = "floor")]
    pub(crate) min_share: f32,
    /// The mean share that the calibration queries got, for estimating cost.
    pub(crate) mean: f32,
}

impl Default for AdaptiveProbing {
    fn default() -> Self {
        Self { min_share: 1.0, mean: 1.0 }
    }
}

/// An uncalibrated index has the default value, and is searched exactly.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Calibration {
    /// How many queries were measured.
    pub(crate) queries: usize,
    /// Whether the queries were supplied by the user, rather than held out from the index's rows.
    pub(crate) tuned: bool,
    /// Item `i` is the number of centroid groups to search in order to find nearly all of the nearest `2^i` lists.
    pub(crate) groups: Vec<u32>,
    #[serde(rename = "easing")]
    pub(crate) adaptive_probing: AdaptiveProbing,
    /// One for each of [`CALIBRATED_KS`].
    pub(crate) curves: [Curve; 3],
}
