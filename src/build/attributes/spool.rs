//! Holds the attributes of a build's input until the segments are written.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::os::unix::fs::FileExt;

use super::origins::{Origins, memory_share};
use crate::attributes::Attributes;
use crate::error::{At, Error, Result};
use crate::monitor::Monitor;
use crate::store::{Directory, PostingSorter, Snapshot};

/// A row's id and the length of its attributes.
type Header = [u64; 2];

/// An unnamed temporary file. Each row that has attributes is stored as a [`Header`] and then their MessagePack.
pub(in crate::build) struct AttributeSpool<'a> {
    file: Option<BufWriter<File>>,
    directory: &'a Directory,
    rows: u64,
}

impl<'a> AttributeSpool<'a> {
    pub(in crate::build) fn new(directory: &'a Directory) -> Self {
        Self { file: None, directory, rows: 0 }
    }

    pub(in crate::build) fn push(&mut self, ids: &[u64], rows: &[Attributes]) -> Result<()> {
        let (folder, mut bytes) = (self.directory.path(), Vec::new());
        for (&id, attributes) in ids.iter().zip(rows).filter(|row| !row.1.is_empty()) {
            let file = match &mut self.file {
                Some(file) => file,
                none => none.insert(BufWriter::new(tempfile::tempfile_in(self.directory.scratch_path()).at(folder)?)),
            };
            bytes.clear();
            rmp_serde::encode::write(&mut bytes, attributes).expect("plain data always encodes");
            let header: Header = [id, bytes.len() as u64];
            file.write_all(bytemuck::bytes_of(&header)).and_then(|()| file.write_all(&bytes)).at(folder)?;
            self.rows += 1;
        }
        Ok(())
    }

    /// Returns `snapshot`, which has the same rows, with the attributes.
    pub(in crate::build) fn attach(self, snapshot: Snapshot, monitor: &Monitor) -> Result<Snapshot> {
        let Self { file: Some(file), directory, rows } = self else { return Ok(snapshot) };
        let folder = directory.path();
        let mut file = &file.into_inner().map_err(|error| error.into_error()).at(folder)?;
        // Each row is sorted as a posting whose term is its id and offset, big-endian, with its length in place of a row.
        let mut sorter = PostingSorter::new(memory_share(&snapshot), directory.scratch_path());
        let (mut reader, mut offset) = (file.rewind().at(folder).map(|()| BufReader::new(file))?, 0);
        for _ in 0..rows {
            monitor.check()?;
            let mut header = Header::default();
            reader.read_exact(bytemuck::bytes_of_mut(&mut header)).at(folder)?;
            let ([id, bytes], place) = (header, offset + size_of::<Header>() as u64);
            sorter.push(0, [id, place].map(u64::to_be_bytes).as_flattened(), bytes as u32).at(folder)?;
            reader.seek_relative(bytes as i64).at(folder)?;
            offset = place + bytes;
        }
        let (mut origins, mut outcome) = (Origins::new(&snapshot, |_| true, directory), Ok(()));
        let sorted = sorter.finish(|_, term, bytes| {
            let [id, place] = bytemuck::pod_read_unaligned::<[u64; 2]>(term).map(u64::from_be);
            outcome = monitor.check().and_then(|()| origins.push(id, place, bytes));
            if outcome.is_ok() { Ok(()) } else { Err(io::ErrorKind::Other.into()) }
        });
        outcome.and(sorted.at(folder))?;
        origins.write_indexes(monitor, |origin| {
            let mut bytes = vec![0; origin.bytes as usize];
            file.read_exact_at(&mut bytes, origin.place).at(folder)?;
            rmp_serde::from_slice(&bytes).map_err(|error| Error::damaged(folder, error))
        })
    }
}
