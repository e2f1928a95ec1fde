//! What a format gives to the readers.

use super::attributes::Cells;
use crate::error::Result;
use crate::vectors::Dtype;

/// What is known of a file once it is open.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub dim: usize,
    pub dtype: Dtype,
    pub has_ids: bool,
    pub rows: Option<u64>,
}

/// Rows as read, before their values are checked.
#[derive(Default)]
pub(super) struct Batch {
    /// Little-endian elements, row after row.
    pub bytes: Vec<u8>,
    /// One a row, or none.
    pub ids: Vec<u64>,
    /// The line where each row starts; none for a binary file.
    pub lines: Vec<u64>,
    /// The other columns of each row, or of none.
    pub others: Vec<Cells>,
}

/// An open file of vectors.
pub(super) trait Source: Send {
    fn shape(&self) -> Shape;

    /// Whether attributes were asked for, and there may be some.
    fn has_attributes(&self) -> bool {
        false
    }

    /// The next `max` rows, or all that are left.
    fn read(&mut self, max: usize) -> Result<Batch>;
}

/// An open file of ids.
pub(super) trait IdSource: Send {
    /// The next `max` ids, or all that are left.
    fn read_ids(&mut self, max: usize) -> Result<Vec<u64>>;
}
