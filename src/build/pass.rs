//! A *pass*: one sequential read of a source (a build's input), in chunks. It joins the vectors with ids and attributes
//! that come from a separate file or slice, and checks that their counts and ids agree.

use std::ops::Range;

use crate::attributes::Attributes;
use crate::error::{Result, quoted, refuse};
use crate::quantize::Space;
use crate::record::{Columns, Id, IdType, Ids, RecordSchema, check_string_id};
use crate::vectors::{MAX_ID, Vectors};

/// Consecutive rows of a source.
pub(super) struct Chunk<'a> {
    pub(super) vectors: Vectors<'a>,
    /// Their ids, if those come with the vectors.
    pub(super) ids: Option<Ids<'static>>,
    /// For all of them, or for none.
    pub(super) attributes: Vec<Attributes>,
    pub(super) fields: Columns<'static>,
}

/// Reads at most the given number of rows, or returns `None` at the end.
type VectorCursor<'a> = Box<dyn FnMut(usize) -> Result<Option<Chunk<'a>>> + Send + 'a>;

/// Reads ids that are supplied separately from the vectors.
pub(super) struct IdCursor<'a> {
    /// The name of the file or argument, for error messages.
    pub(super) origin: String,
    pub(super) id_type: IdType,
    /// Reads at most the given number of ids.
    pub(super) next: Box<dyn FnMut(usize) -> Result<Ids<'static>> + Send + 'a>,
}

/// One row's attributes, with the row's id if their file states it.
type AttributeRow = (Option<Id>, Attributes);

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
    /// The fields that a file declares, as one that `export` wrote does.
    pub(crate) schema: RecordSchema,
    vectors: VectorCursor<'a>,
    pub(super) ids: Option<IdCursor<'a>>,
    pub(super) attribute_cursor: Option<AttributeCursor<'a>>,
    /// The attributes of the last chunk's rows. Empty if the source has none.
    attributes: Vec<Attributes>,
    /// Fields that are supplied separately from the vectors, for all rows.
    pub(super) separate_fields: Option<&'a Columns<'a>>,
    /// The fields of the last chunk's rows.
    fields: Columns<'static>,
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
            schema: RecordSchema::default(),
            separate_fields: None,
            fields: Columns::new(),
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
            let chunk = |(vectors, ids): (_, Option<Vec<u64>>)| Chunk {
                vectors,
                ids: ids.map(Ids::from),
                attributes: Vec::new(),
                fields: Columns::new(),
            };
            (!range.is_empty()).then(|| read(range).map(chunk)).transpose()
        };
        Self::new(space, Some(rows), has_ids, Box::new(next))
    }

    /// The next rows, at most `limit`, and their ids, which are their row numbers if the source has string ids.
    pub(crate) fn next(&mut self, limit: usize) -> Result<Option<(Vectors<'a>, Vec<u64>)>> {
        let first = self.next_row;
        Ok(self.next_with_ids(limit)?.map(|(vectors, ids)| match ids {
            Ids::Int(ids) => (vectors, ids.into_owned()),
            Ids::Str(_) => (vectors, (first..self.next_row).collect()),
        }))
    }

    /// The next rows, at most `limit`, and their ids of either type.
    pub(crate) fn next_with_ids(&mut self, limit: usize) -> Result<Option<(Vectors<'a>, Ids<'static>)>> {
        let first = self.next_row;
        let chunk = (self.vectors)(limit)?.map(|chunk| {
            (self.attributes, self.fields) = (chunk.attributes, chunk.fields);
            (chunk.vectors, chunk.ids)
        });
        let count = chunk.as_ref().map_or(0, |(vectors, _)| vectors.len());
        self.next_row += count as u64;
        let given = self.next_ids(first, count)?;
        let row_numbers = || Ids::Int((first..self.next_row).collect());
        let chunk = chunk.map(|(vectors, ids)| (vectors, given.or(ids).unwrap_or_else(row_numbers)));
        self.next_attributes(first, chunk.as_ref().map_or(&Ids::Int(Default::default()), |chunk| &chunk.1))?;
        for (name, column) in self.separate_fields.into_iter().flatten() {
            // The column is checked at the start if the number of rows is known, and otherwise at the end.
            let rows = self.rows.filter(|_| first == 0).or((count == 0).then_some(first));
            rows.filter(|_| !self.is_truncated).map_or(Ok(()), |rows| column.check_rows(name, rows as usize))?;
            self.fields.insert(name.clone(), column.pick(first as usize..self.next_row as usize));
        }
        Ok(chunk)
    }

    /// Takes the dense and sparse fields of the chunk that was last returned.
    pub(crate) fn take_fields(&mut self) -> Columns<'static> {
        std::mem::take(&mut self.fields)
    }

    /// Takes the attributes of the chunk that [`Pass::next`] last returned. Empty if the source has none.
    pub(crate) fn take_attributes(&mut self) -> Vec<Attributes> {
        std::mem::take(&mut self.attributes)
    }

    /// Reads the separate attributes of the rows with `ids`, which start at row `first`. Empty `ids` mean that the
    /// vectors have ended, and it checks that the attributes have too.
    fn next_attributes(&mut self, first: u64, ids: &Ids) -> Result<()> {
        let Some(AttributeCursor { origin, is_file, next }) = &mut self.attribute_cursor else { return Ok(()) };
        self.attributes.clear();
        for (id, row) in ids.iter().zip(first..) {
            let Some((named, attributes)) = next()? else {
                refuse!("{origin}: there are {row} rows, fewer than the vectors; give one for each");
            };
            if let Some(named) = named.filter(|named| *named != id && named.to_string() != id.to_string()) {
                let [named, id] = [named, id].map(|id| if let Id::Str(id) = id { quoted(&id) } else { id.to_string() });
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
    fn next_ids(&mut self, first: u64, count: usize) -> Result<Option<Ids<'static>>> {
        // At the end, ask for one more id to detect a surplus.
        let wanted = if count == 0 { usize::from(!self.is_truncated) } else { count };
        let Some(IdCursor { origin, next, .. }) = &mut self.ids else { return Ok(None) };
        let ids = next(wanted)?;
        if ids.len() < count {
            refuse!("{origin}: there are {} ids, fewer than the vectors; give one for each", first + ids.len() as u64);
        } else if ids.len() > count {
            refuse!("{origin}: there are more ids than the {first} vectors; give one for each");
        }
        for (id, row) in ids.iter().zip(first..) {
            match id {
                Id::Int(id) if id > MAX_ID => refuse!("{origin}: row {row} has id {id}, past the limit of {MAX_ID}"),
                Id::Int(_) => {}
                Id::Str(id) => check_string_id(&id).or_else(|fault| refuse!("{origin}: row {row} {fault}"))?,
            }
        }
        Ok(Some(ids))
    }
}
