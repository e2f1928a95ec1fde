//! Columns whose values are computed instead of being stored in a Parquet or Arrow file.

use std::sync::Arc;

use arrow_array::{ArrayRef, BooleanArray, Float64Array, Int64Array, NullArray, StringArray};

use crate::attributes::Value;

#[derive(Clone)]
pub(super) enum VirtualColumn {
    /// The same value in every row, from the name of a Hive partition folder such as `lang=de`.
    Constant(Option<Value>),
    /// A pandas `RangeIndex`: row `i` has the value `start + i * step`, which is known to fit in an `i64`.
    Range { start: i64, step: i64 },
}

impl VirtualColumn {
    pub fn array(&self, first_row: u64, rows: usize) -> ArrayRef {
        match self {
            Self::Range { start, step } => {
                let value = |row: u64| start.wrapping_add(step.wrapping_mul(row as i64));
                Arc::new(Int64Array::from_iter_values((first_row..).take(rows).map(value)))
            }
            Self::Constant(Some(Value::Int(value))) => Arc::new(Int64Array::from_value(*value, rows)),
            Self::Constant(Some(Value::Float(value))) => Arc::new(Float64Array::from_value(*value, rows)),
            Self::Constant(Some(Value::Bool(value))) => Arc::new(BooleanArray::from(vec![*value; rows])),
            Self::Constant(Some(Value::Text(text))) => Arc::new(StringArray::from(vec![text.as_str(); rows])),
            Self::Constant(_) => Arc::new(NullArray::new(rows)),
        }
    }
}
