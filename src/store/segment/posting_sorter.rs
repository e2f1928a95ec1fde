//! Sorts the postings of an inverted index within a memory budget, by external merge sort.
//!
//! A posting is (field, term, row): the row has that value, encoded as sortable bytes, in that attribute. When postings
//! exceed the budget they are written to a temporary file as a sorted run, and the runs are merged at the end.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rayon::prelude::*;

/// A buffered posting: its term's offset in [`Buffer::bytes`], the term's length, and the row.
type Entry = (usize, u8, u32);

/// The postings of one field that are in memory.
#[derive(Default)]
struct Buffer {
    bytes: Vec<u8>,
    entries: Vec<Entry>,
}

pub(crate) struct PostingSorter<'a> {
    /// By field number.
    buffers: Vec<Buffer>,
    buffered_bytes: usize,
    memory: usize,
    scratch: &'a Path,
    /// The temporary file, and the byte range of each sorted run in it.
    spilled: Option<(File, Vec<Range<u64>>)>,
}

impl<'a> PostingSorter<'a> {
    /// A sorter that allocates about `memory` bytes at most, and spills to a temporary file in the folder `scratch`.
    pub(crate) fn new(memory: usize, scratch: &'a Path) -> Self {
        Self { buffers: Vec::new(), buffered_bytes: 0, memory, scratch, spilled: None }
    }

    /// Adds a posting. A term has at most 255 bytes.
    pub(crate) fn push(&mut self, field: usize, term: &[u8], row: u32) -> io::Result<()> {
        self.buffers.resize_with(self.buffers.len().max(field + 1), Buffer::default);
        let Buffer { bytes, entries } = &mut self.buffers[field];
        entries.push((bytes.len(), term.len() as u8, row));
        bytes.extend_from_slice(term);
        self.buffered_bytes += term.len() + size_of::<Entry>();
        // While a `Vec` doubles, its old and new allocations together take three times its length.
        if 3 * self.buffered_bytes > self.memory { self.spill() } else { Ok(()) }
    }

    /// Calls `visit` on the buffered postings in sorted order, and frees them.
    fn drain(&mut self, mut visit: impl FnMut(usize, &[u8], u32) -> io::Result<()>) -> io::Result<()> {
        self.buffered_bytes = 0;
        for (field, Buffer { bytes, mut entries }) in std::mem::take(&mut self.buffers).into_iter().enumerate() {
            let term = |entry: &Entry| &bytes[entry.0..][..entry.1.into()];
            entries.par_sort_unstable_by_key(|entry| (term(entry), entry.2));
            entries.iter().try_for_each(|entry| visit(field, term(entry), entry.2))?;
        }
        Ok(())
    }

    /// Writes the buffered postings as one sorted run. Each is three `u32` (field, row, term length) and then the term.
    fn spill(&mut self) -> io::Result<()> {
        let (file, mut runs) = match self.spilled.take() {
            Some(spilled) => spilled,
            None => (tempfile::tempfile_in(self.scratch)?, Vec::new()),
        };
        let mut out = BufWriter::with_capacity(1 << 16, file);
        self.drain(|field, term, row| {
            out.write_all(bytemuck::bytes_of(&[field as u32, row, term.len() as u32]))?;
            out.write_all(term)
        })?;
        let mut file = out.into_inner()?;
        runs.push(runs.last().map_or(0, |run| run.end)..file.stream_position()?);
        self.spilled = Some((file, runs));
        Ok(())
    }

    /// Calls `visit` on every posting, sorted by field, then term, then row.
    pub(crate) fn finish(mut self, mut visit: impl FnMut(usize, &[u8], u32) -> io::Result<()>) -> io::Result<()> {
        if self.spilled.is_some() {
            self.spill()?;
        }
        let Some((file, runs)) = self.spilled.take() else { return self.drain(visit) };
        let capacity = (self.memory / 2 / runs.len()).clamp(512, 1 << 16);
        let reader = |range| BufReader::with_capacity(capacity, RunReader { file: &file, range });
        let (mut readers, mut heads): (Vec<_>, _) = (runs.into_iter().map(reader).collect(), BinaryHeap::new());
        for (run, reader) in readers.iter_mut().enumerate() {
            let mut head = Posting::default();
            if head.read_from(reader)? {
                heads.push(Reverse((head, run)));
            }
        }
        while let Some(mut smallest) = heads.peek_mut() {
            let (head, run) = &mut smallest.0;
            visit(head.field as usize, &head.term, head.row)?;
            if !head.read_from(&mut readers[*run])? {
                PeekMut::pop(smallest);
            }
        }
        Ok(())
    }
}

#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
struct Posting {
    field: u32,
    term: Vec<u8>,
    row: u32,
}

impl Posting {
    /// Overwrites this posting with the next one of `run`. Returns false at the end of the run.
    fn read_from(&mut self, run: &mut impl BufRead) -> io::Result<bool> {
        if run.fill_buf()?.is_empty() {
            return Ok(false);
        }
        let mut header = [0u32; 3];
        run.read_exact(bytemuck::bytes_of_mut(&mut header))?;
        (self.field, self.row) = (header[0], header[1]);
        self.term.resize(header[2] as usize, 0);
        run.read_exact(&mut self.term).map(|()| true)
    }
}

/// Reads one range of a file that other readers share.
struct RunReader<'a> {
    file: &'a File,
    range: Range<u64>,
}

impl Read for RunReader<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let wanted = bytes.len().min((self.range.end - self.range.start) as usize);
        let read = self.file.read_at(&mut bytes[..wanted], self.range.start)?;
        self.range.start += read as u64;
        Ok(read)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_order_is_the_same_at_any_budget() {
        let scratch = tempfile::tempdir().unwrap();
        let posting = |row: u32| (row as usize % 3, "x".repeat(row as usize * 7 % 11).into_bytes(), row / 2);
        let mut wanted: Vec<_> = (0..500).map(posting).collect();
        wanted.sort();
        for memory in [0, 1000, 1 << 20] {
            let (mut sorter, mut found) = (PostingSorter::new(memory, scratch.path()), Vec::new());
            (0..500).map(posting).for_each(|(field, term, row)| sorter.push(field, &term, row).unwrap());
            assert_eq!(sorter.spilled.is_some(), memory <= 1000);
            let collect = |field, term: &[u8], row| {
                found.push((field, term.to_vec(), row));
                Ok(())
            };
            sorter.finish(collect).unwrap();
            assert_eq!(found, wanted);
        }
    }
}
