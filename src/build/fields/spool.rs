//! Holds the string ids and the fields of a build's input in temporary files, until the segments are written.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::side_files::{RowSource, SideFileWriter};
use crate::build::attributes::{Origin, RowSpool, SpooledRows};
use crate::build::vector_spool::VectorSpool;
use crate::error::{Result, quoted, refuse};
use crate::record::{Columns, FieldSpec, FieldValues, IdType, Ids, RecordSchema, SparseVector};
use crate::store::Directory;
use crate::vectors::Metric;

/// What is spooled of one record, besides its attributes and dense vectors.
#[derive(Default, Serialize, Deserialize)]
struct Row {
    string_id: Option<String>,
    sparse: BTreeMap<String, SparseVector>,
}

pub(in crate::build) struct FieldSpool<'a> {
    /// The declared fields, and those that the input has had so far.
    pub(in crate::build) schema: RecordSchema,
    /// The vectors of each dense field that has any.
    pub(in crate::build) dense: BTreeMap<String, VectorSpool<'a>>,
    rows: RowSpool<'a>,
    directory: &'a Directory,
}

impl<'a> FieldSpool<'a> {
    pub(in crate::build) fn new(schema: RecordSchema, directory: &'a Directory) -> Self {
        Self { schema, dense: BTreeMap::new(), rows: RowSpool::new(directory), directory }
    }

    /// Adds the input's rows from number `first` on, and returns their internal ids. A dense field that is not declared
    /// gets this `metric`.
    pub(in crate::build) fn push(&mut self, first: u64, ids: Ids, fields: Columns, metric: Metric) -> Result<Vec<u64>> {
        let (internal, mut rows): (Vec<u64>, Vec<Row>) = match ids {
            Ids::Int(_) if self.schema.id_type == IdType::Str => {
                refuse!("the id type is str, but the vectors have integer ids or none; give a string id for each")
            }
            Ids::Int(ids) if fields.is_empty() => return Ok(ids.into_owned()),
            Ids::Int(ids) => ids.iter().map(|&id| (id, Row::default())).unzip(),
            Ids::Str(ids) => {
                let row = |id| Row { string_id: Some(id), ..Row::default() };
                (first..).zip(ids.into_owned().into_iter().map(row)).unzip()
            }
        };
        for (name, mut column) in fields.into_iter().filter(|(_, column)| column.len() > 0) {
            if !self.schema.fields.contains_key(&name) {
                let spec = match &column.values {
                    FieldValues::Dense(vectors) => {
                        FieldSpec::Dense { dim: vectors.dim(), metric, dtype: vectors.dtype() }
                    }
                    FieldValues::Sparse(_) => FieldSpec::Sparse { idf: false },
                };
                self.schema.fields.insert(name.clone(), spec);
                self.schema.check()?;
            }
            column.conform(&name, self.schema.field(&name)?, first as usize)?;
            let positions: Vec<usize> = (0..column.len()).map(|at| column.row_of(at)).collect();
            if positions.iter().any(|&row| row >= rows.len()) {
                refuse!("the field {} has more rows than there are vectors", quoted(&name));
            }
            match column.values {
                FieldValues::Dense(vectors) => {
                    let spool =
                        self.dense.entry(name).or_insert_with(|| VectorSpool::new(self.directory.scratch_path()));
                    spool.push(&positions.iter().map(|&row| internal[row]).collect::<Vec<_>>(), &vectors)?;
                }
                FieldValues::Sparse(vectors) => {
                    positions
                        .iter()
                        .zip(vectors)
                        .for_each(|(&row, vector)| _ = rows[row].sparse.insert(name.clone(), vector));
                }
            }
        }
        let mut spooled =
            internal.iter().zip(&rows).filter(|(_, row)| row.string_id.is_some() || !row.sparse.is_empty());
        spooled.try_for_each(|(&id, row)| self.rows.push(id, row))?;
        Ok(internal)
    }

    /// Writes the string ids and the postings of every segment.
    pub(in crate::build) fn write_side_files(self, writer: &mut SideFileWriter) -> Result<()> {
        if let Some((origins, rows)) = self.rows.match_with(writer.snapshot, writer.to.monitor)? {
            writer.write_rows(origins, &rows)?;
        }
        writer.write_texts(None)
    }
}

impl RowSource for SpooledRows<'_> {
    fn string_id(&self, origin: Origin) -> Result<String> {
        Ok(self.read::<Row>(origin)?.string_id.unwrap_or_default())
    }

    fn sparse_vector(&self, origin: Origin, field: &str) -> Result<Option<SparseVector>> {
        Ok(self.read::<Row>(origin)?.sparse.remove(field))
    }
}
