//! Reads a column of ids from a Parquet or Arrow table. A leaf is a column or a member of a struct column, and a slice is
//! some consecutive rows.

use arrow_array::Array;
use arrow_array::cast::AsArray;
use arrow_array::types::Float64Type;
use arrow_schema::DataType;

use super::layout::Leaf;
use super::table::{Scan, Slice, Table};
use super::table_file::BATCH_VALUES;
use super::values::{decimal, integer, plain_type, resolve, text, uuid};
use crate::error::{Result, quoted};
use crate::formats::common::{IdColumn, IdSource, InputFile, any_is_no_integer, checked_id, pick_only_ids, reject};
use crate::record::{Id, IdType};

/// An id as it is stored.
enum Stored {
    Integer(i128),
    /// The digits of a float or a decimal.
    Number(String),
    Text(String),
}

/// The id at `row`. An error completes the sentence "row N ...".
fn stored(array: &dyn Array, row: usize) -> Result<Stored, String> {
    let (array, row) = resolve(array, row).ok_or("has a null for its id")?;
    let bytes = match array.data_type() {
        kind if kind.is_integer() => return Ok(Stored::Integer(integer(array, row).unwrap_or(-1))),
        kind if kind.is_decimal() => return Ok(Stored::Number(decimal(array, row).unwrap_or_default())),
        // pandas turns a column of integers into floats when it merges or reindexes.
        DataType::Float64 => {
            return Ok(Stored::Number(format!("{:?}", array.as_primitive::<Float64Type>().value(row))));
        }
        DataType::FixedSizeBinary(16) => return Ok(Stored::Text(uuid(array.as_fixed_size_binary().value(row)))),
        DataType::Binary => array.as_binary::<i32>().value(row),
        DataType::LargeBinary => array.as_binary::<i64>().value(row),
        DataType::BinaryView => array.as_binary_view().value(row),
        _ => text(array, row).ok_or("has an id that is neither a number nor a string")?.as_bytes(),
    };
    Ok(Stored::Text(str::from_utf8(bytes).map_err(|_| "has an id that is not UTF-8")?.to_owned()))
}

pub(super) struct IdLeaf {
    pub leaf: Leaf,
    pub column: IdColumn,
    /// Appended to every error.
    hint: &'static str,
}

impl IdLeaf {
    /// Unless the type is `stated`, a column of strings gives integer ids if all of its first `rows` rows spell one.
    pub fn new(table: &Table, leaf: Leaf, stated: Option<IdType>, rows: usize, hint: &'static str) -> Result<Self> {
        let kind = plain_type(&leaf.kind);
        let is_text = kind.is_string()
            || matches!(
                kind,
                DataType::Binary | DataType::LargeBinary | DataType::BinaryView | DataType::FixedSizeBinary(16)
            );
        if !(is_text || kind.is_integer() || kind.is_decimal() || *kind == DataType::Float64) {
            let name = quoted(&leaf.name);
            reject!(&table.path, "the column {name} holds neither integers nor strings, so it is not ids{hint}");
        }
        // An error ends this scan, and is reported when its row is read.
        let mut scan = table.scan(vec![leaf.column.clone()]);
        let arrays = std::iter::from_fn(|| Some(scan.next(BATCH_VALUES).ok()??.columns.remove(&leaf.column)?.1));
        let strings = arrays.filter_map(|column| leaf.within(column)).flat_map(|array| {
            (0..array.len())
                .filter_map(move |row| if let Ok(Stored::Text(id)) = stored(&array, row) { Some(id) } else { None })
        });
        let column =
            IdColumn::new(&table.path, stated, || is_text && any_is_no_integer(&table.path, strings.take(rows)));
        Ok(Self { leaf, column, hint })
    }

    /// Appends the ids in a slice to `ids`.
    pub fn append(&mut self, slice: &Slice, ids: &mut Vec<Id>) -> Result<()> {
        let array = self.leaf.values(slice)?;
        for row in 0..slice.rows {
            let id = stored(&array, row).and_then(|id| match id {
                Stored::Integer(id) if self.column.id_type == IdType::Int => checked_id(id).map(Id::Int),
                Stored::Integer(id) => self.column.number(&id.to_string()),
                Stored::Number(digits) => self.column.number(&digits),
                Stored::Text(text) => self.column.text(&text),
            });
            ids.push(id.map_err(|reason| slice.row_error(row, reason + self.hint))?);
        }
        Ok(())
    }
}

/// A table that is read only for its ids.
pub(crate) struct TableIds {
    scan: Scan,
    ids: IdLeaf,
}

impl TableIds {
    pub fn open(file: InputFile, id_type: Option<IdType>) -> Result<Self> {
        let table = Table::open(file)?;
        let leaves = Leaf::all(&table.fields);
        let leaf = leaves[pick_only_ids(&table.path, &Leaf::names(&leaves.iter().collect::<Vec<_>>()))?].clone();
        let stated = id_type.or(table.declared()?.id_type(&Default::default()));
        Ok(Self {
            scan: table.scan(vec![leaf.column.clone()]),
            ids: IdLeaf::new(&table, leaf, stated, usize::MAX, "")?,
        })
    }
}

impl IdSource for TableIds {
    fn id_type(&self) -> IdType {
        self.ids.column.id_type
    }

    fn read_ids(&mut self, max: usize) -> Result<Vec<Id>> {
        let mut ids = Vec::new();
        while let Some(slice) = self.scan.next((max - ids.len()).min(BATCH_VALUES))? {
            self.ids.append(&slice, &mut ids)?;
        }
        Ok(ids)
    }
}
