//! A dense array in a file, read sequentially. The big-ann, vecs, NumPy, safetensors and HDF5 readers differ only in
//! how they fetch a range of rows. This file converts those rows to vectors or ids.

use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::error::{At, Result};
use crate::formats::common::{
    Batch, BinaryFile, IdSource, NumberKind, NumberType, Shape, VectorSource, checked_id, invalid, reject,
    try_with_capacity,
};
use crate::record::{Id, IdType};

/// Reads a range of rows, and returns their stored values in row-major order without padding.
pub(crate) type Fetch = Box<dyn FnMut(Range<u64>) -> Result<Vec<u8>> + Send>;

/// The most stored bytes to convert at once, so that a file of `f64` or `i64` is never in memory at its full width.
const CONVERSION_BYTES: usize = 16 << 20;

pub(crate) struct Matrix {
    path: PathBuf,
    pub number: NumberType,
    pub rows: u64,
    pub columns: usize,
    /// Whether the array has one axis. It is then presented as a single column.
    is_1d: bool,
    /// Whether the row count is verified and the array is cheap to read a second time.
    rereadable: bool,
    next_row: u64,
    fetch: Fetch,
}

impl Matrix {
    /// `columns` is `None` for an array with one axis. The caller must have checked that the file holds `rows` rows, or
    /// else call [`Self::read_once`].
    pub fn new(path: &Path, number: NumberType, rows: u64, columns: Option<usize>, fetch: Fetch) -> Self {
        let (is_1d, columns) = (columns.is_none(), columns.unwrap_or(1));
        Self { path: path.to_owned(), number, rows, columns, is_1d, rereadable: true, next_row: 0, fetch }
    }

    /// An array whose rows are stored back to back in `file`, from the byte offset `start`.
    pub fn contiguous(mut file: BinaryFile, start: u64, number: NumberType, rows: u64, columns: Option<usize>) -> Self {
        let (path, row_bytes) = (file.path.clone(), (columns.unwrap_or(1) * number.size) as u64);
        let fetch = move |rows: Range<u64>| {
            file.read(start + rows.start * row_bytes, ((rows.end - rows.start) * row_bytes) as usize)
        };
        Self::new(&path, number, rows, columns, Box::new(fetch))
    }

    /// Hides the row count, so that an index build reads the array only once and counts the rows as it goes.
    pub fn read_once(self) -> Self {
        Self { rereadable: false, ..self }
    }

    /// Reinterprets an array with one axis as a single row. Any other array is returned unchanged.
    pub fn flat_as_row(self) -> Self {
        if !self.is_1d {
            return self;
        }
        let (len, mut fetch) = (self.rows, self.fetch);
        let fetch = Box::new(move |rows: Range<u64>| fetch(rows.start * len..rows.end * len));
        Self::new(&self.path, self.number, 1, Some(len as usize), fetch)
    }

    /// Reads the unconverted values of the next `max` rows, or of all remaining rows if there are fewer.
    pub fn read_stored(&mut self, max: usize) -> Result<Vec<u8>> {
        let rows = self.next_row..self.next_row.saturating_add(max as u64).min(self.rows);
        self.next_row = rows.end;
        if rows.is_empty() || self.columns == 0 { Ok(Vec::new()) } else { (self.fetch)(rows) }
    }

    /// Reads up to `max` rows and converts them to the engine's element type.
    fn read_elements(&mut self, max: usize) -> Result<Vec<u8>> {
        let first = self.next_row;
        let stored = self.read_stored(max)?;
        let error = |(at, reason)| invalid(&self.path, format!("row {} {reason}", first + (at / self.columns) as u64));
        self.number.elements(stored).map_err(error)
    }

    /// Checks that the array is a single column of integers.
    pub fn into_ids(self) -> Result<Box<dyn IdSource>> {
        self.require_integers()?;
        if self.columns != 1 {
            reject!(&self.path, "the array has {} columns, but ids must be in one", self.columns);
        }
        Ok(Box::new(self))
    }

    pub fn require_integers(&self) -> Result<()> {
        if matches!(self.number.kind, NumberKind::Float | NumberKind::BrainFloat) {
            reject!(&self.path, "the array holds floats, but ids are whole numbers; save them as int64");
        }
        Ok(())
    }
}

impl VectorSource for Matrix {
    fn shape(&self) -> Shape {
        let rows = self.rereadable.then_some(self.rows);
        Shape { dim: self.columns, dtype: self.number.dtype(), id_type: None, rows }
    }

    fn read(&mut self, max: usize) -> Result<Batch> {
        let element = self.number.dtype().size();
        if self.number.size == element {
            return Ok(Batch { bytes: self.read_elements(max)?, ..Batch::default() });
        }
        let rows = (self.rows - self.next_row).min(max as u64) as usize;
        let step = (CONVERSION_BYTES / (self.columns * self.number.size)).max(1);
        let mut bytes = try_with_capacity(rows * self.columns * element).at(&self.path)?;
        for done in (0..rows).step_by(step) {
            bytes.extend(self.read_elements(step.min(rows - done))?);
        }
        Ok(Batch { bytes, ..Batch::default() })
    }
}

impl IdSource for Matrix {
    fn id_type(&self) -> IdType {
        IdType::Int
    }

    fn read_ids(&mut self, max: usize) -> Result<Vec<Id>> {
        let first = self.next_row;
        let stored = self.read_stored(max)?;
        let check = |(id, row)| {
            checked_id(id).map(Id::Int).map_err(|reason| invalid(&self.path, format!("row {row} {reason}")))
        };
        self.number.integers(&stored).zip(first..).map(check).collect()
    }
}
