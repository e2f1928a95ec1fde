//! A temporary file of values by id, such as the attributes of a build's input. Once the segments are written, each value
//! is matched with its row.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::origins::{Origin, Origins, memory_share};
use crate::error::{At, Error, Result};
use crate::monitor::Monitor;
use crate::store::{Directory, PostingSorter, Snapshot};

/// A row's id and the length of its value.
type Header = [u64; 2];

/// An unnamed temporary file. Each value is stored as a [`Header`] and then its MessagePack.
pub(in crate::build) struct RowSpool<'a> {
    file: Option<BufWriter<File>>,
    directory: &'a Directory,
    rows: u64,
    buffer: Vec<u8>,
}

/// The values of a [`RowSpool`] that is complete.
pub(in crate::build) struct SpooledRows<'a> {
    file: File,
    folder: &'a Path,
}

impl<'a> RowSpool<'a> {
    pub(in crate::build) fn new(directory: &'a Directory) -> Self {
        Self { file: None, directory, rows: 0, buffer: Vec::new() }
    }

    pub(in crate::build) fn push(&mut self, id: u64, value: &impl Serialize) -> Result<()> {
        let (folder, bytes) = (self.directory.path(), &mut self.buffer);
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(BufWriter::new(tempfile::tempfile_in(self.directory.scratch_path()).at(folder)?)),
        };
        bytes.clear();
        rmp_serde::encode::write(bytes, value).expect("plain data always encodes");
        let header: Header = [id, bytes.len() as u64];
        self.rows += 1;
        file.write_all(bytemuck::bytes_of(&header)).and_then(|()| file.write_all(bytes)).at(folder)
    }

    /// Where the value of each row of `snapshot` is, and the reader of the values. `None` if there are no values.
    pub(in crate::build) fn match_with(
        self,
        snapshot: &'a Snapshot,
        monitor: &Monitor,
    ) -> Result<Option<(Origins<'a>, SpooledRows<'a>)>> {
        let Self { file: Some(file), directory, rows, .. } = self else { return Ok(None) };
        let folder = directory.path();
        let spooled = SpooledRows { file: file.into_inner().map_err(|error| error.into_error()).at(folder)?, folder };
        let mut file = &spooled.file;
        // Each row is sorted as a posting whose term is its id and offset, big-endian, with its length in place of a row.
        let mut sorter = PostingSorter::new(memory_share(snapshot), directory.scratch_path());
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
        let (mut origins, mut outcome) = (Origins::new(snapshot, |_| true, directory), Ok(()));
        let sorted = sorter.finish(|_, term, bytes| {
            let [id, place] = bytemuck::pod_read_unaligned::<[u64; 2]>(term).map(u64::from_be);
            outcome = monitor.check().and_then(|()| origins.push(id, place, bytes));
            if outcome.is_ok() { Ok(()) } else { Err(io::ErrorKind::Other.into()) }
        });
        outcome.and(sorted.at(folder))?;
        Ok(Some((origins, spooled)))
    }
}

impl SpooledRows<'_> {
    pub(in crate::build) fn read<T: DeserializeOwned>(&self, origin: Origin) -> Result<T> {
        let mut bytes = vec![0; origin.bytes as usize];
        self.file.read_exact_at(&mut bytes, origin.place).at(self.folder)?;
        rmp_serde::from_slice(&bytes).map_err(|error| Error::damaged(self.folder, error))
    }
}
