//! An unnamed temporary file of (id, vector) pairs. It holds input that can be read only once, or whose number of rows is
//! unknown until it ends.

use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::error::{At, Result};
use crate::quantize::Space;
use crate::vectors::Vectors;

pub(super) struct VectorSpool<'a> {
    /// Made by the first push.
    file: Option<File>,
    folder: &'a Path,
    pub(super) rows: u64,
}

impl<'a> VectorSpool<'a> {
    pub(super) fn new(folder: &'a Path) -> Self {
        Self { file: None, folder, rows: 0 }
    }

    pub(super) fn push(&mut self, ids: &[u64], vectors: &Vectors) -> Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile_in(self.folder).at(self.folder)?),
        };
        let mut bytes = Vec::with_capacity(8 * ids.len() + vectors.bytes().len());
        for (row, id) in ids.iter().enumerate() {
            bytes.extend_from_slice(&id.to_le_bytes());
            bytes.extend_from_slice(vectors.row(row));
        }
        self.rows += ids.len() as u64;
        file.write_all(&bytes).at(self.folder)
    }

    /// The vectors of these `rows`, which are of `space`, and their ids.
    pub(super) fn read(&self, space: Space, rows: Range<usize>) -> Result<(Vectors<'static>, Vec<u64>)> {
        let size = 8 + space.row_bytes();
        let mut bytes = vec![0; rows.len() * size];
        self.file
            .iter()
            .try_for_each(|file| file.read_exact_at(&mut bytes, (rows.start * size) as u64))
            .at(self.folder)?;
        let ids = bytes.chunks(size).map(|row| bytemuck::pod_read_unaligned(&row[..8])).collect();
        let vectors = bytes.chunks(size).map(|row| &row[8..]).collect::<Vec<_>>().concat();
        Ok((Vectors::from_bytes(vectors, space.dtype, space.dim)?, ids))
    }
}
