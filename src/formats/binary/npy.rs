//! NumPy's `.npy` format: a magic number, a version, a Python dictionary that describes the array, then the values.

use std::io::{self, Read, Seek, Write};
use std::ops::Range;
use std::path::Path;

use super::matrix::Matrix;
use super::strings::StringArray;
use crate::error::{At, Result, quoted};
use crate::formats::common::{
    BinaryFile, IdSource, NPY_MAGIC, NumberKind, NumberType, invalid, read_error, reject, try_with_capacity,
};
use crate::record::IdType;

const MAX_HEADER_BYTES: usize = 1 << 20;
/// The most characters to which an array of string ids may be padded.
const MAX_STRING_WIDTH: usize = 1 << 16;

pub(crate) struct Header {
    /// In an array of strings, the type of one character.
    number: NumberType,
    /// In an array of strings, the characters in each.
    string_width: Option<usize>,
    fortran_order: bool,
    /// The row count in the header.
    declared: u64,
    /// `None` for an array with one axis.
    pub columns: Option<usize>,
    /// The byte offset of the first value.
    start: u64,
}

impl Header {
    pub fn read(path: &Path, mut file: impl Read) -> Result<Self> {
        let mut take = |len: usize| {
            let mut bytes = Vec::new();
            if file.by_ref().take(len as u64).read_to_end(&mut bytes).map_err(|error| read_error(path, error))? < len {
                reject!(path, "the file is cut short: it ends within its header");
            }
            Ok(bytes)
        };
        // The 6-byte magic, then the major and minor version. The header's length follows, in 2 or 4 bytes.
        let prefix = take(8)?;
        if !prefix.starts_with(NPY_MAGIC) {
            reject!(path, "this is not a NumPy array file; write it with numpy.save, not tofile or pickle");
        }
        let length_bytes = match prefix[6] {
            1 => 2,
            2 | 3 => 4,
            version => reject!(path, "this is version {version} of the .npy format; versions 1 to 3 are read"),
        };
        let len = take(length_bytes)?.iter().rev().fold(0, |len, &byte| len << 8 | usize::from(byte));
        if len > MAX_HEADER_BYTES {
            reject!(path, "the header claims {len} bytes, past the limit of {MAX_HEADER_BYTES}; the file is damaged");
        }
        let header = String::from_utf8_lossy(&take(len)?).replace('"', "'").replace(char::is_whitespace, "");
        let damaged = || invalid(path, format!("the header {} is damaged; save the array again", quoted(&header)));
        let (number, string_width) =
            element(value(&header, "descr").ok_or_else(damaged)?).map_err(|reason| invalid(path, reason))?;
        let fortran_order = match value(&header, "fortran_order") {
            Some(text) if text.starts_with("True") => true,
            Some(text) if text.starts_with("False") => false,
            _ => return Err(damaged()),
        };
        let (declared, columns) = match value(&header, "shape").and_then(shape).ok_or_else(damaged)?[..] {
            [rows] => (rows, None),
            [rows, columns] => (rows, Some(columns as usize)),
            ref axes => reject!(path, "the array has {} axes; reshape it to (rows, dimension)", axes.len()),
        };
        columns.unwrap_or(1).checked_mul(number.size).ok_or_else(damaged)?;
        Ok(Self { number, string_width, fortran_order, declared, columns, start: (8 + length_bytes + len) as u64 })
    }
}

/// Opens an array. If `limit` is given, only that many rows need to be present, unless the array is in Fortran order.
pub(crate) fn open(mut file: BinaryFile, limit: Option<u64>) -> Result<Matrix> {
    let header = read_header(&mut file)?;
    if header.string_width.is_some() {
        reject!(&file.path, "the array holds strings; convert them to numbers with astype");
    }
    open_numbers(file, header, limit)
}

/// Opens an array of integer or string ids, and returns its number of rows too.
pub(crate) fn open_ids(
    mut file: BinaryFile,
    limit: Option<u64>,
    id_type: Option<IdType>,
) -> Result<(Box<dyn IdSource>, u64)> {
    let (path, header) = (&file.path.clone(), read_header(&mut file)?);
    let Some(width) = header.string_width else {
        let numbers = open_numbers(file, header, limit)?;
        let rows = numbers.rows;
        return Ok((numbers.into_ids()?, rows));
    };
    if header.columns.is_some_and(|columns| columns != 1) || !(1..=MAX_STRING_WIDTH).contains(&width) {
        reject!(path, "ids must be in one column of strings, of 1 to {MAX_STRING_WIDTH} characters");
    }
    let characters = open_numbers(file, Header { columns: Some(width), fortran_order: false, ..header }, limit)?;
    let rows = characters.rows;
    Ok((Box::new(StringArray::new(path, characters, id_type)), rows))
}

fn read_header(file: &mut BinaryFile) -> Result<Header> {
    file.file.rewind().at(&file.path)?;
    Header::read(&file.path, &file.file)
}

fn open_numbers(mut file: BinaryFile, header: Header, limit: Option<u64>) -> Result<Matrix> {
    let (path, Header { number, fortran_order, declared, columns, start, .. }) = (&file.path.clone(), header);
    let width = columns.unwrap_or(1);
    let row_bytes = (width * number.size) as u64;
    if fortran_order && width > 1 {
        if file.len.saturating_sub(start) / row_bytes < declared {
            reject!(path, "the file is cut short, and in Fortran order that leaves its rows incomplete; save it again");
        }
        let rows = file.usable_rows(start, row_bytes, declared, None)?;
        let array = FortranArray { start, rows, width, size: number.size };
        return Ok(Matrix::new(path, number, rows, columns, Box::new(move |rows| array.read(&mut file, rows))));
    }
    // An array with one axis is a single vector, so the row limit does not apply to it.
    let rows = file.usable_rows(start, row_bytes, declared, limit.filter(|_| columns.is_some()))?;
    Ok(Matrix::contiguous(file, start, number, rows, columns))
}

/// The rest of the header's text, starting at the value of `key`.
fn value<'a>(header: &'a str, key: &str) -> Option<&'a str> {
    Some(header.split_once(&format!("'{key}':"))?.1)
}

fn shape(text: &str) -> Option<Vec<u64>> {
    let axes = text.strip_prefix('(')?.split_once(')')?.0;
    // Python 2 wrote an L after each length.
    axes.split_terminator(',').map(|axis| axis.trim_end_matches('L').parse().ok()).collect()
}

/// Parses the value of `descr`, such as `'<f4'`. For strings, it gives the type of a character and their width.
fn element(text: &str) -> Result<(NumberType, Option<usize>), String> {
    if text.starts_with('[') {
        return Err("the array is structured (it has named fields); save the field of vectors alone".to_owned());
    }
    let descr = text.split('\'').nth(1).unwrap_or_default();
    let unknown = || format!("the element type {} is not read; convert it with astype(numpy.float32)", quoted(descr));
    let code = descr.trim_start_matches(['<', '>', '|', '=']);
    let kind =
        match code.bytes().next() {
            Some(b'f') => NumberKind::Float,
            Some(b'i') => NumberKind::Signed,
            Some(b'u') => NumberKind::Unsigned,
            Some(b'O') => return Err(
                "the array holds pickled Python objects; save numpy.stack(array) instead, or for ids array.astype(str)"
                    .to_owned(),
            ),
            Some(letter @ (b'U' | b'S')) => {
                let character =
                    NumberType::new(NumberKind::Unsigned, if letter == b'U' { 4 } else { 1 }, descr.starts_with('>'));
                return Ok((character.ok_or_else(unknown)?, Some(code[1..].parse().map_err(|_| unknown())?)));
            }
            _ => return Err(unknown()),
        };
    let number = code[1..].parse().ok().and_then(|size| NumberType::new(kind, size, descr.starts_with('>')));
    Ok((number.ok_or_else(unknown)?, None))
}

/// An array in Fortran (column-major) order, which is transposed as it is read. `start` is its byte offset, and `size`
/// the bytes per value.
struct FortranArray {
    start: u64,
    rows: u64,
    width: usize,
    size: usize,
}

impl FortranArray {
    /// Rows transposed at once: few enough that their cache lines stay cached from one column to the next.
    const TILE_ROWS: u64 = 4096;

    fn read(&self, file: &mut BinaryFile, rows: Range<u64>) -> Result<Vec<u8>> {
        let row_bytes = self.width * self.size;
        let mut bytes = try_with_capacity((rows.end - rows.start) as usize * row_bytes).at(&file.path)?;
        for first in rows.clone().step_by(Self::TILE_ROWS as usize) {
            let (count, done) = ((rows.end - first).min(Self::TILE_ROWS) as usize, bytes.len());
            bytes.resize(done + count * row_bytes, 0);
            for column in 0..self.width {
                let offset = self.start + (column as u64 * self.rows + first) * self.size as u64;
                let values = file.read(offset, count * self.size)?;
                for (row, value) in bytes[done..].chunks_exact_mut(row_bytes).zip(values.chunks_exact(self.size)) {
                    row[column * self.size..][..self.size].copy_from_slice(value);
                }
            }
        }
        Ok(bytes)
    }
}

/// Writes a version 1 header, padded so that the values start at a multiple of 64 bytes.
pub(crate) fn write_header(out: &mut impl Write, descr: &str, shape: &[usize]) -> io::Result<()> {
    let axes =
        shape.iter().map(usize::to_string).collect::<Vec<_>>().join(", ") + if shape.len() == 1 { "," } else { "" };
    let text = format!("{{'descr': '{descr}', 'fortran_order': False, 'shape': ({axes}), }}");
    // 10 bytes of magic, version and length come before the text, and a newline ends it.
    let len = (10 + text.len() + 1).next_multiple_of(64) - 10;
    out.write_all(&[NPY_MAGIC, &[1, 0], &(len as u16).to_le_bytes()].concat())?;
    writeln!(out, "{text:<0$}", len - 1)
}
