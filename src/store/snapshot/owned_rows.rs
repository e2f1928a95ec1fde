//! Links the rows of a dense field's segment to the rows of the main segment that it belongs to.

use std::sync::OnceLock;

use crate::store::segment::Segment;

pub(in crate::store) struct OwnedRows {
    /// The number of the main segment.
    pub(in crate::store) owner: u32,
    rows: OnceLock<Vec<u32>>,
}

impl OwnedRows {
    pub(super) fn new(owner: u32) -> Self {
        Self { owner, rows: OnceLock::new() }
    }

    /// For each row of `segment`, the row of `owner` that has the same id. It is computed at first use, by a merge join.
    pub(in crate::store) fn rows(&self, segment: &Segment, owner: &Segment) -> &[u32] {
        self.rows.get_or_init(|| {
            let mut rows = vec![0; segment.rows() as usize];
            let mut owners = (0..owner.rows()).filter_map(|rank| owner.row_by_rank(rank)).peekable();
            for row in (0..segment.rows()).filter_map(|rank| segment.row_by_rank(rank)) {
                while owners.next_if(|&other| owner.id(other) < segment.id(row)).is_some() {}
                rows[row as usize] = owners.peek().copied().unwrap_or(0);
            }
            rows
        })
    }
}
