//! Reads vectors, ids or attributes from a Parquet or Arrow table. A leaf is a column or a member of a struct column,
//! the layout says which leaves hold the vectors, and a slice is some consecutive rows.

use arrow_schema::DataType;

use super::layout::{Layout, Leaf};
use super::table::{Scan, Slice, Table};
use super::table_file::BATCH_VALUES;
use super::write::{DIM_KEY, METRIC_KEY};
use super::{pandas, values};
use crate::error::{Result, printable, quoted};
use crate::formats::common::{
    Batch, CellSource, Cells, IdSource, InputFile, NO_IDS_HINT, ReadOptions, Role, Shape, VectorSource, invalid,
    is_index_name, pick_ids, pick_only_ids, reject,
};
use crate::vectors::{Metric, check_dim};

pub(crate) struct TableVectors {
    /// The metric in the file's metadata, which `insitu export` writes.
    pub metric: Option<Metric>,
    scan: Scan,
    layout: Layout,
    id: Option<Leaf>,
    /// The columns to read as attributes.
    attributes: Vec<String>,
    shape: Shape,
}

impl TableVectors {
    pub fn open(file: InputFile, role: Role, options: &ReadOptions) -> Result<Self> {
        let table = Table::open(file)?;
        let (path, leaves) = (&table.path, Leaf::all(&table.fields));
        let scalars: Vec<&Leaf> = leaves.iter().filter(|leaf| !leaf.holds_lists()).collect();
        let id = pick_ids(path, &Leaf::names(&scalars), role, options)?.map(|at| scalars[at].clone());
        id.iter().try_for_each(|id| check_ids(&table, id, NO_IDS_HINT))?;
        let layout = Layout::find(path, &leaves, id.as_ref(), options)?;
        let mut columns: Vec<String> = layout.leaves().iter().map(|leaf| leaf.column.clone()).collect();
        let stated_dim = table.metadata.get(DIM_KEY).and_then(|dim| dim.parse().ok());
        let dim = match table.scan(columns.clone()).next(1)? {
            Some(first) => layout.dim(&first)?,
            None => stated_dim.ok_or_else(|| invalid(path, "there are no rows, so the dimension is unknown"))?,
        };
        check_dim(dim).map_err(|error| invalid(path, error))?;
        columns.extend(id.iter().map(|id| id.column.clone()));
        let attributes = if options.attributes { attribute_columns(&table, &columns) } else { Vec::new() };
        if options.attributes && id.is_none() && options.id_column.is_none() {
            pandas::warn_about_unused_index(path, &table.fields, &table.metadata);
        }
        columns.extend(attributes.iter().cloned());
        let shape = Shape { dim, dtype: layout.dtype(), has_ids: id.is_some(), rows: Some(table.rows) };
        let metric = table.metadata.get(METRIC_KEY).and_then(|name| name.parse().ok());
        Ok(Self { metric, scan: table.scan(columns), layout, id, attributes, shape })
    }
}

/// The columns to read as attributes, given that `taken` hold the vectors and ids. Columns of unsupported types, such
/// as images, get a warning and are never decoded.
fn attribute_columns(table: &Table, taken: &[String]) -> Vec<String> {
    let mut names = Vec::new();
    for field in table.fields.iter().filter(|field| !is_index_name(field.name())) {
        let is_taken = taken.contains(field.name());
        // A container (a struct such as `metadata`) is read even if the vector or id is one of its members.
        if values::is_container(field) || (!is_taken && values::can_be_attribute(field)) {
            names.push(field.name().clone());
        } else if !is_taken {
            let (path, name) = (printable(&table.path), quoted(field.name()));
            tracing::warn!("{path}: the column {name} has {}; it is not kept as an attribute", values::UNSUPPORTED);
        }
    }
    names
}

/// Checks that the type of a column can hold ids. `hint` is appended to the error.
fn check_ids(table: &Table, leaf: &Leaf, hint: &str) -> Result<()> {
    let kind = values::plain_type(&leaf.kind);
    let is_bytes = matches!(kind, DataType::Binary | DataType::LargeBinary | DataType::BinaryView);
    if !(kind.is_integer() || kind.is_decimal() || kind.is_string() || is_bytes || *kind == DataType::Float64) {
        let name = quoted(&leaf.name);
        reject!(&table.path, "the column {name} holds neither integers nor strings, so it is not ids{hint}");
    }
    Ok(())
}

/// Appends the ids in a slice to `ids`. `hint` is appended to the error for a bad id.
fn read_ids(slice: &Slice, leaf: &Leaf, hint: &str, ids: &mut Vec<u64>) -> Result<()> {
    let array = leaf.values(slice)?;
    for row in 0..slice.rows {
        ids.push(values::id(&array, row).map_err(|reason| slice.row_error(row, reason + hint))?);
    }
    Ok(())
}

impl VectorSource for TableVectors {
    fn shape(&self) -> Shape {
        self.shape
    }

    fn has_attributes(&self) -> bool {
        !self.attributes.is_empty()
    }

    fn read(&mut self, max: usize) -> Result<Batch> {
        let (mut batch, mut rows) = (Batch::default(), 0);
        while let Some(slice) = self.scan.next((max - rows).min(BATCH_VALUES / self.shape.dim))? {
            self.layout.append(&slice, self.shape, &mut batch.bytes)?;
            self.id.iter().try_for_each(|id| read_ids(&slice, id, NO_IDS_HINT, &mut batch.ids))?;
            if self.has_attributes() {
                let taken: Vec<&str> = self.layout.leaves().iter().chain(&self.id).map(|leaf| &*leaf.name).collect();
                batch.cells.extend((0..slice.rows).map(|row| values::cells(&slice, row, &self.attributes, &taken)));
            }
            rows += slice.rows;
        }
        Ok(batch)
    }
}

pub(crate) struct TableIds {
    scan: Scan,
    leaf: Leaf,
}

impl TableIds {
    pub fn open(file: InputFile) -> Result<Self> {
        let table = Table::open(file)?;
        let leaves = Leaf::all(&table.fields);
        let leaf = leaves[pick_only_ids(&table.path, &Leaf::names(&leaves.iter().collect::<Vec<_>>()))?].clone();
        check_ids(&table, &leaf, "")?;
        Ok(Self { scan: table.scan(vec![leaf.column.clone()]), leaf })
    }
}

impl IdSource for TableIds {
    fn read_ids(&mut self, max: usize) -> Result<Vec<u64>> {
        let mut ids = Vec::new();
        while let Some(slice) = self.scan.next((max - ids.len()).min(BATCH_VALUES))? {
            read_ids(&slice, &self.leaf, "", &mut ids)?;
        }
        Ok(ids)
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
        Ok(self.scan.next(1)?.map(|slice| values::cells(&slice, 0, &self.columns, &[])))
    }
}
