//! The in-memory form of ground truth and search results.

/// The `k` neighbors of each query, in row-major order. A missing neighbor has id -1 and distance +inf.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct NeighborTable {
    pub k: usize,
    pub ids: Vec<i64>,
    pub distances: Option<Vec<f32>>,
}

impl NeighborTable {
    pub fn row_count(&self) -> usize {
        self.ids.len().checked_div(self.k).unwrap_or(0)
    }
}

/// The neighbors of one query, as a line of a JSON Lines file.
#[derive(serde::Serialize)]
pub(crate) struct Hits {
    pub ids: Vec<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub distances: Option<Vec<f32>>,
}
