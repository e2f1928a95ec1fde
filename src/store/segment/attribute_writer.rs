//! Writes the attribute index file of one segment within a memory budget. `attribute_index.rs` reads it.
//!
//! The file has each row's attributes, and an inverted index from terms (values as sortable bytes) to postings (rows).
//! Rows are streamed to the file. Postings are sorted externally, and the other sections are buffered until the end.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, Read, Seek, Write};
use std::path::Path;

use tempfile::SpooledTempFile;

use super::attribute_index::{Contents, Field, MAX_TERM_BYTES};
use super::posting_sorter::PostingSorter;
use crate::attributes::Attributes;
use crate::error::{At, Result};
use crate::store::file::{FileRef, FileWriter, PADDING, encode, width_for};
use crate::store::folder::Directory;

/// Writes the attributes of a segment's rows, given in row order, allocating about `memory` bytes at most. If no row
/// has attributes, it leaves no file and returns `None`.
pub(crate) fn write_attribute_index(
    directory: &Directory,
    name: &str,
    mut rows: impl Iterator<Item = Result<Attributes>>,
    memory: usize,
) -> Result<Option<FileRef>> {
    let (mut file, scratch) = (FileWriter::create(directory, name)?, directory.scratch_path());
    let mut index = IndexBuilder::new(memory, scratch).at(directory.path())?;
    let mut outcome = Ok(());
    let encoded = std::iter::from_fn(|| {
        let encoded = rows.next()?.and_then(|attributes| index.add_row(&attributes).at(directory.path()));
        encoded.map_err(|error| outcome = Err(error)).ok()
    });
    file.section("rows", encoded)?;
    outcome?;
    if index.fields.is_empty() {
        drop(file);
        return directory.remove(name).map(|()| None);
    }
    let (sections, contents) = index.finish().at(directory.path())?;
    sections.into_iter().try_for_each(|(name, bytes)| file.section_from(name, bytes))?;
    file.value("contents", &contents)?;
    file.finish().map(Some)
}

/// A section's name and its bytes.
type Section = (&'static str, Box<dyn Read>);

/// Builds the inverted index. Half of the memory budget is for sorting, and half for buffering five sections.
struct IndexBuilder<'a> {
    /// By attribute name: its number in the sorter, assigned in order of first appearance, and its metadata.
    fields: BTreeMap<String, (usize, Field)>,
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
        Ok(Self { fields: BTreeMap::new(), sorter, row_starts, row_bytes: 0, section_memory, scratch })
    }

    /// Indexes the next row, and returns its bytes for the section `rows`.
    fn add_row(&mut self, attributes: &Attributes) -> io::Result<Vec<u8>> {
        let (row, mut term) = (self.row_starts.count as u32 - 1, Vec::new());
        for (name, value) in attributes.iter() {
            if !self.fields.contains_key(name) {
                self.fields.insert(name.to_owned(), (self.fields.len(), Field::default()));
            }
            let (number, field) = self.fields.get_mut(name).expect("it was just put there");
            let (mut terms, mut pushed) = (0, Ok(()));
            value.any_term(&mut term, |term| {
                terms += 1;
                pushed = self.sorter.push(*number, &term[..term.len().min(MAX_TERM_BYTES)], row);
                pushed.is_err()
            });
            pushed?;
            (field.kinds, field.multi_valued) = (field.kinds.with(value.kinds()), field.multi_valued || terms > 1);
        }
        let bytes = if attributes.is_empty() { Vec::new() } else { encode(attributes) };
        self.row_bytes += bytes.len() as u64;
        self.row_starts.push(self.row_bytes).map(|()| bytes)
    }

    /// Turns the sorted postings into the term dictionary and the posting lists.
    fn finish(self) -> io::Result<([Section; 5], Contents)> {
        let Self { fields, sorter, row_starts, section_memory, scratch, .. } = self;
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
        let contents = Contents { fields: fields.collect(), terms: term_starts.count, postings: postings.count };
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
