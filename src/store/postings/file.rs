//! The posting file of one field for one segment: an inverted index, and for a sparse field also each row's vector.

use std::ops::Range;

use super::index::{Entry, InvertedIndex, StoredLength, Totals};
use crate::error::{Error, Result};
use crate::record::SparseVector;
use crate::store::file::{FileRef, MappedFile, Packed};
use crate::store::folder::Directory;

pub(super) const TOTALS: &str = "totals";
pub(super) const LENGTHS: &str = "lengths";
pub(super) const NORMS: &str = "norms";
pub(super) const LISTS: &str = "lists";
pub(super) const DICTIONARY: &str = "dictionary";
pub(super) const VECTORS: &str = "vectors";
pub(super) const VECTOR_STARTS: &str = "vector_starts";

pub(crate) struct PostingFile {
    pub(in crate::store) file: MappedFile,
    totals: Totals,
    lengths: Range<usize>,
    norms: Range<usize>,
    lists: Range<usize>,
    dictionary: Range<usize>,
    /// A sparse field's vectors, and where each row's starts among them.
    vectors: Option<(Range<usize>, Packed)>,
}

impl PostingFile {
    /// Maps the file of a segment that has so many `rows`. It checks the sizes of the large sections, but not their
    /// checksums.
    pub(crate) fn open(directory: &Directory, expected: &FileRef, rows: u32) -> Result<Self> {
        let (file, rows) = (MappedFile::open_named(directory, expected)?, rows as usize);
        let (lengths, norms, dictionary) = (file.range(LENGTHS)?, file.range(NORMS)?, file.range(DICTIONARY)?);
        let vectors = match file.has_section(VECTORS) {
            true => Some((file.range(VECTORS)?, file.packed(VECTOR_STARTS, rows)?)),
            false => None,
        };
        let sizes_fit = lengths.len() == rows * size_of::<StoredLength>()
            && norms.len() == if vectors.is_some() { 0 } else { rows }
            && dictionary.len().is_multiple_of(size_of::<Entry>());
        file.require(sizes_fit, "its sections do not fit the rows of its segment")?;
        Ok(Self { totals: file.value(TOTALS)?, lists: file.range(LISTS)?, lengths, norms, dictionary, vectors, file })
    }

    /// Verifies the checksums of the whole file.
    pub(crate) fn verify(&self) -> Result<()> {
        self.file.verify()
    }

    pub(super) fn index(&self) -> InvertedIndex<'_> {
        let section = |range: &Range<usize>| &self.file.bytes()[range.clone()];
        InvertedIndex {
            dictionary: bytemuck::cast_slice(section(&self.dictionary)),
            lists: section(&self.lists),
            lengths: bytemuck::cast_slice(section(&self.lengths)),
            norms: section(&self.norms),
            totals: self.totals,
        }
    }

    /// The vector that was written for `row`, if any.
    pub(crate) fn sparse_vector(&self, row: u32) -> Result<Option<SparseVector>> {
        let (Some((vectors, starts)), Some(len)) = (&self.vectors, self.index().length(row)) else { return Ok(None) };
        let bytes = self.file.bytes();
        let encoded = bytes[vectors.clone()].get(starts.get(bytes, row as usize) as usize..);
        let vector = encoded.and_then(|encoded| decode_vector(encoded, len as usize));
        vector.map(Some).ok_or_else(|| Error::damaged(self.file.path(), format!("row {row} has no valid vector")))
    }
}

/// Appends the values, and then each index's distance from the one before as a LEB128 varint.
pub(super) fn encode_vector(vector: &SparseVector, out: &mut Vec<u8>) {
    out.extend(bytemuck::cast_slice::<_, u8>(&vector.values));
    let mut previous = 0;
    for &index in &vector.indices {
        let mut gap = index - std::mem::replace(&mut previous, index);
        while gap >= 0x80 {
            out.push(gap as u8 | 0x80);
            gap >>= 7;
        }
        out.push(gap as u8);
    }
}

fn decode_vector(bytes: &[u8], len: usize) -> Option<SparseVector> {
    let (values, gaps) = bytes.split_at_checked(4 * len)?;
    let (mut gaps, mut indices, mut index) = (gaps.iter(), Vec::with_capacity(len), 0u32);
    for _ in 0..len {
        for shift in (0..u32::BITS).step_by(7) {
            let byte = gaps.next()?;
            index = index.checked_add(u32::from(byte & 0x7F) << shift)?;
            if byte & 0x80 == 0 {
                break;
            }
        }
        indices.push(index);
    }
    SparseVector::new(indices, bytemuck::pod_collect_to_vec(values)).ok()
}
