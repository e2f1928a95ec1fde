//! Writes the posting file of one field for one segment.

use std::io::{BufWriter, Seek, Write};
use std::sync::Mutex;

use rayon::prelude::*;

use super::document::{Document, analyzer_of};
use super::file::{DICTIONARY, LENGTHS, LISTS, NORMS, TOTALS, VECTOR_STARTS, VECTORS, encode_vector};
use super::index::{IndexEncoder, StoredLength};
use super::inverter::Inverter;
use super::sorted_runs::{Run, SortedRuns};
use crate::error::{At, Result};
use crate::monitor::{Monitor, locked};
use crate::record::FieldSpec;
use crate::store::file::{FileRef, FileWriter, pack};
use crate::store::folder::Directory;

/// The rows that one thread inverts at a time.
const TASK_ROWS: usize = 8192;
/// About how many bytes are encoded between writes, and between checks for cancellation.
const PART_BYTES: usize = 1 << 16;

/// Indexes the documents that `load` gives for the rows of a segment, on the current rayon pool. `load` is called twice
/// for a row of a sparse field. No file is written if no row has a document.
///
/// It allocates about `memory` bytes at most, and besides that up to 30 bytes for each row.
pub(crate) fn write_postings(
    directory: &Directory,
    name: &str,
    spec: &FieldSpec,
    rows: u32,
    load: impl Fn(u32) -> Result<Option<Document>> + Sync,
    memory: usize,
    monitor: &Monitor,
) -> Result<Option<FileRef>> {
    let (analyzer, scratch) = (analyzer_of(spec), directory.scratch_path());
    let runs = Mutex::new(SortedRuns::new(memory / 2, scratch));
    let task_memory = memory / 2 / rayon::current_num_threads();
    let mut lengths = vec![StoredLength::default(); rows as usize];
    lengths.par_chunks_mut(TASK_ROWS).enumerate().try_for_each(|(task, lengths)| {
        let mut pending = ((task * TASK_ROWS) as u32..rows).zip(lengths).peekable();
        while let Some(&(first_row, _)) = pending.peek() {
            let mut inverter = Inverter::new(analyzer);
            for (row, length) in pending.by_ref() {
                monitor.check()?;
                *length = load(row)?.map(|document| inverter.push(row, &document)).unwrap_or_default();
                if inverter.memory_bytes() > task_memory {
                    break;
                }
            }
            let run = Run::new(first_row, inverter);
            locked(&runs).push(run).at(scratch)?;
        }
        Ok::<_, crate::Error>(())
    })?;

    let mut encoder = IndexEncoder::new(&lengths, analyzer.is_some());
    if encoder.totals.documents == 0 {
        return Ok(None);
    }
    let mut file = FileWriter::create(directory, name)?;
    file.value(TOTALS, &encoder.totals)?;
    file.section(LENGTHS, [bytemuck::cast_slice::<_, u8>(&lengths)])?;
    file.section(NORMS, [&encoder.norms])?;

    let mut merge = runs.into_inner().expect("a panic has already propagated").merge().at(scratch)?;
    let mut dictionary = BufWriter::new(tempfile::spooled_tempfile_in(memory / 4, scratch));
    stream_section(&mut file, LISTS, monitor, |out| {
        let Some((term, postings)) = merge.next_list().at(scratch)? else { return Ok(false) };
        dictionary.write_all(bytemuck::bytes_of(&encoder.encode(term, postings, out))).at(scratch).map(|()| true)
    })?;
    drop(merge);
    // Seeking also flushes the buffer.
    dictionary.rewind().at(scratch)?;
    file.section_from(DICTIONARY, dictionary.get_mut())?;

    if analyzer.is_none() {
        write_vectors(&mut file, rows, load, monitor)?;
    }
    file.finish().map(Some)
}

fn write_vectors(
    file: &mut FileWriter,
    rows: u32,
    load: impl Fn(u32) -> Result<Option<Document>>,
    monitor: &Monitor,
) -> Result<()> {
    let (mut pending, mut starts, mut end) = (0..rows, Vec::with_capacity(rows as usize), 0);
    stream_section(file, VECTORS, monitor, |out| {
        let (Some(row), before) = (pending.next(), out.len()) else { return Ok(false) };
        if let Some(Document::Sparse(vector)) = load(row)? {
            encode_vector(&vector, out);
        }
        starts.push(end);
        end += (out.len() - before) as u64;
        Ok(true)
    })?;
    file.section(VECTOR_STARTS, [pack(starts.iter().copied())])
}

/// Writes a section of all that `append` adds to a buffer, calling it until it returns false.
fn stream_section(
    file: &mut FileWriter,
    name: &str,
    monitor: &Monitor,
    mut append: impl FnMut(&mut Vec<u8>) -> Result<bool>,
) -> Result<()> {
    let mut outcome = Ok(true);
    let parts = std::iter::from_fn(|| {
        let mut part = Vec::with_capacity(2 * PART_BYTES);
        while part.len() < PART_BYTES && matches!(outcome, Ok(true)) {
            outcome = monitor.check().and_then(|()| append(&mut part));
        }
        Some(part).filter(|part| !part.is_empty())
    });
    file.section(name, parts)?;
    outcome.map(drop)
}
