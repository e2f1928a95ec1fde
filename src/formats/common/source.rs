//! The traits that a file format implements to supply vectors, ids or attributes.

use std::collections::BTreeMap;

use super::cells::Cells;
use super::declared::Declared;
use crate::error::Result;
use crate::record::{FieldValue, Id, IdType};
use crate::vectors::Dtype;

/// The properties of a file of vectors that are known as soon as it is open.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub dim: usize,
    pub dtype: Dtype,
    /// `None` if the file has no ids.
    pub id_type: Option<IdType>,
    /// `None` if the count is unknown, or the file should be read only once.
    pub rows: Option<u64>,
}

/// Rows as read, before their values are checked.
#[derive(Default)]
pub(crate) struct Batch {
    /// The vectors as little-endian elements, in row-major order.
    pub bytes: Vec<u8>,
    /// One id per row, or empty if the file has no ids.
    pub ids: Vec<Id>,
    /// The line number where each row starts. Empty for a binary file.
    pub lines: Vec<u64>,
    /// Each row's columns other than the vector and the id. Empty if attributes are not read.
    pub cells: Vec<Cells>,
    /// Each row's value of each dense or sparse field that is read.
    pub fields: BTreeMap<String, Vec<Option<FieldValue>>>,
}

/// An open file of vectors.
pub(crate) trait VectorSource: Send {
    fn shape(&self) -> Shape;

    /// What the file says of its index, if it is an export.
    fn declared(&self) -> Declared {
        Declared::default()
    }

    /// Whether attributes were requested and the file may contain some.
    fn has_attributes(&self) -> bool {
        false
    }

    /// Reads the next `max` rows. Returns fewer only at the end of the file.
    fn read(&mut self, max: usize) -> Result<Batch>;
}

/// An open file of ids.
pub(crate) trait IdSource: Send {
    fn id_type(&self) -> IdType;

    /// Reads the next `max` ids. Returns fewer only at the end of the file.
    fn read_ids(&mut self, max: usize) -> Result<Vec<Id>>;
}

/// An open file of attributes.
pub(crate) trait CellSource: Send {
    fn next_cells(&mut self) -> Result<Option<Cells>>;
}
