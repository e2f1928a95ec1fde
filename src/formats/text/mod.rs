//! Text files: delimited tables (`table`) and JSON (`json`). Both read through `input`, which decodes the text.
//!
//! The functions here choose between the two, by the file's extension or else by its first characters.

mod cell;
mod charset;
mod input;
mod json;
mod table;

use std::path::Path;

pub(super) use self::cell::parse_vector;
use self::input::Input;
pub(super) use self::json::read_neighbors;
pub(super) use self::table::parse_typed;
use super::common::{CellOptions, CellSource, Format, IdSource, InputFile, ReadOptions, Role, VectorSource};
use crate::error::{Error, Result};
use crate::record::IdType;

pub(super) fn open_vectors(file: InputFile, role: Role, options: &ReadOptions) -> Result<Box<dyn VectorSource>> {
    let (format, mut input) = (file.format, Input::open(file)?);
    if format == Format::Json || starts_json(&mut input, &[b"{\"", b"[[", b"[{"])? {
        return Ok(Box::new(json::JsonVectors::open(input, role, options)?));
    }
    Ok(Box::new(table::TableVectors::open(input, role, options)?))
}

pub(super) fn open_ids(file: InputFile, id_type: Option<IdType>) -> Result<Box<dyn IdSource>> {
    let (format, mut input) = (file.format, Input::open(file)?);
    if format == Format::Json || starts_json(&mut input, &[b"{", b"["])? {
        return Ok(Box::new(json::JsonIds::open(input, id_type)?));
    }
    table::open_ids(input, id_type)
}

pub(super) fn open_attributes(file: InputFile, options: CellOptions) -> Result<Box<dyn CellSource>> {
    let (format, mut input) = (file.format, Input::open(file)?);
    if format == Format::Json || starts_json(&mut input, &[b"{", b"[{"])? {
        return Ok(Box::new(json::JsonAttributes { rows: json::JsonRows::open(input, false)?, options }));
    }
    Ok(Box::new(table::TableAttributes::open(input, options.string_ids)?))
}

/// Whether a file starts like a JSON table of neighbors, with the key `ids` or `distances`.
pub(super) fn looks_like_json(path: &Path) -> Result<bool> {
    match InputFile::open(path).and_then(Input::open) {
        Ok(mut input) => starts_json(&mut input, &[b"{\"id", b"{\"di"]),
        Err(Error::Invalid(_)) => Ok(false),
        Err(error) => Err(error),
    }
}

/// Whether the input starts with one of `openings`, ignoring white space. Consumes nothing.
fn starts_json(input: &mut Input, openings: &[&[u8]]) -> Result<bool> {
    let start: Vec<u8> = input.peek()?.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).take(4).collect();
    Ok(openings.iter().any(|opening| start.starts_with(opening)))
}
