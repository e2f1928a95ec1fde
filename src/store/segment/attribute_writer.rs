//! Writes the attribute index file of one segment within a memory budget. `attribute_index.rs` reads it.
//!
//! The file has each row's attributes, and an inverted index from terms (values as sortable bytes) to postings (rows).
//! Rows are prepared in parallel, a batch at a time, and streamed to the file. Postings are sorted externally, and the
//! other sections are buffered until the end.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, Read, Seek, Write};
use std::ops::Range;
use std::path::Path;

use rayon::prelude::*;
use tempfile::SpooledTempFile;

use super::attribute_index::{Contents, Field};
use super::posting_sorter::PostingSorter;
use super::prepared_rows::PreparedRows;
use crate::attributes::{Attributes, FieldTerms, IndexedAttributes, MAX_NESTED_FIELDS, Traits};
use crate::error::{At, Result};
use crate::store::file::{FileRef, FileWriter, PADDING, width_for};
use crate::store::folder::Directory;

/// The rows that are prepared at once have at most this share of the memory budget in encoded bytes, and at most so many
/// bytes. A list of small integers takes about 30 times its encoded size as postings.
const BATCH_SHARE: usize = 64;
const MAX_BATCH_BYTES: usize = 4 << 20;
/// What a row counts for on top of its encoded size.
const ROW_OVERHEAD_BYTES: usize = 8;
const TASKS_PER_THREAD: usize = 4;

/// Writes the attributes of a segment's rows, with terms for those that are `indexed`, and allocates about `memory`
/// bytes at most. `sizes` has the approximate encoded size of each row's attributes, and `load` is called on all threads
/// to read them. If no row has attributes, it leaves no file and returns `None`.
pub(crate) fn write_attribute_index(
    directory: &Directory,
    name: &str,
    indexed: &IndexedAttributes,
    sizes: impl Iterator<Item = usize>,
    load: impl Fn(u32) -> Result<Attributes> + Sync,
    memory: usize,
) -> Result<Option<FileRef>> {
    let indexed = indexed.by_field();
    let (mut file, scratch) = (FileWriter::create(directory, name)?, directory.scratch_path());
    let mut index = IndexBuilder::new(memory, scratch).at(directory.path())?;
    let mut add_batch = |rows: Range<u32>| {
        let step = rows.len().div_ceil(TASKS_PER_THREAD * rayon::current_num_threads());
        let prepare =
            |first: u32| PreparedRows::new(first..rows.end.min(first.saturating_add(step as u32)), &indexed, &load);
        let prepared: Vec<_> = rows.clone().into_par_iter().step_by(step).map(prepare).collect::<Result<_>>()?;
        prepared.into_iter().map(|rows| index.add(rows).at(directory.path())).collect::<Result<Vec<_>>>()
    };
    let mut outcome = Ok(());
    let batches = batches(sizes, (memory / BATCH_SHARE).min(MAX_BATCH_BYTES));
    let encoded = batches.map_while(|rows| add_batch(rows).map_err(|error| outcome = Err(error)).ok()).flatten();
    file.section("rows", encoded)?;
    outcome?;
    if index.fields.is_empty() {
        drop(file);
        return directory.remove(name).map(|()| None);
    }
    let (sections, contents) = index.finish().at(directory.path())?;
    sections.into_iter().try_for_each(|(name, bytes)| file.section_from(name, bytes))?;
    file.value("contents", &Contents { indexed: Some(indexed), ..contents })?;
    file.finish().map(Some)
}

/// Cuts the rows with `sizes` into ranges of at most `max_bytes`, or of one row.
fn batches(sizes: impl Iterator<Item = usize>, max_bytes: usize) -> impl Iterator<Item = Range<u32>> {
    let (mut sizes, mut end) = (sizes.map(|size| size + ROW_OVERHEAD_BYTES).peekable(), 0);
    std::iter::from_fn(move || {
        let (first, mut bytes) = (end, 0);
        while let Some(size) = sizes.next_if(|size| end == first || bytes + size <= max_bytes) {
            (bytes, end) = (bytes + size, end + 1);
        }
        (end > first).then_some(first..end)
    })
}

/// A section's name and its bytes.
type Section = (&'static str, Box<dyn Read>);

/// Builds the inverted index. Half of the memory budget is for sorting, and half for buffering five sections.
struct IndexBuilder<'a> {
    /// By field name: its number in the sorter, assigned in order of first appearance, and its metadata.
    fields: BTreeMap<String, (usize, Field)>,
    /// Whether a nested field was left out because there were too many.
    has_unlisted: bool,
    sorter: PostingSorter<'a>,
    /// The offset of each row in the section `rows`, and then the end of the last.
    row_starts: PackedBuilder,
    row_bytes: u64,
    /// Bytes of each section to keep in memory before moving it to a temporary file.
    section_memory: usize,
    scratch: &'a Path,
}

impl<'a> IndexBuilder<'a> {
    fn new(memory: usize, scratch: &'a Path) -> io::Result<Self> {
        // Half of the budget, over five sections, each of whose buffers may have a capacity of twice its length.
        let section_memory = memory / 2 / 5 / 2;
        let (sorter, mut row_starts) =
            (PostingSorter::new(memory / 2, scratch), PackedBuilder::new(section_memory, scratch));
        row_starts.push(0)?;
        Ok(Self {
            fields: BTreeMap::new(),
            has_unlisted: false,
            sorter,
            row_starts,
            row_bytes: 0,
            section_memory,
            scratch,
        })
    }

    /// Indexes the next rows, and returns their bytes for the section `rows`.
    fn add(&mut self, rows: PreparedRows) -> io::Result<Vec<u8>> {
        for (name, prepared) in rows.fields {
            let (next, FieldTerms { traits, is_multi_valued, terms, rows, .. }) = (self.fields.len(), prepared.terms);
            if next >= MAX_NESTED_FIELDS && !traits.intersects(Traits::TOP_LEVEL) && !self.fields.contains_key(&name) {
                self.has_unlisted = true;
                continue;
            }
            let (number, field) = self.fields.entry(name).or_insert_with(|| (next, Field::default()));
            (field.kinds, field.traits) = (field.kinds.with(prepared.kinds), field.traits.merged(traits));
            field.multi_valued |= is_multi_valued;
            terms.rows().zip(rows).try_for_each(|(term, row)| self.sorter.push(*number, term, row))?;
        }
        rows.ends.iter().try_for_each(|&end| self.row_starts.push(self.row_bytes + end as u64))?;
        self.row_bytes += rows.bytes.len() as u64;
        Ok(rows.bytes)
    }

    /// Turns the sorted postings into the term dictionary and the posting lists.
    fn finish(self) -> io::Result<([Section; 5], Contents)> {
        let Self { fields, has_unlisted, sorter, row_starts, section_memory, scratch, .. } = self;
        let [mut term_starts, mut posting_starts, mut postings] =
            [(); 3].map(|()| PackedBuilder::new(section_memory, scratch));
        let (mut terms, mut term_bytes) = (spool(section_memory, scratch), 0);
        let (mut ranges, mut last_field, mut last_term) = (vec![0..0; fields.len()], None, Vec::new());
        sorter.finish(|field, term, row| {
            let new_field = last_field.replace(field) != Some(field);
            if new_field {
                ranges[field].start = term_starts.count;
            }
            if new_field || last_term != term {
                term.clone_into(&mut last_term);
                term_starts.push(term_bytes)?;
                posting_starts.push(postings.count as u64)?;
                terms.write_all(term)?;
                (term_bytes, ranges[field].end) = (term_bytes + term.len() as u64, term_starts.count);
            }
            postings.push(row.into())
        })?;
        let fields = fields.into_iter().map(|(name, (at, field))| (name, Field { terms: ranges[at].clone(), ..field }));
        let contents = Contents {
            fields: fields.collect(),
            terms: term_starts.count,
            postings: postings.count,
            indexed: None,
            has_unlisted,
        };
        term_starts.push(term_bytes)?;
        posting_starts.push(postings.count as u64)?;
        let sections = [
            ("row-starts", row_starts.packed()?),
            ("term-starts", term_starts.packed()?),
            ("posting-starts", posting_starts.packed()?),
            ("terms", Box::new(rewound(terms)?) as Box<dyn Read>),
            ("postings", postings.packed()?),
        ];
        Ok((sections, contents))
    }
}

/// Bytes that are kept in memory up to a limit, and past that in a temporary file.
type Spool = BufWriter<SpooledTempFile>;

fn spool(memory: usize, scratch: &Path) -> Spool {
    BufWriter::with_capacity(1 << 16, tempfile::spooled_tempfile_in(memory, scratch))
}

fn rewound(spool: Spool) -> io::Result<SpooledTempFile> {
    let mut file = spool.into_inner()?;
    file.rewind().map(|()| file)
}

/// Builds a packed integer array. The width depends on the largest value, so values are buffered at 8 bytes each and
/// narrowed at the end.
struct PackedBuilder {
    spool: Spool,
    count: usize,
    largest: u64,
}

impl PackedBuilder {
    fn new(memory: usize, scratch: &Path) -> Self {
        Self { spool: spool(memory, scratch), count: 0, largest: 0 }
    }

    fn push(&mut self, value: u64) -> io::Result<()> {
        (self.count, self.largest) = (self.count + 1, self.largest.max(value));
        self.spool.write_all(&value.to_le_bytes())
    }

    fn packed(self) -> io::Result<Box<dyn Read>> {
        let width = width_for(self.largest);
        let packed = PackingReader { wide: io::BufReader::new(rewound(self.spool)?), width, remaining: self.count };
        Ok(Box::new(io::Cursor::new([width as u8]).chain(packed).chain(&PADDING[..])))
    }
}

/// Yields the low `width` bytes of each 8-byte integer of `wide`. A read's buffer must hold at least `width` bytes.
struct PackingReader<R> {
    wide: R,
    width: usize,
    remaining: usize,
}

impl<R: Read> Read for PackingReader<R> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let count = self.remaining.min(bytes.len() / self.width);
        for narrow in bytes.chunks_exact_mut(self.width).take(count) {
            let mut wide = [0; 8];
            self.wide.read_exact(&mut wide)?;
            narrow.copy_from_slice(&wide[..self.width]);
        }
        self.remaining -= count;
        Ok(count * self.width)
    }
}
