//! Reads single values from Arrow arrays, and converts them to ids and attribute values. A cell is a column's name with
//! its value in one row, and a slice is some consecutive rows of a table.

use arrow_array::cast::AsArray;
use arrow_array::types::{
    Decimal32Type, Decimal64Type, Decimal128Type, Decimal256Type, Float16Type, Float32Type, Float64Type,
};
use arrow_array::{Array, ArrayRef, downcast_dictionary_array, downcast_primitive_array};
use arrow_schema::{DataType, Field};

use super::table::Slice;
use super::table_file::{JSON, UUID};
use super::temporal;
use crate::attributes::{MAX_ATTRIBUTE_BYTES, Value, members, parse_value};
use crate::error::Result;
use crate::formats::common::{Cell, Cells, Location, NumberKind, NumberType, checked_id, is_container_name, parse_id};

/// Describes, in messages, a value whose type cannot be an attribute.
pub(super) const UNSUPPORTED: &str = "a value that is no string, number, boolean or list of strings or integers";

/// The type of the values, behind any dictionary encoding.
pub(super) fn plain_type(kind: &DataType) -> &DataType {
    if let DataType::Dictionary(_, values) = kind { values } else { kind }
}

/// The type of a list's elements.
pub(super) fn element_type(kind: &DataType) -> Option<&DataType> {
    match kind {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => Some(item.data_type()),
        _ => None,
    }
}

/// The elements of one row, if the array holds lists.
pub(super) fn list(array: &dyn Array, row: usize) -> Option<ArrayRef> {
    match array.data_type() {
        DataType::List(_) => Some(array.as_list::<i32>().value(row)),
        DataType::LargeList(_) => Some(array.as_list::<i64>().value(row)),
        DataType::FixedSizeList(..) => Some(array.as_fixed_size_list().value(row)),
        _ => None,
    }
}

/// The array and position that hold a row's value, behind any dictionary encoding. `None` for a null.
fn resolve(array: &dyn Array, row: usize) -> Option<(&dyn Array, usize)> {
    downcast_dictionary_array! {
        array => resolve(array.values(), array.key(row)?),
        DataType::Null => None,
        _ => array.is_valid(row).then_some((array, row)),
    }
}

pub(super) fn text(array: &dyn Array, row: usize) -> Option<&str> {
    let (array, row) = resolve(array, row)?;
    match array.data_type() {
        DataType::Utf8 => Some(array.as_string::<i32>().value(row)),
        DataType::LargeUtf8 => Some(array.as_string::<i64>().value(row)),
        DataType::Utf8View => Some(array.as_string_view().value(row)),
        _ => None,
    }
}

/// The little-endian values of an array of fixed-width numbers.
pub(super) fn raw_bytes(array: &dyn Array) -> &[u8] {
    downcast_primitive_array! {
        array => array.values().inner().as_slice(),
        _ => &[],
    }
}

/// The raw integer at `row` of an integer or temporal array. `None` for any other type.
pub(super) fn integer(array: &dyn Array, row: usize) -> Option<i128> {
    let kind = Some(array.data_type()).filter(|kind| kind.is_integer() || is_temporal(kind))?;
    let sign = if kind.is_unsigned_integer() { NumberKind::Unsigned } else { NumberKind::Signed };
    let number = NumberType::new(sign, kind.primitive_width()?, false)?;
    number.integers(raw_bytes(array).get(row * number.size..(row + 1) * number.size)?).next()
}

/// The text of the value at `row` of a decimal array, such as `-12.50`. `None` for any other type.
pub(super) fn decimal(array: &dyn Array, row: usize) -> Option<String> {
    Some(match array.data_type() {
        DataType::Decimal32(..) => array.as_primitive::<Decimal32Type>().value_as_string(row),
        DataType::Decimal64(..) => array.as_primitive::<Decimal64Type>().value_as_string(row),
        DataType::Decimal128(..) => array.as_primitive::<Decimal128Type>().value_as_string(row),
        DataType::Decimal256(..) => array.as_primitive::<Decimal256Type>().value_as_string(row),
        _ => return None,
    })
}

/// Reads the value at `row` as an id. An error completes the sentence "row N ...".
pub(super) fn id(array: &dyn Array, row: usize) -> Result<u64, String> {
    let (array, row) = resolve(array, row).ok_or("has a null for its id")?;
    let bytes = match array.data_type() {
        kind if kind.is_integer() => return checked_id(integer(array, row).unwrap_or(-1)),
        // pandas turns a column of integers into floats when it merges or reindexes.
        DataType::Float64 => return parse_id(&format!("{:?}", array.as_primitive::<Float64Type>().value(row))),
        DataType::Binary => array.as_binary::<i32>().value(row),
        DataType::LargeBinary => array.as_binary::<i64>().value(row),
        DataType::BinaryView => array.as_binary_view().value(row),
        kind if kind.is_decimal() => return parse_id(&decimal(array, row).unwrap_or_default()),
        _ => text(array, row).ok_or_else(|| format!("has {UNSUPPORTED}"))?.as_bytes(),
    };
    parse_id(&String::from_utf8_lossy(bytes))
}

fn is_temporal(kind: &DataType) -> bool {
    kind.is_temporal() && !matches!(kind, DataType::Interval(_))
}

/// Whether values of this type can be elements of an attribute's list.
fn can_be_list_element(kind: &DataType) -> bool {
    let kind = plain_type(kind);
    kind.is_integer() || kind.is_string() || kind.is_null() || is_temporal(kind)
}

pub(super) fn can_be_attribute(field: &Field) -> bool {
    let kind = plain_type(field.data_type());
    let is_scalar = can_be_list_element(kind) || kind.is_numeric() || *kind == DataType::Boolean;
    is_scalar || field.extension_type_name() == Some(UUID) || element_type(kind).is_some_and(can_be_list_element)
}

/// Whether a column is a container, which holds all of a row's attributes: a struct or map with a name such as
/// `metadata`, or the JSON column that `insitu export` writes.
pub(super) fn is_container(field: &Field) -> bool {
    match field.data_type() {
        DataType::Struct(_) | DataType::Map(..) => is_container_name(field.name()),
        _ => field.name() == "attributes" && field.extension_type_name() == Some(JSON),
    }
}

/// Converts the value at `row` to an attribute value. Returns `None` for a null, and for NaN, which pandas writes for a
/// missing value.
fn value(array: &dyn Array, row: usize, is_uuid: bool) -> Option<Result<Value, String>> {
    let (array, row) = resolve(array, row)?;
    let float = |value: f64| (!value.is_nan()).then_some(Ok(Value::Float(value)));
    match array.data_type() {
        DataType::Boolean => Some(Ok(Value::Bool(array.as_boolean().value(row)))),
        DataType::Float16 => float(array.as_primitive::<Float16Type>().value(row).to_f64()),
        // Widen through the shortest decimal form, so that `0.1f32` equals the `0.1` written in a predicate.
        DataType::Float32 => float(array.as_primitive::<Float32Type>().value(row).to_string().parse().ok()?),
        DataType::Float64 => float(array.as_primitive::<Float64Type>().value(row)),
        DataType::FixedSizeBinary(16) if is_uuid => Some(Ok(uuid(array.as_fixed_size_binary().value(row)))),
        kind if kind.is_string() => text(array, row).map(|text| Ok(text.into())),
        kind if kind.is_decimal() => parse_value(&decimal(array, row)?).transpose(),
        kind if kind.is_integer() => parse_value(&integer(array, row)?.to_string()).transpose(),
        kind if is_temporal(kind) => Some(temporal::value(kind, integer(array, row)? as i64)),
        _ => Some(list(array, row).and_then(|items| list_value(&items)).ok_or_else(|| UNSUPPORTED.to_owned())),
    }
}

/// Converts a list of integers or of strings. Returns `None` for any other list, or one far above the size limit.
fn list_value(items: &dyn Array) -> Option<Value> {
    let (mut numbers, mut texts, mut bytes) = (Vec::new(), Vec::new(), 0);
    for at in 0..items.len() {
        let item = value(items, at, false)?.ok()?;
        bytes += 8 + item.bytes();
        match item {
            // Dictionary encoding lets a short list stand for any amount of text.
            _ if bytes > 2 * MAX_ATTRIBUTE_BYTES => return None,
            Value::Int(number) => numbers.push(number),
            Value::Text(text) => texts.push(text),
            _ => return None,
        }
    }
    Some(if texts.is_empty() { Value::Ints(numbers) } else { Value::Texts(texts) })
}

fn uuid(bytes: &[u8]) -> Value {
    let dash = |at| if [4, 6, 8, 10].contains(&at) { "-" } else { "" };
    Value::Text(bytes.iter().enumerate().map(|(at, byte)| format!("{}{byte:02x}", dash(at))).collect())
}

fn cell(field: &Field, array: &dyn Array, row: usize) -> Option<Cell> {
    Some((field.name().clone(), value(array, row, field.extension_type_name() == Some(UUID))?))
}

/// The cells at `row` of a column for which [`is_container`] is true.
fn nested_cells(array: &dyn Array, row: usize) -> Result<Vec<Cell>, String> {
    let Some((array, row)) = resolve(array, row) else { return Ok(Vec::new()) };
    if let Some(object) = array.as_struct_opt() {
        let columns = object.fields().iter().zip(object.columns());
        return Ok(columns.filter_map(|(field, column)| cell(field, column, row)).collect());
    } else if let Some(map) = array.as_map_opt() {
        let entries = map.value(row);
        let entry = |at| {
            let key = text(entries.column(0), at).ok_or("a map whose keys are not text")?;
            Ok(value(entries.column(1), at, false).map(|value| (key.to_owned(), value)))
        };
        return (0..entries.len()).map(entry).filter_map(Result::transpose).collect();
    }
    let object = members(text(array, row).unwrap_or_default())?;
    Ok(object.into_iter().filter_map(|(name, text)| Some((name, parse_value(text).transpose()?))).collect())
}

/// The cells of `columns` in one row of a slice, with containers flattened. `taken` has the dotted names of struct
/// members to leave out, because they hold the vector or the id.
pub(super) fn cells(slice: &Slice, row: usize, columns: &[String], taken: &[&str]) -> Cells {
    let (containers, plain): (Vec<_>, Vec<_>) =
        columns.iter().filter_map(|name| slice.columns.get(name)).partition(|(field, _)| is_container(field));
    let cells = plain.into_iter().filter_map(|(field, array)| cell(field, array, row)).collect();
    let mut cells = Cells::new(Location { row: slice.first_row + row as u64, line: None }, cells);
    for (field, array) in containers {
        let mut nested = nested_cells(array, row).unwrap_or_else(|reason| vec![(field.name().clone(), Err(reason))]);
        nested.retain(|cell| !taken.contains(&&*format!("{}.{}", field.name(), cell.0)));
        cells.add_nested(field.name(), nested);
    }
    cells
}

/// The storage type of a numeric Arrow type. Decimals are reported as `f64`.
pub(super) fn number(kind: &DataType) -> Option<NumberType> {
    let class = match kind {
        _ if kind.is_decimal() => return NumberType::new(NumberKind::Float, 8, false),
        _ if kind.is_floating() => NumberKind::Float,
        _ if kind.is_signed_integer() => NumberKind::Signed,
        _ if kind.is_unsigned_integer() => NumberKind::Unsigned,
        _ => return None,
    };
    NumberType::new(class, kind.primitive_width()?, false)
}
