//! Converts the values of Arrow arrays to attribute values. A cell is a column's name with its value in one row, and a
//! slice is some consecutive rows of a table.

use arrow_array::Array;
use arrow_array::cast::AsArray;
use arrow_array::types::{Float16Type, Float32Type, Float64Type};
use arrow_schema::{DataType, Field};

use super::table::Slice;
use super::table_file::{JSON, UUID};
use super::temporal;
use super::values::{decimal, element_type, integer, is_temporal, list, plain_type, resolve, text, uuid};
use crate::attributes::{Attributes, MAX_ATTRIBUTE_BYTES, Value, members, parse_value};
use crate::formats::common::{Cell, Cells, Location, MAX_FLOATS_BESIDE_VECTORS, VECTOR_LIKE, is_container_name};

/// Describes, in messages, a value whose type cannot be an attribute.
pub(super) const UNSUPPORTED: &str = "a value that is no string, number, boolean, time, list or object";

/// The names of the struct members that lead from a row to a value, starting with its column.
pub(super) type MemberPath<'a> = &'a [String];

pub(super) fn can_be_attribute(field: &Field) -> bool {
    match plain_type(field.data_type()) {
        DataType::List(item)
        | DataType::LargeList(item)
        | DataType::FixedSizeList(item, _)
        | DataType::Map(item, _) => can_be_attribute(item),
        DataType::Struct(members) => members.iter().all(|member| can_be_attribute(member)),
        DataType::Boolean | DataType::Null => true,
        kind => kind.is_numeric() || kind.is_string() || is_temporal(kind) || field.extension_type_name() == Some(UUID),
    }
}

/// Whether a column is a container, which holds all of a row's attributes: a struct or map with a name such as
/// `metadata`, or the JSON column that `insitu export` writes.
pub(super) fn is_container(field: &Field) -> bool {
    match field.data_type() {
        DataType::Struct(_) | DataType::Map(..) => is_container_name(field.name()),
        _ => field.name() == "attributes" && field.extension_type_name() == Some(JSON),
    }
}

/// The paths below the member `name` among `taken`.
fn below<'a>(taken: &[MemberPath<'a>], name: &str) -> Vec<MemberPath<'a>> {
    taken.iter().filter_map(|path| path.split_first().filter(|parts| parts.0 == name).map(|parts| parts.1)).collect()
}

/// Converts the values of one row.
struct Converter {
    /// How many more bytes the current column may take. Dictionary encoding lets a short list stand for any amount of
    /// text.
    budget: usize,
}

impl Converter {
    fn new() -> Self {
        Self { budget: 2 * MAX_ATTRIBUTE_BYTES }
    }

    fn spend(&mut self, bytes: usize) -> Result<(), String> {
        self.budget = self.budget.checked_sub(bytes).ok_or("a value past the limit of 1 MiB")?;
        Ok(())
    }

    /// The value at `row`, without the struct members at the paths `taken`. Returns `None` for a null, and for NaN, which
    /// pandas writes for a missing value.
    fn value(
        &mut self,
        field: &Field,
        array: &dyn Array,
        row: usize,
        taken: &[MemberPath],
    ) -> Result<Option<Value>, String> {
        let Some((array, row)) = resolve(array, row).filter(|_| !taken.iter().any(|path| path.is_empty())) else {
            return Ok(None);
        };
        match array.data_type() {
            DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
                let (items, mut values) = (list(array, row).ok_or(UNSUPPORTED)?, Vec::new());
                for at in 0..items.len() {
                    self.spend(1)?;
                    values.push(self.value(item, &items, at, &[])?.unwrap_or(Value::Null));
                }
                Ok(Some(values.into()))
            }
            DataType::Struct(_) | DataType::Map(..) => {
                let members = self.members(array, row, taken)?.into_iter();
                let object: Attributes =
                    members.map(|(name, value)| Ok((name, value?))).collect::<Result<_, String>>()?;
                Ok((taken.is_empty() || !object.is_empty()).then_some(Value::Object(object)))
            }
            _ => {
                let value = scalar(field, array, row).transpose()?;
                self.spend(value.as_ref().map_or(0, Value::bytes)).map(|()| value)
            }
        }
    }

    /// The members at `row` of a struct or a map, which is not null there. Null members are left out.
    fn members(&mut self, array: &dyn Array, row: usize, taken: &[MemberPath]) -> Result<Vec<Cell>, String> {
        let mut cells = Vec::new();
        let mut add = |name: String, field: &Field, values: &dyn Array, at: usize| -> Result<(), String> {
            self.spend(1 + name.len())?;
            let value = self.value(field, values, at, &below(taken, &name));
            cells.extend(value.transpose().map(|value| (name, value)));
            Ok(())
        };
        if let Some(object) = array.as_struct_opt() {
            let mut columns = object.fields().iter().zip(object.columns());
            columns.try_for_each(|(field, column)| add(field.name().clone(), field, column, row))?;
        } else {
            let entries = array.as_map().value(row);
            for at in 0..entries.len() {
                let key = match scalar(&entries.fields()[0], entries.column(0), at) {
                    Some(Ok(Value::Text(key))) => key,
                    Some(Ok(Value::Int(key))) => key.to_string(),
                    _ => return Err("a map whose keys are not text or integers".to_owned()),
                };
                add(key, &entries.fields()[1], entries.column(1), at)?;
            }
        }
        Ok(cells)
    }
}

/// Converts a value that is no list, struct or map. Returns `None` for a null and for NaN.
fn scalar(field: &Field, array: &dyn Array, row: usize) -> Option<Result<Value, String>> {
    let (array, row) = resolve(array, row)?;
    let float = |value: f64| (!value.is_nan()).then_some(Ok(Value::Float(value)));
    match array.data_type() {
        DataType::Boolean => Some(Ok(Value::Bool(array.as_boolean().value(row)))),
        DataType::Float16 => float(array.as_primitive::<Float16Type>().value(row).to_f64()),
        // Widen through the shortest decimal form, so that `0.1f32` equals the `0.1` written in a predicate.
        DataType::Float32 => float(array.as_primitive::<Float32Type>().value(row).to_string().parse().ok()?),
        DataType::Float64 => float(array.as_primitive::<Float64Type>().value(row)),
        DataType::FixedSizeBinary(16) if field.extension_type_name() == Some(UUID) => {
            Some(Ok(uuid(array.as_fixed_size_binary().value(row)).into()))
        }
        kind if kind.is_string() => text(array, row).map(|text| Ok(text.into())),
        kind if kind.is_decimal() => parse_value(&decimal(array, row)?).transpose(),
        kind if kind.is_integer() => parse_value(&integer(array, row)?.to_string()).transpose(),
        kind if is_temporal(kind) => Some(temporal::value(kind, integer(array, row)? as i64)),
        _ => Some(Err(UNSUPPORTED.to_owned())),
    }
}

/// The cells at `row` of a column for which [`is_container`] is true.
fn nested_cells(array: &dyn Array, row: usize, taken: &[MemberPath]) -> Result<Vec<Cell>, String> {
    let Some((array, row)) = resolve(array, row) else { return Ok(Vec::new()) };
    if matches!(array.data_type(), DataType::Struct(_) | DataType::Map(..)) {
        return Converter::new().members(array, row, taken);
    }
    let object = members(text(array, row).unwrap_or_default())?;
    Ok(object.into_iter().filter_map(|(name, text)| Some((name, parse_value(text).transpose()?))).collect())
}

/// The cells of `columns` in one row of a slice, with containers flattened. In a table of vectors, `taken` has the paths
/// of the vector and the id, which are left out, as are other long lists of floats. Otherwise it is empty.
pub(super) fn cells(slice: &Slice, row: usize, columns: &[String], taken: &[MemberPath]) -> Cells {
    let (containers, plain): (Vec<_>, Vec<_>) =
        columns.iter().filter_map(|name| slice.columns.get(name)).partition(|(field, _)| is_container(field));
    let cells = plain.into_iter().filter_map(|(field, array)| {
        let is_vector = !taken.is_empty()
            && element_type(field.data_type()).is_some_and(DataType::is_floating)
            && array.is_valid(row)
            && list(array, row).is_some_and(|items| items.len() > MAX_FLOATS_BESIDE_VECTORS);
        let value = match is_vector {
            true => Err(VECTOR_LIKE.to_owned()),
            false => Converter::new().value(field, array, row, &below(taken, field.name())).transpose()?,
        };
        Some((field.name().clone(), value))
    });
    let mut cells = Cells::new(Location { row: slice.first_row + row as u64, line: None }, cells.collect());
    for (field, array) in containers {
        let nested = nested_cells(array, row, &below(taken, field.name()));
        cells.add_nested(field.name(), nested.unwrap_or_else(|reason| vec![(field.name().clone(), Err(reason))]));
    }
    cells
}
