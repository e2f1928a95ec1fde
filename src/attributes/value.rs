//! [`Value`], the value of one attribute: a scalar, or a list of integers or of strings.

use serde::{Deserialize, Serialize};

/// The value of an attribute.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Value {
    /// True or false.
    Bool(bool),
    /// A 64-bit integer.
    Int(i64),
    /// A finite float. It compares with integers by numeric value.
    Float(f64),
    /// Text, which is kept exactly and compares by code point.
    Text(String),
    /// A list of integers. A condition matches if any element does.
    Ints(Vec<i64>),
    /// A list of strings. A condition matches if any element does.
    Texts(Vec<String>),
}

macro_rules! value_from {
    ($($type:ty => $variant:ident),+) => {$(
        impl From<$type> for Value {
            fn from(value: $type) -> Self {
                Self::$variant(value.into())
            }
        }
    )+};
}
value_from!(bool => Bool, i32 => Int, i64 => Int, f64 => Float, &str => Text, String => Text, Vec<i64> => Ints, Vec<String> => Texts);

impl Value {
    /// The approximate stored size in bytes, which counts toward the limit on a vector's attributes.
    pub(crate) fn bytes(&self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            Self::Ints(numbers) => 8 * numbers.len(),
            Self::Texts(texts) => texts.iter().map(|text| 8 + text.len()).sum(),
            _ => 8,
        }
    }
}
