//! Turns the cells of a row (its named column values) into [`Attributes`].
//!
//! [`AttributeReader`] reads a file that the user gave for attributes, where an unusable value is an error.
//! [`LenientConverter`] takes the extra columns of a file of vectors, where an unusable value is dropped with a
//! warning.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use super::common::{
    CellOptions, CellSource, Cells, Format, InputFile, invalid, is_id_name, is_index_name, parse_id, reject, warn,
};
use super::{columnar, text};
use crate::attributes::{Attributes, MAX_ATTRIBUTE_BYTES, MAX_ATTRIBUTES, Value, check_attribute};
use crate::error::{Result, printable, quoted};
use crate::record::{Id, IdType};

/// Converts the extra columns of a file of vectors. The user did not ask for them by name, so a value that cannot be an
/// attribute is dropped instead of failing the read.
#[derive(Default)]
pub(super) struct LenientConverter {
    /// The columns that were warned about. Each gets one warning, up to 20 columns.
    warned: HashSet<String>,
}

impl LenientConverter {
    pub fn convert(&mut self, path: &Path, Cells { location, mut cells, .. }: Cells) -> Attributes {
        // If the row is past a limit, nested values are dropped first.
        cells.sort_by_key(|cell| matches!(cell.1, Ok(Value::List(_) | Value::Object(_))));
        // `is_index_name` matches the row labels that pandas saves as a column, which are not data.
        let (mut kept, mut bytes) = (Vec::new(), 0);
        for (name, value) in cells.into_iter().filter(|cell| !is_index_name(&cell.0)) {
            let value = value.map_err(|reason| format!("has {reason} under {}", quoted(&name))).and_then(|value| {
                check_attribute(&name, &value)?;
                if kept.len() == MAX_ATTRIBUTES || bytes + name.len() + value.bytes() > MAX_ATTRIBUTE_BYTES {
                    return Err(format!("is past the limits of a row's attributes at {}", quoted(&name)));
                }
                Ok(value)
            });
            match value {
                Ok(value) => {
                    bytes += name.len() + value.bytes();
                    kept.push((name, value));
                }
                Err(reason) if self.warned.len() < 20 && self.warned.insert(name) => {
                    warn(format!("{}: {location} {reason}; such values are not kept as attributes", printable(path)));
                }
                Err(_) => {}
            }
        }
        kept.into_iter().collect()
    }
}

/// Streams a file that holds only attributes, and perhaps their ids.
pub(crate) struct AttributeReader {
    path: PathBuf,
    source: Box<dyn CellSource>,
    /// The type of the rows' ids, which a column named like `id` then holds. With `None`, such a column is an attribute.
    id_type: Option<IdType>,
}

impl AttributeReader {
    pub fn open_keyed(path: &Path, id_type: Option<IdType>) -> Result<Self> {
        Self::open_with(path, id_type, false)
    }

    /// Opens a file of merge patches, in which JSON's `null` is kept. An empty cell of a table is still no value.
    pub fn open_patches(path: &Path, id_type: Option<IdType>) -> Result<Self> {
        Self::open_with(path, id_type, true)
    }

    fn open_with(path: &Path, id_type: Option<IdType>, keeps_nulls: bool) -> Result<Self> {
        let options = CellOptions { string_ids: id_type == Some(IdType::Str), keeps_nulls };
        let file = InputFile::open(path)?;
        let source: Box<dyn CellSource> = match file.format {
            Format::Parquet | Format::Arrow => Box::new(columnar::TableAttributes::open(file)?),
            Format::Json | Format::Text => text::open_attributes(file, options)?,
            _ => reject!(path, "attributes are read from JSON Lines, CSV, TSV, Parquet or Arrow"),
        };
        Ok(Self { path: path.to_owned(), source, id_type })
    }

    /// Reads the next row: its id if it has one, and its attributes. Returns `None` at the end of the file.
    pub fn next_row(&mut self) -> Result<Option<(Option<Id>, Attributes)>> {
        let Some(Cells { location, cells, id }) = self.source.next_cells()? else { return Ok(None) };
        let error = |reason| invalid(&self.path, format!("{location} {reason}"));
        let is_string = self.id_type == Some(IdType::Str);
        let id = id.map(|text| if is_string { Ok(Id::Str(text)) } else { parse_id(&text).map(Id::Int) });
        let mut id = id.transpose().map_err(error)?;
        let mut kept = Vec::new();
        for (name, value) in cells.into_iter().filter(|cell| !is_index_name(&cell.0)) {
            let value = value.map_err(|reason| error(format!("has {reason} under {}", quoted(&name))))?;
            let parsed_id = match &value {
                _ if self.id_type.is_none() || id.is_some() || !is_id_name(&name) => None,
                Value::Text(text) if is_string => Some(Id::Str(text.clone())),
                Value::Int(number) if is_string => Some(Id::Str(number.to_string())),
                Value::Int(number) => u64::try_from(*number).ok().map(Id::Int),
                Value::Float(number) if number.fract() == 0.0 => {
                    let id = parse_id(&format!("{number:.1}")).ok();
                    id.map(|id| if is_string { Id::Str(id.to_string()) } else { Id::Int(id) })
                }
                Value::Text(text) => parse_id(text).ok().map(Id::Int),
                _ => None,
            };
            match parsed_id {
                Some(parsed_id) => id = Some(parsed_id),
                None => kept.push((name, value)),
            }
        }
        let attributes = Attributes::from_iter(kept);
        attributes.check().map(|()| Some((id, attributes))).map_err(error)
    }
}
