//! The ids of records. All ids of one index are integers, or all are strings.

use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, quoted, refuse};
use crate::named::named_enum;

const MAX_STRING_ID_BYTES: usize = 512;

named_enum!(
    /// The type of an index's ids.
    #[derive(Default)]
    IdType, "id type", {
        /// Integers from 0 to 2^63 - 1.
        #[default]
        Int = "int",
        /// Strings of 1 to 512 bytes of UTF-8, which are compared as bytes.
        Str = "str",
    }
);

/// One record's id.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(untagged, expecting = "an id, which is a string or an integer of 0 or more")]
pub enum Id {
    /// An id of an index of integer ids.
    Int(u64),
    /// An id of an index of string ids.
    Str(String),
}

impl Id {
    /// The error for a call that names this id when no record has it.
    pub(crate) fn absent(self) -> Error {
        match self {
            Self::Int(id) => Error::Absent(id),
            Self::Str(id) => Error::AbsentString(id),
        }
    }
}

impl From<u64> for Id {
    fn from(id: u64) -> Self {
        Self::Int(id)
    }
}

impl From<&str> for Id {
    fn from(id: &str) -> Self {
        Self::Str(id.to_owned())
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Int(id) => id.fmt(f),
            Self::Str(id) => id.fmt(f),
        }
    }
}

/// The ids of several records. It is made from a slice or a vector of `u64` or of `String`, or from a slice of `&str`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "a list of ids that are all strings, or all integers of 0 or more")]
pub enum Ids<'a> {
    /// Ids of an index of integer ids.
    Int(Cow<'a, [u64]>),
    /// Ids of an index of string ids.
    Str(Cow<'a, [String]>),
}

macro_rules! ids_from {
    ($($type:ty => $variant:ident),+) => {$(
        impl<'a> From<&'a [$type]> for Ids<'a> {
            fn from(ids: &'a [$type]) -> Self {
                Self::$variant(ids.into())
            }
        }

        impl From<Vec<$type>> for Ids<'_> {
            fn from(ids: Vec<$type>) -> Self {
                Self::$variant(ids.into())
            }
        }

        impl<'a> From<&'a Vec<$type>> for Ids<'a> {
            fn from(ids: &'a Vec<$type>) -> Self {
                Self::$variant(ids.into())
            }
        }

        impl<const N: usize> From<[$type; N]> for Ids<'_> {
            fn from(ids: [$type; N]) -> Self {
                Vec::from(ids).into()
            }
        }
    )+};
}
ids_from!(u64 => Int, String => Str);

impl From<Id> for Ids<'_> {
    fn from(id: Id) -> Self {
        match id {
            Id::Int(id) => [id].into(),
            Id::Str(id) => [id].into(),
        }
    }
}

impl From<&[&str]> for Ids<'_> {
    fn from(ids: &[&str]) -> Self {
        Self::Str(ids.iter().map(|&id| id.to_owned()).collect())
    }
}

impl<const N: usize> From<[&str; N]> for Ids<'_> {
    fn from(ids: [&str; N]) -> Self {
        ids[..].into()
    }
}

impl Ids<'_> {
    /// The number of ids.
    pub fn len(&self) -> usize {
        match self {
            Self::Int(ids) => ids.len(),
            Self::Str(ids) => ids.len(),
        }
    }

    /// Whether there are no ids.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Ids of one type, from `ids`. Any of the other type is left out.
    pub(crate) fn collect(id_type: IdType, ids: impl Iterator<Item = Id>) -> Ids<'static> {
        match id_type {
            IdType::Int => Ids::Int(ids.filter_map(|id| if let Id::Int(id) = id { Some(id) } else { None }).collect()),
            IdType::Str => Ids::Str(ids.filter_map(|id| if let Id::Str(id) = id { Some(id) } else { None }).collect()),
        }
    }

    pub(crate) fn id_type(&self) -> IdType {
        if let Self::Int(_) = self { IdType::Int } else { IdType::Str }
    }

    pub(crate) fn get(&self, row: usize) -> Id {
        match self {
            Self::Int(ids) => Id::Int(ids[row]),
            Self::Str(ids) => Id::Str(ids[row].clone()),
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Id> {
        (0..self.len()).map(|row| self.get(row))
    }

    /// A copy of the given rows.
    pub(crate) fn pick(&self, rows: impl Iterator<Item = usize>) -> Ids<'static> {
        Self::collect(self.id_type(), rows.map(|row| self.get(row)))
    }

    pub(crate) fn into_owned(self) -> Ids<'static> {
        match self {
            Self::Int(ids) => ids.into_owned().into(),
            Self::Str(ids) => ids.into_owned().into(),
        }
    }

    /// The bytes of text in all the ids.
    pub(crate) fn text_bytes(&self) -> usize {
        if let Self::Str(ids) = self { ids.iter().map(String::len).sum() } else { 0 }
    }

    /// Refuses ids of another type than the index's, unless there are none.
    pub(crate) fn check_type(&self, id_type: IdType) -> Result<()> {
        match (self.iter().next(), id_type) {
            (Some(Id::Str(id)), IdType::Int) => refuse!(
                "the id {} is a string, but the index has integer ids; for string ids, make an index with id type \"str\"",
                quoted(&id)
            ),
            (Some(Id::Int(id)), IdType::Str) => {
                refuse!("the id {id} is an integer, but the index has string ids; give it as \"{id}\"")
            }
            _ => Ok(()),
        }
    }
}

/// Checks the length of a string id. An error completes the sentence "row N ...".
pub(crate) fn check_string_id(id: &str) -> Result<(), String> {
    match id.len() {
        0 => Err("has an empty id".into()),
        1..=MAX_STRING_ID_BYTES => Ok(()),
        bytes => Err(format!("has an id of {bytes} bytes, past the limit of {MAX_STRING_ID_BYTES}")),
    }
}
