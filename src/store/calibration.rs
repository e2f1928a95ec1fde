//! What was measured about an index so that a recall target can be turned into settings.

use serde::{Deserialize, Serialize};

/// The numbers of neighbors that are measured. Others are interpolated.
pub(crate) const CALIBRATED_KS: [usize; 3] = [1, 10, 100];
/// The recalls that are measured.
pub(crate) const TARGETS: [f64; 19] =
    [0.3, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.92, 0.94, 0.95, 0.96, 0.97, 0.98, 0.985, 0.99, 0.993, 0.995, 0.997, 0.999];

/// How much work reaches one recall.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Setting {
    /// Entries to scan for the hardest queries, in lists of the mean size.
    pub(crate) reach: f32,
    /// Groups of centroids to look in.
    pub(crate) groups: f32,
    /// Entries that the scan of codes keeps, as a multiple of k.
    pub(crate) keep: f32,
}

/// The cheapest settings for the first so many [`TARGETS`], at one k. The rest were not reached.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Curve {
    pub(crate) flat: Vec<Setting>,
    pub(crate) pq: Vec<Setting>,
}

/// How far the reach is cut for a query that lies clearly nearer to one centroid than to the rest.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Easing {
    /// The least share of the reach that any query gets.
    pub(crate) floor: f32,
    /// The share that queries got on average.
    pub(crate) mean: f32,
}

impl Default for Easing {
    fn default() -> Self {
        Self { floor: 1.0, mean: 1.0 }
    }
}

/// An index without measurements has the default, and is searched exactly.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Calibration {
    /// How many queries were measured.
    pub(crate) queries: usize,
    /// Whether they were the user's own, rather than held-out rows.
    pub(crate) tuned: bool,
    /// Groups of centroids to look in when routing to 1, 2, 4, ... lists.
    pub(crate) groups: Vec<u32>,
    pub(crate) easing: Easing,
    /// One for each of [`CALIBRATED_KS`].
    pub(crate) curves: [Curve; 3],
}
