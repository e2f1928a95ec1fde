//! What a search did for one query, as it is reported to users.

use serde::{Deserialize, Serialize};

use crate::named::named_enum;

named_enum!(
    /// Why a query's search ended.
    #[derive(Default)]
    StopReason, "reason to stop", {
        /// The lists that were left were predicted to hold so few neighbors that the recall target is met.
        Target = "target",
        /// Every list that could hold a neighbor had been probed.
        AllLists = "all_lists",
        /// `probes` or `rerank` fixed the work.
        #[default]
        Fixed = "fixed",
        /// The search was exact: it measured every vector that matches.
        Exact = "exact",
    }
);

/// The work that a search did for one query. See [`SearchOptions::explain`](crate::SearchOptions::explain).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Explanation {
    /// IVF lists that were probed.
    pub lists_probed: u64,
    /// Codes that were scanned in those lists, or vectors in mode flat.
    pub entries_scanned: u64,
    /// Vectors that were compared with the query.
    pub rows_verified: u64,
    /// How many times lists were chosen and scanned.
    pub rounds: u32,
    /// Why the search ended.
    pub stop: StopReason,
}

impl Explanation {
    /// An exact search of so many `rows`.
    pub(crate) fn exact(lists: usize, rows: u64) -> Self {
        Self {
            lists_probed: lists as u64,
            entries_scanned: rows,
            rows_verified: rows,
            rounds: 1,
            stop: StopReason::Exact,
        }
    }

    /// This search's work together with that of an `earlier` one for the same query.
    pub(crate) fn after(self, earlier: Self) -> Self {
        Self {
            lists_probed: self.lists_probed.saturating_add(earlier.lists_probed),
            entries_scanned: self.entries_scanned.saturating_add(earlier.entries_scanned),
            rows_verified: self.rows_verified.saturating_add(earlier.rows_verified),
            rounds: self.rounds.saturating_add(earlier.rounds),
            stop: self.stop,
        }
    }
}
