//! Reads ids from a NumPy array of strings, in which every element is padded with zeros to one width.

use std::path::{Path, PathBuf};

use super::matrix::Matrix;
use crate::error::Result;
use crate::formats::common::{IdColumn, IdSource, invalid};
use crate::record::{Id, IdType};

/// The most stored bytes to read at once.
const READ_BYTES: usize = 16 << 20;

pub(super) struct StringArray {
    path: PathBuf,
    /// A row for each string, of bytes or of 32-bit code points.
    characters: Matrix,
    column: IdColumn,
    next_row: u64,
}

impl StringArray {
    pub fn new(path: &Path, characters: Matrix, id_type: Option<IdType>) -> Self {
        Self { path: path.to_owned(), characters, column: IdColumn::new(path, id_type, || true), next_row: 0 }
    }

    fn decode(&self, stored: &[u8]) -> Option<String> {
        let number = self.characters.number;
        let mut text: String = match number.size {
            1 => str::from_utf8(stored).ok()?.to_owned(),
            _ => number.integers(stored).map(|code| char::from_u32(code as u32)).collect::<Option<_>>()?,
        };
        text.truncate(text.trim_end_matches('\0').len());
        text.shrink_to_fit();
        Some(text)
    }
}

impl IdSource for StringArray {
    fn id_type(&self) -> IdType {
        self.column.id_type
    }

    fn read_ids(&mut self, max: usize) -> Result<Vec<Id>> {
        let (width, mut ids) = (self.characters.columns * self.characters.number.size, Vec::new());
        loop {
            let stored = self.characters.read_stored((max - ids.len()).min(READ_BYTES / width))?;
            if stored.is_empty() {
                return Ok(ids);
            }
            for one in stored.chunks_exact(width) {
                let text = self.decode(one).ok_or_else(|| "has an id that is not Unicode".to_owned());
                let id = text.and_then(|text| self.column.text(&text));
                ids.push(id.map_err(|reason| invalid(&self.path, format!("row {} {reason}", self.next_row)))?);
                self.next_row += 1;
            }
        }
    }
}
