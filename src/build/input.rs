//! The input of a build or of a retraining, in a form that has a known number of rows and can be read repeatedly. A
//! *pass* is one sequential read of it, in chunks.

use std::path::Path;

use super::attributes::AttributeSpool;
use super::fields::FieldSpool;
use super::options::BuildOptions;
use super::pass::Pass;
use super::source::Source;
use super::vector_spool::VectorSpool;
use crate::attributes::MAX_ATTRIBUTE_BYTES;
use crate::error::{Result, refuse};
use crate::monitor::Monitor;
use crate::quantize::Space;
use crate::record::IdType;
use crate::store::Version;
use crate::vectors::Vectors;

/// The most bytes of memory that one row's attributes take once parsed. A list of short strings takes several times the
/// bytes that it counts for against the limit on a row; the factor is an estimate.
const MAX_ROW_FOOTPRINT: u64 = 8 * MAX_ATTRIBUTE_BYTES as u64;

pub(super) struct Input<'a> {
    pub(super) space: Space,
    pub(super) rows: u64,
    backing: Backing<'a>,
    has_ids: bool,
}

/// Where the rows are read from.
enum Backing<'a> {
    Source(&'a Source<'a>),
    /// A source whose number of rows is unknown (text, a compressed file or a pipe) is read once into this.
    Spool(VectorSpool<'a>),
    /// The live rows of an index. Those with these sorted ids come last, which keeps them out of training.
    Stored(&'a Version, &'a [u64]),
}

impl<'a> Input<'a> {
    /// Opens `source`, and copies its attributes, string ids and fields into the spools. Any temporary file goes in `folder`.
    pub(super) fn open(
        source: &'a Source,
        options: &BuildOptions,
        folder: &'a Path,
        (attributes, fields): (&mut AttributeSpool, &mut FieldSpool),
        monitor: &Monitor,
    ) -> Result<Self> {
        let mut pass = source.open_with_attributes(options.metric)?;
        let (space, has_ids) = (pass.space, pass.has_ids);
        fields.schema.fill_from(&pass.schema);
        fields.schema.check()?;
        // About 1 MiB of vectors at a time, and at most 256 rows.
        let mut chunk_rows = (1 + (1 << 20) / space.row_bytes()).min(256);
        if pass.has_attributes {
            // A row's size is known only once it is read, so half of the budget must hold a chunk of the largest rows.
            chunk_rows = chunk_rows.min((options.build_params.memory / 2 / MAX_ROW_FOOTPRINT).max(1) as usize);
        }
        let has_fields =
            source.has_fields() || !fields.schema.fields.is_empty() || fields.schema.id_type == IdType::Str;
        let (rows, mut spool) = (pass.rows, VectorSpool::new(folder));
        while (rows.is_none() || pass.has_attributes || has_fields)
            && let Some((vectors, ids)) = pass.next_with_ids(chunk_rows)?
        {
            monitor.report(if rows.is_some() { "reading attributes" } else { "reading text" }, pass.next_row, rows)?;
            let ids = fields.push(pass.next_row - ids.len() as u64, ids, pass.take_fields(), space.metric)?;
            attributes.push(&ids, &pass.take_attributes())?;
            if rows.is_none() {
                spool.push(&ids, &vectors)?;
            }
        }
        Ok(match rows {
            Some(rows) => Self { space, rows, backing: Backing::Source(source), has_ids },
            None => Self { has_ids, ..Self::from_spool(space, spool) },
        })
    }

    /// The rows of `spool`, whose ids are taken to be all different.
    pub(super) fn from_spool(space: Space, spool: VectorSpool<'a>) -> Self {
        Self { space, rows: spool.rows, backing: Backing::Spool(spool), has_ids: false }
    }

    /// The live rows of an index. Those with the sorted ids `untrained` are kept out of training.
    pub(super) fn from_version(version: &'a Version, untrained: &'a [u64]) -> Self {
        Self { space: version.space(), rows: version.rows, backing: Backing::Stored(version, untrained), has_ids: true }
    }

    /// How many rows, from the first on, may be trained on.
    pub(super) fn trainable(&self) -> u64 {
        self.rows - if let Backing::Stored(_, untrained) = self.backing { untrained.len() as u64 } else { 0 }
    }

    /// Whether ids are the user's, rather than row numbers.
    pub(super) fn has_ids(&self) -> bool {
        self.has_ids
    }

    /// Makes one pass: calls `work` with each chunk's first row number, vectors and ids, while the next chunk is read.
    /// Progress is reported under the name `stage`.
    pub(super) fn for_each_chunk(
        &self,
        stage: &'static str,
        chunk_rows: usize,
        monitor: &Monitor,
        mut work: impl FnMut(u64, &Vectors, &[u64]) -> Result<()> + Send,
    ) -> Result<()> {
        let (space, rows) = (self.space, Some(self.rows));
        let mut pass = match self.backing {
            Backing::Source(source) => source.open(Some(space.metric))?,
            Backing::Spool(ref spool) => Pass::over(space, self.rows, true, move |rows| {
                spool.read(space, rows).map(|(vectors, ids)| (vectors, Some(ids)))
            }),
            Backing::Stored(version, last) => {
                let first = version
                    .live_rows(|_| true)
                    .filter(|&address| last.binary_search(&version.vectors.id(address)).is_err());
                let mut addresses = first.chain(last.iter().filter_map(|&id| version.ids.find(id)));
                Pass::over(space, self.rows, true, move |range| {
                    let (vectors, ids) = version.vectors.gather(addresses.by_ref().take(range.len()));
                    Ok((vectors, Some(ids)))
                })
            }
        };
        if (pass.space, pass.rows) != (space, rows) {
            refuse!("the input changed while it was being read");
        }
        let mut chunk = pass.next(chunk_rows)?;
        while let Some((vectors, ids)) = chunk {
            let first = pass.next_row - vectors.len() as u64;
            monitor.report(stage, first, rows)?;
            let (next, done) = rayon::join(|| pass.next(chunk_rows), || work(first, &vectors, &ids));
            chunk = done.and(next)?;
        }
        monitor.report(stage, self.rows, rows)
    }
}
