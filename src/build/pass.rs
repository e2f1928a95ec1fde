//! A *pass*: one sequential read of a source (a build's input), in chunks. It joins the vectors with ids and attributes
//! that come from a separate file or slice, and checks that their counts and ids agree.

use std::ops::Range;

use crate::attributes::Attributes;
use crate::error::{Result, refuse};
use crate::quantize::Space;
use crate::vectors::{MAX_ID, Vectors};

/// Consecutive rows: their vectors, their ids if those come with them, and attributes for all of them or for none.
pub(super) type Chunk<'a> = (Vectors<'a>, Option<Vec<u64>>, Vec<Attributes>);

/// Reads at most the given number of rows, or returns `None` at the end.
type VectorCursor<'a> = Box<dyn FnMut(usize) -> Result<Option<Chunk<'a>>> + Send + 'a>;

/// Reads ids that are supplied separately from the vectors.
pub(super) struct IdCursor<'a> {
    /// The name of the file or argument, for error messages.
    pub(super) origin: String,
    /// Reads at most the given number of ids.
    pub(super) next: Box<dyn FnMut(usize) -> Result<Vec<u64>> + Send + 'a>,
}

/// One row's attributes, with the row's id if their file states it.
type AttributeRow = (Option<u64>, Attributes);

/// Reads attributes that are supplied separately from the vectors.
pub(super) struct AttributeCursor<'a> {
    /// The name of the file or argument, for error messages.
    pub(super) origin: String,
    /// Whether they come from a file, which may have blank rows after the last vector.
    pub(super) is_file: bool,
    pub(super) next: Box<dyn FnMut() -> Result<Option<AttributeRow>> + Send + 'a>,
}

/// One pass over a source, with every vector and id checked.
pub(crate) struct Pass<'a> {
    pub(crate) space: Space,
    /// The number of rows. It is known unless the source is text, compressed or a pipe.
    pub(crate) rows: Option<u64>,
    /// Whether the source gives ids. If not, a row's id is its row number.
    pub(crate) has_ids: bool,
    pub(super) has_attributes: bool,
    vectors: VectorCursor<'a>,
    pub(super) ids: Option<IdCursor<'a>>,
    pub(super) attribute_cursor: Option<AttributeCursor<'a>>,
    /// The attributes of the last chunk's rows. Empty if the source has none.
    attributes: Vec<Attributes>,
    /// Whether the caller limited the rows, so that surplus ids and attributes are no error.
    pub(super) is_truncated: bool,
    /// The number of rows read so far.
    pub(super) next_row: u64,
}

impl<'a> Pass<'a> {
    /// A pass over what `vectors` reads. `has_ids` says whether its chunks come with ids.
    pub(super) fn new(space: Space, rows: Option<u64>, has_ids: bool, vectors: VectorCursor<'a>) -> Self {
        let (has_attributes, ids, attribute_cursor, attributes, is_truncated, next_row) = Default::default();
        Self {
            space,
            rows,
            has_ids,
            has_attributes,
            vectors,
            ids,
            attribute_cursor,
            attributes,
            is_truncated,
            next_row,
        }
    }

    /// A pass over a known number of rows. `read` is called with consecutive ranges of them.
    pub(super) fn over(
        space: Space,
        rows: u64,
        has_ids: bool,
        mut read: impl FnMut(Range<usize>) -> Result<(Vectors<'a>, Option<Vec<u64>>)> + Send + 'a,
    ) -> Self {
        let mut left = 0..rows as usize;
        let next = move |limit: usize| {
            let range = left.start..left.start + limit.min(left.len());
            left.start = range.end;
            (!range.is_empty()).then(|| read(range).map(|(vectors, ids)| (vectors, ids, Vec::new()))).transpose()
        };
        Self::new(space, Some(rows), has_ids, Box::new(next))
    }

    /// The next rows, at most `limit`, and their ids.
    pub(crate) fn next(&mut self, limit: usize) -> Result<Option<(Vectors<'a>, Vec<u64>)>> {
        let first = self.next_row;
        let chunk = (self.vectors)(limit)?.map(|(vectors, ids, attributes)| {
            self.attributes = attributes;
            (vectors, ids)
        });
        let count = chunk.as_ref().map_or(0, |(vectors, _)| vectors.len());
        self.next_row += count as u64;
        let given = self.next_ids(first, count)?;
        let chunk =
            chunk.map(|(vectors, ids)| (vectors, given.or(ids).unwrap_or_else(|| (first..self.next_row).collect())));
        self.next_attributes(first, chunk.as_ref().map_or(&[], |chunk| &chunk.1))?;
        Ok(chunk)
    }

    /// Takes the attributes of the chunk that [`Pass::next`] last returned. Empty if the source has none.
    pub(crate) fn take_attributes(&mut self) -> Vec<Attributes> {
        std::mem::take(&mut self.attributes)
    }

    /// Reads the separate attributes of the rows with `ids`, which start at row `first`. Empty `ids` mean that the
    /// vectors have ended, and it checks that the attributes have too.
    fn next_attributes(&mut self, first: u64, ids: &[u64]) -> Result<()> {
        let Some(AttributeCursor { origin, is_file, next }) = &mut self.attribute_cursor else { return Ok(()) };
        self.attributes.clear();
        for (&id, row) in ids.iter().zip(first..) {
            let Some((named, attributes)) = next()? else {
                refuse!("{origin}: there are {row} rows, fewer than the vectors; give one for each");
            };
            if let Some(named) = named.filter(|&named| named != id) {
                refuse!("{origin}: row {row} has id {named}, but that row's vector has id {id}; put both in one order");
            } else if let Err(fault) = attributes.check() {
                refuse!("{origin}: row {row} {fault}");
            }
            self.attributes.push(attributes);
        }
        while ids.is_empty()
            && !self.is_truncated
            && let Some((id, attributes)) = next()?
        {
            // A spreadsheet leaves rows of empty cells at the end of its CSV.
            if !(*is_file && id.is_none() && attributes.is_empty()) {
                refuse!("{origin}: there are more rows than the {first} vectors; give one for each");
            }
        }
        Ok(())
    }

    /// Reads the separate ids of `count` rows, which start at row `first`. A `count` of 0 means that the vectors have
    /// ended, and it checks that the ids have too.
    fn next_ids(&mut self, first: u64, count: usize) -> Result<Option<Vec<u64>>> {
        // At the end, ask for one more id to detect a surplus.
        let wanted = if count == 0 { usize::from(!self.is_truncated) } else { count };
        let Some(IdCursor { origin, next }) = &mut self.ids else { return Ok(None) };
        let ids = next(wanted)?;
        if ids.len() < count {
            refuse!("{origin}: there are {} ids, fewer than the vectors; give one for each", first + ids.len() as u64);
        } else if ids.len() > count {
            refuse!("{origin}: there are more ids than the {first} vectors; give one for each");
        } else if let Some(at) = ids.iter().position(|&id| id > MAX_ID) {
            refuse!("{origin}: row {} has id {}, past the limit of {MAX_ID}", first + at as u64, ids[at]);
        }
        Ok(Some(ids))
    }
}
