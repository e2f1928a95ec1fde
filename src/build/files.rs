//! Opens the user's files of vectors, ids and attributes for a *pass*: one sequential read of a build's input, in
//! chunks. It is compiled only with the feature `files`.

use std::path::PathBuf;

use super::pass::{AttributeCursor, Chunk, IdCursor, Pass};
use crate::error::{Result, printable};
use crate::formats::{AttributeReader, IdReader, LoggedWarnings, ReadOptions, Role, VectorReader};
use crate::quantize::Space;
use crate::record::IdType;
use crate::vectors::Metric;

/// A file of a build's input (its `Source`), and the columns to read if it holds the vectors.
#[derive(Clone, Debug)]
pub(super) struct InputFile {
    path: PathBuf,
    pub(super) read: ReadOptions,
    /// Shared by all passes over the file, so that each warning is logged once.
    warnings: LoggedWarnings,
}

impl InputFile {
    pub(super) fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), read: ReadOptions::default(), warnings: LoggedWarnings::default() }
    }

    /// Starts a pass over at most `rows` vectors. With `attributes`, the file's other columns are read as attributes.
    pub(super) fn open_vectors<'a>(
        &self,
        metric: Option<Metric>,
        rows: Option<u64>,
        attributes: bool,
    ) -> Result<Pass<'a>> {
        let read = ReadOptions { rows, attributes, ..self.read.clone() };
        // `Role::Base` selects the vectors to index, in a file that also holds queries.
        let mut reader = self.warnings.skip_repeats(|| VectorReader::open(&self.path, Role::Base, metric, &read))?;
        let space = Space { dim: reader.dim(), dtype: reader.dtype(), metric: reader.metric() };
        let (rows, has_ids, has_attributes) = (reader.rows(), reader.has_ids(), reader.has_attributes());
        let (schema, warnings) = (reader.schema().clone(), self.warnings.clone());
        let next = move |limit| {
            Ok(warnings.skip_repeats(|| reader.next_chunk(limit))?.map(|chunk| Chunk {
                vectors: chunk.vectors,
                ids: chunk.ids,
                attributes: chunk.attributes,
                fields: chunk.fields,
            }))
        };
        let mut pass = Pass::new(space, rows, has_ids, Box::new(next));
        (pass.has_attributes, pass.schema) = (has_attributes, schema);
        Ok(pass)
    }

    pub(super) fn open_ids(&self) -> Result<IdCursor<'_>> {
        let mut reader = self.warnings.skip_repeats(|| IdReader::open_as(&self.path, self.read.id_type))?;
        Ok(IdCursor {
            origin: printable(&self.path),
            id_type: reader.id_type(),
            next: Box::new(move |limit| self.warnings.skip_repeats(|| reader.next_ids(limit))),
        })
    }

    /// `id_type` is given if the vectors have ids of their own rather than row numbers. Only then is a column with an
    /// id's name read as the row's id, for the pass to compare with the vector's.
    pub(super) fn open_attributes(&self, id_type: Option<IdType>) -> Result<AttributeCursor<'_>> {
        let mut reader = self.warnings.skip_repeats(|| AttributeReader::open_keyed(&self.path, id_type))?;
        let next = Box::new(move || self.warnings.skip_repeats(|| reader.next_row()));
        // `is_file` lets the pass ignore blank rows after the last vector.
        Ok(AttributeCursor { origin: printable(&self.path), is_file: true, next })
    }
}
