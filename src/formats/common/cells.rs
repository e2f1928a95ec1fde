//! The named values of one row as a format reads them, before they are validated as attributes.

use std::collections::HashSet;

use super::column_names::is_one_of;
use super::message::Location;
use crate::attributes::Value;
use crate::error::Result;

/// A column name and its value. The error describes an unusable value, as in "a number that is not finite".
pub(crate) type Cell = (String, Result<Value, String>);

/// Beside the vectors of a file, a longer list of floats is taken for another vector, and is not kept as an attribute.
pub(crate) const MAX_FLOATS_BESIDE_VECTORS: usize = 32;
pub(crate) const VECTOR_LIKE: &str = "another vector (declare it as a field to keep it)";

/// How to read a file of attributes.
#[derive(Clone, Copy)]
pub(crate) struct CellOptions {
    /// Whether a column with an id's name holds string ids, which must be kept as they are written.
    pub string_ids: bool,
    /// Whether JSON's `null` is a value, as it is in a patch. Otherwise it is left out.
    pub keeps_nulls: bool,
}

/// The cells of one row.
pub(crate) struct Cells {
    pub location: Location,
    pub cells: Vec<Cell>,
    /// The unparsed id of a JSON row such as `{"id": 7, "attributes": {...}}`, where the id is not one of the cells.
    pub id: Option<String>,
}

/// Whether `name` is a container: a key under which other engines, or `insitu export`, nest a row's attributes.
pub(crate) fn is_container_name(name: &str) -> bool {
    is_one_of(name, &["attributes", "metadata", "payload"])
}

impl Cells {
    pub fn new(location: Location, cells: Vec<Cell>) -> Self {
        Self { location, cells, id: None }
    }

    /// Adds the cells found under the key `container` to the top level. A name that is taken becomes `container.name`.
    pub fn add_nested(&mut self, container: &str, mut nested: Vec<Cell>) {
        let used: HashSet<&str> = self.cells.iter().map(|cell| cell.0.as_str()).collect();
        for (name, _) in nested.iter_mut().filter(|cell| used.contains(cell.0.as_str())) {
            *name = format!("{container}.{name}");
        }
        self.cells.extend(nested);
    }
}
