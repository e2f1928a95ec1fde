//! The file of one segment's string ids: each row's id, and the rows in order of id.
//!
//! Inside the engine a record with a string id also has an integer, its *internal id*, which the segment itself stores.

use std::ops::Range;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::ragged::Ragged;
use crate::simd::prefetch_line;
use crate::store::file::{FileRef, FileWriter, MappedFile, Packed, pack};
use crate::store::folder::Directory;

const UUID_BYTES: usize = 16;
/// The hyphens of a UUID come before these of its bytes.
const AFTER_HYPHENS: [usize; 4] = [4, 6, 8, 10];

/// How all ids of a file are stored. Both packed forms sort as the texts do.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Encoding {
    /// As UTF-8.
    Text,
    /// 16 bytes for each UUID in lower case with hyphens.
    Uuid,
    /// 16 bytes for each 32 hexadecimal digits in lower case.
    Hex,
}

impl Encoding {
    /// The bytes of an id under a packed encoding, if it has the right form.
    fn pack(self, id: &[u8]) -> Option<[u8; UUID_BYTES]> {
        let (mut bytes, mut text) = ([0; UUID_BYTES], id.iter().copied());
        let digit = |c: u8| char::from(c).to_digit(16).filter(|_| !c.is_ascii_uppercase());
        for (at, byte) in bytes.iter_mut().enumerate() {
            if self == Self::Uuid && AFTER_HYPHENS.contains(&at) && text.next()? != b'-' {
                return None;
            }
            *byte = (digit(text.next()?)? << 4 | digit(text.next()?)?) as u8;
        }
        text.next().is_none().then_some(bytes)
    }

    /// The text of a stored id. `buffer` is used if it is packed.
    #[inline]
    fn unpack<'a>(self, stored: &'a [u8], buffer: &'a mut [u8; 36]) -> &'a [u8] {
        if self == Self::Text {
            return stored;
        }
        let mut end = 0;
        for (at, &byte) in stored.iter().enumerate().take(UUID_BYTES) {
            if self == Self::Uuid && AFTER_HYPHENS.contains(&at) {
                (buffer[end], end) = (b'-', end + 1);
            }
            buffer[end..end + 2]
                .copy_from_slice(&[byte >> 4, byte & 15].map(|digit| b"0123456789abcdef"[usize::from(digit)]));
            end += 2;
        }
        &buffer[..end]
    }
}

/// Writes the file for a segment whose rows have these `ids`.
pub(crate) fn write_string_ids(directory: &Directory, name: &str, ids: &Ragged<u8>) -> Result<FileRef> {
    let fits = |encoding: &Encoding| ids.rows().all(|id| encoding.pack(id).is_some());
    let encoding = [Encoding::Uuid, Encoding::Hex].into_iter().find(fits).unwrap_or(Encoding::Text);
    let mut file = FileWriter::create(directory, name)?;
    file.value("encoding", &encoding)?;
    if encoding == Encoding::Text {
        file.section("ids", ids.rows())?;
        let ends = ids.rows().scan(0, |end, id| {
            *end += id.len() as u64;
            Some(*end)
        });
        file.section("starts", [pack([0].into_iter().chain(ends).collect::<Vec<_>>().into_iter())])?;
    } else {
        file.section("ids", ids.rows().filter_map(|id| encoding.pack(id)))?;
    }
    let mut by_id: Vec<u32> = (0..ids.len() as u32).collect();
    by_id.par_sort_unstable_by_key(|&row| (ids.row(row as usize), row));
    file.section("by-id", [pack(by_id.iter().map(|&row| u64::from(row)))])?;
    file.finish()
}

pub(in crate::store) struct StringIdFile {
    pub(in crate::store) file: MappedFile,
    rows: u32,
    encoding: Encoding,
    ids: Range<usize>,
    /// Where each id starts in `ids`, unless they are packed.
    starts: Option<Packed>,
    by_id: Packed,
}

impl StringIdFile {
    /// Opens the file of a segment with so many `rows`, in time independent of that number.
    pub(in crate::store) fn open(directory: &Directory, name: &FileRef, rows: u32) -> Result<Self> {
        let file = MappedFile::open_named(directory, name)?;
        let (encoding, ids, count) = (file.value("encoding")?, file.range("ids")?, rows as usize);
        let starts = (encoding == Encoding::Text).then(|| file.packed("starts", count + 1)).transpose()?;
        file.require(starts.is_some() || ids.len() == count * UUID_BYTES, "it has too few or too many ids")?;
        Ok(Self { by_id: file.packed("by-id", count)?, file, rows, encoding, ids, starts })
    }

    /// A row's id as it is stored. It is empty only if the file is corrupt.
    #[inline]
    fn stored(&self, row: u32) -> &[u8] {
        let start = |row| self.starts.map_or(row * UUID_BYTES, |starts| starts.get(self.file.bytes(), row) as usize);
        self.file.bytes()[self.ids.clone()].get(start(row as usize)..start(row as usize + 1)).unwrap_or_default()
    }

    #[inline]
    pub(in crate::store) fn prefetch(&self, row: u32) {
        match self.starts {
            Some(starts) => starts.prefetch(self.file.bytes(), row as usize),
            None => prefetch_line(self.stored(row).as_ptr()),
        }
    }

    pub(in crate::store) fn get(&self, row: u32) -> Result<String> {
        let id = String::from_utf8(self.encoding.unpack(self.stored(row), &mut [0; 36]).to_vec());
        id.ok().filter(|id| !id.is_empty()).ok_or_else(|| Error::damaged(self.file.path(), "an id is not valid text"))
    }

    fn row_by_rank(&self, rank: u32) -> u32 {
        // The cap matters only in a corrupt file.
        (self.by_id.get(self.file.bytes(), rank as usize) as u32).min(self.rows - 1)
    }

    /// How many ids are below `bound`, by binary search.
    fn rank_of(&self, bound: &[u8]) -> u32 {
        let (mut low, mut high, buffer) = (0, self.rows, &mut [0; 36]);
        while low < high {
            let middle = low + (high - low) / 2;
            let is_below = self.encoding.unpack(self.stored(self.row_by_rank(middle)), buffer) < bound;
            (low, high) = if is_below { (middle + 1, high) } else { (low, middle) };
        }
        low
    }

    /// The row with this id, whether or not it has been deleted.
    pub(in crate::store) fn find(&self, id: &str) -> Option<u32> {
        let row = self.rows_from(id.as_bytes()).next()?;
        (self.encoding.unpack(self.stored(row), &mut [0; 36]) == id.as_bytes()).then_some(row)
    }

    /// The rows whose ids are `start` or above, in order of id.
    pub(in crate::store) fn rows_from(&self, start: &[u8]) -> impl Iterator<Item = u32> + use<'_> {
        (self.rank_of(start)..self.rows).map(|rank| self.row_by_rank(rank))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_of_every_encoding_are_read_back_found_and_listed_in_order() {
        let uuid = |n: u32| format!("{:08x}-0000-4000-8000-{n:012x}", n.wrapping_mul(0x9e37_79b9));
        let sets: [(Vec<String>, Encoding); 4] = [
            ((0..50).map(uuid).collect(), Encoding::Uuid),
            ((0..50).map(|n| uuid(n).replace('-', "")).collect(), Encoding::Hex),
            ((1..50).map(|n| uuid(n).to_uppercase()).collect(), Encoding::Text),
            (["7", "007", "é", "a\0b", "a"].map(String::from).into(), Encoding::Text),
        ];
        let folder = tempfile::tempdir().unwrap();
        let directory = Directory::open(folder.path()).unwrap();
        for (number, (mut ids, encoding)) in sets.into_iter().enumerate() {
            let mut rows = Ragged::default();
            ids.iter().for_each(|id| rows.push(id.bytes()));
            let written = write_string_ids(&directory, &format!("ids-0-{number}"), &rows).unwrap();
            let file = StringIdFile::open(&directory, &written, ids.len() as u32).unwrap();
            assert!(file.encoding == encoding && file.find("0").is_none());
            for (id, row) in ids.iter().zip(0..) {
                assert_eq!((file.get(row).unwrap(), file.find(id)), (id.clone(), Some(row)));
            }
            ids.sort();
            assert_eq!(
                file.rows_from(ids[2].as_bytes()).map(|row| file.get(row).unwrap()).collect::<Vec<_>>(),
                ids[2..]
            );
        }
    }
}
