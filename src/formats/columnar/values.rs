//! Reads single values from Arrow arrays.

use arrow_array::cast::AsArray;
use arrow_array::types::{Decimal32Type, Decimal64Type, Decimal128Type, Decimal256Type};
use arrow_array::{Array, ArrayRef, downcast_dictionary_array, downcast_primitive_array};
use arrow_schema::DataType;

use crate::formats::common::{NumberKind, NumberType};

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
pub(super) fn resolve(array: &dyn Array, row: usize) -> Option<(&dyn Array, usize)> {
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

pub(super) fn is_temporal(kind: &DataType) -> bool {
    kind.is_temporal() && !matches!(kind, DataType::Interval(_))
}

/// The usual text form of a UUID.
pub(super) fn uuid(bytes: &[u8]) -> String {
    let dash = |at| if [4, 6, 8, 10].contains(&at) { "-" } else { "" };
    bytes.iter().enumerate().map(|(at, byte)| format!("{}{byte:02x}", dash(at))).collect()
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
