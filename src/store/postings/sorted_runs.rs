//! An external merge sort of posting lists.
//!
//! A *run* holds the lists of some consecutive rows, in order of term. Each list is the term's length in a byte, the
//! term, the number of postings as a `u32`, and the postings. Runs that do not fit in memory go to one temporary file.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::inverter::Inverter;
use super::list::Posting;

/// The size of each read of a run in the temporary file, as far as memory allows.
const READ_BYTES: Range<usize> = 256..1 << 18;

pub(super) struct Run {
    first_row: u32,
    /// The bytes in memory, of which those before `position` have been read.
    buffer: Vec<u8>,
    position: usize,
    /// The rest of the run, in the temporary file.
    spilled: Range<u64>,
}

impl Run {
    pub(super) fn new(first_row: u32, inverter: Inverter) -> Self {
        let mut buffer = Vec::new();
        inverter.finish(|term, postings| {
            buffer.push(term.len() as u8);
            buffer.extend(term);
            buffer.extend((postings.len() as u32).to_le_bytes());
            buffer.extend(bytemuck::cast_slice::<_, u8>(postings));
        });
        buffer.shrink_to_fit();
        Self { first_row, buffer, position: 0, spilled: 0..0 }
    }

    /// Appends the run's next `count` bytes to `out`.
    fn read(&mut self, mut count: usize, source: &Source, out: &mut Vec<u8>) -> io::Result<()> {
        loop {
            let available = count.min(self.buffer.len() - self.position);
            out.extend(&self.buffer[self.position..][..available]);
            (self.position, count) = (self.position + available, count - available);
            if count == 0 {
                return Ok(());
            }
            let file = source.file.as_ref().filter(|_| !self.spilled.is_empty()).ok_or(io::ErrorKind::UnexpectedEof)?;
            self.buffer.resize(source.read_bytes.min((self.spilled.end - self.spilled.start) as usize), 0);
            file.read_exact_at(&mut self.buffer, self.spilled.start)?;
            (self.position, self.spilled.start) = (0, self.spilled.start + self.buffer.len() as u64);
        }
    }

    /// Overwrites `term` with the next list's term, and returns the number of its postings, or `None` at the end.
    fn read_header(&mut self, source: &Source, term: &mut Vec<u8>) -> io::Result<Option<usize>> {
        if self.position == self.buffer.len() && self.spilled.is_empty() {
            return Ok(None);
        }
        term.clear();
        self.read(1, source, term)?;
        let len = term.pop().map_or(0, usize::from);
        self.read(len + 4, source, term)?;
        let postings: u32 = bytemuck::pod_read_unaligned(&term[len..]);
        term.truncate(len);
        Ok(Some(postings as usize))
    }
}

/// Where spilled runs are read from.
struct Source {
    file: Option<File>,
    read_bytes: usize,
}

pub(super) struct SortedRuns<'a> {
    runs: Vec<Run>,
    memory: usize,
    kept_bytes: usize,
    scratch: &'a Path,
    file: Option<File>,
    spilled_bytes: u64,
}

impl<'a> SortedRuns<'a> {
    /// Half of `memory` holds runs, and half buffers the others. The temporary file is in the folder `scratch`.
    pub(super) fn new(memory: usize, scratch: &'a Path) -> Self {
        Self { runs: Vec::new(), memory, kept_bytes: 0, scratch, file: None, spilled_bytes: 0 }
    }

    /// Adds a run. They may come in any order.
    pub(super) fn push(&mut self, mut run: Run) -> io::Result<()> {
        if self.kept_bytes + run.buffer.len() <= self.memory / 2 {
            self.kept_bytes += run.buffer.len();
        } else {
            let file = match &mut self.file {
                Some(file) => file,
                empty => empty.insert(tempfile::tempfile_in(self.scratch)?),
            };
            let bytes = std::mem::take(&mut run.buffer);
            file.write_all(&bytes)?;
            run.spilled = self.spilled_bytes..self.spilled_bytes + bytes.len() as u64;
            self.spilled_bytes = run.spilled.end;
        }
        self.runs.push(run);
        Ok(())
    }

    pub(super) fn merge(mut self) -> io::Result<Merge> {
        self.runs.sort_unstable_by_key(|run| run.first_row);
        let read_bytes = (self.memory / 2 / self.runs.len().max(1)).clamp(READ_BYTES.start, READ_BYTES.end);
        let (source, mut heads) = (Source { file: self.file, read_bytes }, BinaryHeap::new());
        for (number, run) in self.runs.iter_mut().enumerate() {
            let mut term = Vec::new();
            if let Some(postings) = run.read_header(&source, &mut term)? {
                heads.push(Reverse((term, number, postings)));
            }
        }
        Ok(Merge { runs: self.runs, source, heads, term: Vec::new(), postings: Vec::new() })
    }
}

/// Joins the lists that all runs have for each term.
pub(super) struct Merge {
    runs: Vec<Run>,
    source: Source,
    /// For each unfinished run: its next term, its number, and how many postings the term has in it.
    heads: BinaryHeap<Reverse<(Vec<u8>, usize, usize)>>,
    term: Vec<u8>,
    postings: Vec<u8>,
}

impl Merge {
    /// The next term, and all its postings in order of row.
    pub(super) fn next_list(&mut self) -> io::Result<Option<(&[u8], &[Posting])>> {
        let Some(Reverse((term, ..))) = self.heads.peek() else { return Ok(None) };
        self.term.clone_from(term);
        self.postings.clear();
        while let Some(mut head) = self.heads.peek_mut().filter(|head| head.0.0 == self.term) {
            let (term, number, postings) = &mut head.0;
            let run = &mut self.runs[*number];
            run.read(*postings * size_of::<Posting>(), &self.source, &mut self.postings)?;
            match run.read_header(&self.source, term)? {
                Some(count) => *postings = count,
                None => drop(PeekMut::pop(head)),
            }
        }
        Ok(Some((&self.term, bytemuck::cast_slice(&self.postings))))
    }
}
