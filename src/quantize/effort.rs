//! The build effort levels, and the training and assignment parameters of each.

use crate::named::named_enum;

named_enum!(
    /// The trade-off between build time and how accurately vectors are assigned to their nearest centroids.
    #[derive(Default)]
    Effort, "effort", {
        /// Compare every vector with every centroid. The slow, exact reference.
        Full = "full",
        /// Train on a subset, and find near centroids through a graph over them.
        #[default]
        Fast = "fast",
        /// Like `Fast`, with fewer k-means iterations and a smaller graph.
        UltraFast = "ultra-fast",
    }
);

/// The parameters of an [`Effort`]. Raising any of them spends build time on recall. The values are heuristics with no
/// separate measurements. With many lists, `Full` takes tens of times as long as `Fast`, for under a point of recall.
pub(super) struct EffortParams {
    /// k-means iterations within each coarse cell of the hierarchical k-means that gives the initial centroids.
    pub(super) init_iterations: usize,
    /// Lloyd iterations over all centroids.
    pub(super) iterations: u64,
    /// Neighbors of each centroid in the graph that assignment searches. `Full` uses no graph.
    pub(super) graph_degree: usize,
    /// Graph searches start in enough clusters of centroids to hold this fraction of points' two nearest centroids.
    pub(super) group_recall: f64,
    /// Whether the first Lloyd iteration searches from those clusters, and not from each point's present centroid. In many
    /// dimensions, a point's nearest centroid is often in another coarse cell, where the graph does not lead.
    pub(super) starts_afresh: bool,
}

impl Effort {
    pub(super) fn params(self) -> EffortParams {
        let (init_iterations, iterations, graph_degree, group_recall) = match self {
            Self::Full => (4, 3, 16, 0.7),
            Self::Fast => (2, 3, 32, 0.9),
            Self::UltraFast => (2, 1, 16, 0.7),
        };
        EffortParams { init_iterations, iterations, graph_degree, group_recall, starts_afresh: self == Self::Fast }
    }
}
