//! [`Value`], the value of one attribute, which is any JSON value, and [`ValueRef`], a borrowed view of one.

use serde::Serialize;

use super::map::Attributes;

/// The most levels of lists and objects in one attribute's value.
pub(crate) const MAX_VALUE_DEPTH: usize = 64;

/// The value of an attribute.
#[derive(Clone, Debug, PartialEq, Serialize)]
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
    /// A list of integers, or an empty list. A condition matches if any element does.
    Ints(Vec<i64>),
    /// A list of strings. A condition matches if any element does.
    Texts(Vec<String>),
    /// JSON's `null`.
    Null,
    /// An integer above `i64::MAX`.
    UInt(u64),
    /// Any other list. `Value::from` picks the right variant for a `Vec<Value>`.
    List(Vec<Value>),
    /// A nested object.
    Object(Attributes),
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
value_from!(bool => Bool, i32 => Int, i64 => Int, f64 => Float, &str => Text, String => Text);
value_from!(Vec<i64> => Ints, Vec<String> => Texts, Attributes => Object);

impl From<u64> for Value {
    fn from(value: u64) -> Self {
        i64::try_from(value).map_or(Self::UInt(value), Self::Int)
    }
}

/// Gives [`Value::Ints`] or [`Value::Texts`] if the elements allow it, and else [`Value::List`].
impl From<Vec<Value>> for Value {
    fn from(items: Vec<Value>) -> Self {
        if items.iter().all(|item| matches!(item, Self::Int(_))) {
            Self::Ints(
                items.iter().filter_map(|item| if let Self::Int(int) = item { Some(*int) } else { None }).collect(),
            )
        } else if items.iter().all(|item| matches!(item, Self::Text(_))) {
            let text = |item| if let Self::Text(text) = item { Some(text) } else { None };
            Self::Texts(items.into_iter().filter_map(text).collect())
        } else {
            Self::List(items)
        }
    }
}

impl Value {
    /// The approximate stored size in bytes, which counts toward the limit on a vector's attributes.
    pub(crate) fn bytes(&self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            Self::Ints(numbers) => 8 * numbers.len(),
            Self::Texts(texts) => texts.iter().map(|text| 8 + text.len()).sum(),
            Self::List(items) => items.iter().map(|item| item.bytes().max(8)).sum::<usize>() + 8,
            Self::Object(members) => {
                members.iter().map(|(key, value)| key.len() + value.bytes().max(8)).sum::<usize>() + 8
            }
            _ => 8,
        }
    }

    /// The approximate memory use in bytes.
    pub(super) fn memory_bytes(&self) -> usize {
        match self {
            Self::List(items) => items.iter().map(|item| size_of::<Self>() + item.memory_bytes()).sum(),
            Self::Object(members) => members.memory_bytes(),
            _ => self.bytes(),
        }
    }

    /// Checks that every number is finite, and that lists and objects nest at most `levels` deep. The error describes
    /// the fault, as in "a number that is not finite".
    pub(super) fn check(&self, levels: usize) -> Result<(), String> {
        match self {
            Self::Float(number) if !number.is_finite() => Err(NOT_FINITE.into()),
            Self::Ints(_) | Self::Texts(_) | Self::List(_) | Self::Object(_) if levels == 0 => Err(too_deep()),
            Self::List(items) => items.iter().try_for_each(|item| item.check(levels - 1)),
            Self::Object(members) => members.iter().try_for_each(|(_, value)| value.check(levels - 1)),
            _ => Ok(()),
        }
    }

    pub(crate) fn view(&self) -> ValueRef<'_> {
        match self {
            Self::Null => ValueRef::Null,
            Self::Bool(value) => ValueRef::Bool(*value),
            Self::Int(value) => ValueRef::Int(*value),
            Self::UInt(value) => ValueRef::UInt(*value),
            Self::Float(value) => ValueRef::Float(*value),
            Self::Text(text) => ValueRef::Text(text),
            Self::Ints(items) => ValueRef::List(ListRef::Ints(items)),
            Self::Texts(items) => ValueRef::List(ListRef::Texts(items)),
            Self::List(items) => ValueRef::List(ListRef::Values(items)),
            Self::Object(members) => ValueRef::Object(members),
        }
    }
}

pub(super) const NOT_FINITE: &str = "a number that is not finite";

pub(super) fn too_deep() -> String {
    format!("a value nested past the limit of {MAX_VALUE_DEPTH} levels")
}

/// A value or an element of a list, borrowed. The three variants of [`Value`] for lists are one here.
#[derive(Clone, Copy)]
pub(crate) enum ValueRef<'a> {
    Null,
    Bool(bool),
    Int(i64),
    UInt(u64),
    Float(f64),
    Text(&'a str),
    List(ListRef<'a>),
    Object(&'a Attributes),
}

#[derive(Clone, Copy)]
pub(crate) enum ListRef<'a> {
    Ints(&'a [i64]),
    Texts(&'a [String]),
    Values(&'a [Value]),
}

impl<'a> ListRef<'a> {
    pub(crate) fn len(self) -> usize {
        match self {
            Self::Ints(items) => items.len(),
            Self::Texts(items) => items.len(),
            Self::Values(items) => items.len(),
        }
    }

    pub(super) fn get(self, at: usize) -> Option<ValueRef<'a>> {
        match self {
            Self::Ints(items) => items.get(at).map(|&item| ValueRef::Int(item)),
            Self::Texts(items) => items.get(at).map(|item| ValueRef::Text(item)),
            Self::Values(items) => items.get(at).map(Value::view),
        }
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = ValueRef<'a>> {
        (0..).map_while(move |at| self.get(at))
    }
}

impl ValueRef<'_> {
    /// Calls `visit` on this value or, if it is a list, on each of its elements.
    pub(super) fn for_each_element(self, mut visit: impl FnMut(Self)) {
        if let Self::List(items) = self { items.iter().for_each(visit) } else { visit(self) }
    }

    /// Whether this is an object, or a list that may have objects in it.
    pub(super) fn may_have_members(self) -> bool {
        matches!(self, Self::Object(_) | Self::List(ListRef::Values(_)))
    }

    /// A copy of a boolean, a number or a string.
    pub(crate) fn to_scalar(self) -> Option<Value> {
        match self {
            Self::Bool(value) => Some(value.into()),
            Self::Int(value) => Some(value.into()),
            Self::UInt(value) => Some(value.into()),
            Self::Float(value) => Some(value.into()),
            Self::Text(text) => Some(text.into()),
            Self::Null | Self::List(_) | Self::Object(_) => None,
        }
    }
}
