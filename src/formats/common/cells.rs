//! The named values of one row as a format reads them, before they are validated as attributes.

use std::collections::HashSet;

use super::column_names::is_one_of;
use super::message::Location;
use crate::attributes::Value;
use crate::error::Result;

/// A column name and its value. The error describes an unusable value, as in "a number that is not finite".
pub(crate) type Cell = (String, Result<Value, String>);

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
