//! Sorts records (encoded rows) into buckets that the caller chooses, with bounded memory and one temporary file.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;

use super::destination::Destination;
use crate::error::{At, Result};

/// Records by bucket number. They go to a temporary file whenever those in memory exceed `limit` bytes.
pub(super) struct RecordBuckets<'a> {
    in_memory: Vec<Vec<u8>>,
    buffered: usize,
    limit: usize,
    /// For each bucket, the offset and length of each of its parts in `file`.
    spilled: Vec<Vec<(u64, usize)>>,
    file: Option<File>,
    file_bytes: u64,
    to: Destination<'a>,
}

impl<'a> RecordBuckets<'a> {
    pub(super) fn new(count: usize, limit: usize, to: Destination<'a>) -> Self {
        let (in_memory, spilled) = (vec![Vec::new(); count], vec![Vec::new(); count]);
        Self { in_memory, buffered: 0, limit, spilled, file: None, file_bytes: 0, to }
    }

    pub(super) fn push(&mut self, bucket: usize, record: &[u8]) -> Result<()> {
        self.in_memory[bucket].extend_from_slice(record);
        self.buffered += record.len();
        if self.buffered > self.limit { self.spill().at(self.to.directory.path()) } else { Ok(()) }
    }

    fn spill(&mut self) -> std::io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile_in(self.to.directory.scratch_path())?),
        };
        for (records, parts) in self.in_memory.iter_mut().map(std::mem::take).zip(&mut self.spilled) {
            file.write_all(&records)?;
            parts.extend((!records.is_empty()).then_some((self.file_bytes, records.len())));
            self.file_bytes += records.len() as u64;
        }
        self.buffered = 0;
        Ok(())
    }

    /// Passes a bucket's records to `write`, in groups of at most about `max_bytes`.
    pub(super) fn drain(
        &mut self,
        bucket: usize,
        max_bytes: usize,
        mut write: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut records = std::mem::take(&mut self.in_memory[bucket]);
        for &(offset, len) in &self.spilled[bucket] {
            if records.len() + len > max_bytes && !records.is_empty() {
                write(&std::mem::take(&mut records))?;
            }
            let start = records.len();
            records.resize(start + len, 0);
            let mut file = self.file.iter();
            file.try_for_each(|file| file.read_exact_at(&mut records[start..], offset)).at(self.to.directory.path())?;
        }
        if records.is_empty() { Ok(()) } else { write(&records) }
    }
}
