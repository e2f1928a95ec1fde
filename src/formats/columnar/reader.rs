//! Reads records, or only attributes, from a Parquet or Arrow table. A leaf is a column or a member of a struct column,
//! the layout says which leaves hold the vectors, and a slice is some consecutive rows.

use super::attributes::{self, UNSUPPORTED, can_be_attribute, is_container};
use super::fields::FieldLeaf;
use super::ids::IdLeaf;
use super::layout::{Layout, Leaf};
use super::pandas;
use super::table::{Scan, Table};
use super::table_file::{BATCH_VALUES, DIM_KEY};
use crate::error::{Result, printable, quoted};
use crate::formats::common::{
    Batch, CellSource, Cells, Declared, InputFile, NO_IDS_HINT, ReadOptions, Role, Shape, VectorSource, invalid,
    is_index_name, pick_ids, warn,
};
use crate::vectors::check_dim;

pub(crate) struct TableVectors {
    declared: Declared,
    scan: Scan,
    layout: Layout,
    id: Option<IdLeaf>,
    fields: Vec<FieldLeaf>,
    /// The columns to read as attributes.
    attributes: Vec<String>,
    shape: Shape,
}

impl TableVectors {
    pub fn open(file: InputFile, role: Role, options: &ReadOptions) -> Result<Self> {
        let table = Table::open(file)?;
        let (path, mut leaves, declared) = (&table.path, Leaf::all(&table.fields), table.declared()?);
        let fields = FieldLeaf::all(&table.fields, declared.vector_fields(role, options));
        leaves.retain(|leaf| !fields.iter().any(|field| field.column == leaf.column));
        let scalars: Vec<&Leaf> = leaves.iter().filter(|leaf| !leaf.holds_lists()).collect();
        let id = pick_ids(path, &Leaf::names(&scalars), role, options)?.map(|at| scalars[at].clone());
        let rows = options.rows.map_or(usize::MAX, |rows| rows as usize);
        let id = id.map(|leaf| IdLeaf::new(&table, leaf, declared.id_type(options), rows, NO_IDS_HINT)).transpose()?;
        let layout = Layout::find(path, &leaves, id.as_ref().map(|id| &id.leaf), options)?;
        let mut columns: Vec<String> = layout.leaves().iter().map(|leaf| leaf.column.clone()).collect();
        let stated_dim = table.metadata.get(DIM_KEY).and_then(|dim| dim.parse().ok());
        let dim = match table.scan(columns.clone()).next(1)? {
            Some(first) => layout.dim(&first)?,
            None => stated_dim.ok_or_else(|| invalid(path, "there are no rows, so the dimension is unknown"))?,
        };
        check_dim(dim).map_err(|error| invalid(path, error))?;
        columns.extend(id.iter().map(|id| id.leaf.column.clone()));
        let attributes = if options.attributes { attribute_columns(&table, &leaves, &columns) } else { Vec::new() };
        columns.extend(fields.iter().map(|field| field.column.clone()));
        if options.attributes && id.is_none() && options.id_column.is_none() {
            pandas::warn_about_unused_index(path, &table.fields, &table.metadata);
        }
        columns.extend(attributes.iter().cloned());
        let shape = Shape {
            dim,
            dtype: layout.dtype(),
            id_type: id.as_ref().map(|id| id.column.id_type),
            rows: Some(table.rows),
        };
        Ok(Self { declared, scan: table.scan(columns), layout, id, fields, attributes, shape })
    }
}

/// The columns to read as attributes, among those of `leaves`, given that `taken` hold the vectors and ids. Columns of
/// unsupported types, such as images, get a warning and are never decoded.
fn attribute_columns(table: &Table, leaves: &[Leaf], taken: &[String]) -> Vec<String> {
    let mut names = Vec::new();
    for field in table.fields.iter().filter(|field| !is_index_name(field.name())) {
        let Some(leaf) = leaves.iter().find(|leaf| leaf.column == *field.name()) else { continue };
        let (is_taken, is_struct) = (taken.contains(field.name()), leaf.path.len() > 1);
        // A struct is read even if the vector or id is one of its members.
        if is_container(field) || ((is_struct || !is_taken) && can_be_attribute(field) && !leaf.is_spark_vector()) {
            names.push(field.name().clone());
        } else if !is_taken {
            let (path, name) = (printable(&table.path), quoted(field.name()));
            warn(format!("{path}: the column {name} has {UNSUPPORTED}; it is not kept as an attribute"));
        }
    }
    names
}

impl VectorSource for TableVectors {
    fn shape(&self) -> Shape {
        self.shape
    }

    fn declared(&self) -> Declared {
        self.declared.clone()
    }

    fn has_attributes(&self) -> bool {
        !self.attributes.is_empty()
    }

    fn read(&mut self, max: usize) -> Result<Batch> {
        let (mut batch, mut rows) = (Batch::default(), 0);
        while let Some(slice) = self.scan.next((max - rows).min(BATCH_VALUES / self.shape.dim))? {
            self.layout.append(&slice, self.shape, &mut batch.bytes)?;
            self.id.iter_mut().try_for_each(|id| id.append(&slice, &mut batch.ids))?;
            self.fields.iter().try_for_each(|field| field.append(&slice, &mut batch))?;
            if self.has_attributes() {
                let leaves = self.layout.leaves().iter().chain(self.id.iter().map(|id| &id.leaf));
                let taken: Vec<_> = leaves.map(|leaf| &leaf.path[..]).collect();
                batch.cells.extend((0..slice.rows).map(|row| attributes::cells(&slice, row, &self.attributes, &taken)));
            }
            rows += slice.rows;
        }
        Ok(batch)
    }
}

/// A table that holds only attributes, and perhaps their ids.
pub(crate) struct TableAttributes {
    scan: Scan,
    columns: Vec<String>,
}

impl TableAttributes {
    pub fn open(file: InputFile) -> Result<Self> {
        let table = Table::open(file)?;
        let columns: Vec<String> = table.fields.iter().map(|field| field.name().clone()).collect();
        Ok(Self { scan: table.scan(columns.clone()), columns })
    }
}

impl CellSource for TableAttributes {
    fn next_cells(&mut self) -> Result<Option<Cells>> {
        Ok(self.scan.next(1)?.map(|slice| attributes::cells(&slice, 0, &self.columns, &[])))
    }
}
