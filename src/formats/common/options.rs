//! The caller's choices for reading a file of vectors.

use std::collections::BTreeMap;

use crate::record::{FieldSpec, IdType};

/// What a file is read for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// The vectors to index: `train` in an ann-benchmarks file.
    Base,
    /// The vectors to search for: `test` in an ann-benchmarks file. They have ids only if `--id-column` names a column.
    Queries,
}

/// Which rows and columns of a file to read. Columns that are not given are detected.
#[derive(Clone, Debug, Default)]
pub(crate) struct ReadOptions {
    /// `--rows`: read only the first N rows. A truncated file is accepted if it holds that many.
    pub rows: Option<u64>,
    /// `--column`: the column, JSON key or array that holds the vectors, or a range `FIRST:LAST` of a table's columns.
    pub column: Option<String>,
    /// `--id-column`: a name, a position from 1 in a text table, or `none`.
    pub id_column: Option<String>,
    /// Whether to read the columns other than the vector and the id as attributes.
    pub attributes: bool,
    /// The type that the ids must be read as. With `None`, the file decides.
    pub id_type: Option<IdType>,
    /// The fields of the index. A column that is named like a dense or sparse one holds its values.
    pub fields: BTreeMap<String, FieldSpec>,
}
