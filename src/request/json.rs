//! serde adapters for the JSON form of requests. They stream: a value is read straight into its final form, so the
//! memory that parsing takes is bounded by the size of the text.

use std::fmt;

use serde::de::{self, DeserializeSeed, IntoDeserializer, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::vectors::{Dtype, MAX_DIM, Vectors};

/// An optional filter, written as a nested JSON object.
pub(crate) mod filter {
    use serde_json::value::RawValue;

    use super::*;
    use crate::attributes::Filter;

    pub(crate) fn serialize<S: Serializer>(filter: &Option<Filter>, to: S) -> Result<S::Ok, S::Error> {
        let raw = filter.as_ref().map(|filter| RawValue::from_string(filter.to_string()));
        raw.transpose().map_err(serde::ser::Error::custom)?.serialize(to)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Filter>, D::Error> {
        Option::<&RawValue>::deserialize(from)?.map(|text| text.get().parse().map_err(de::Error::custom)).transpose()
    }
}

/// Vectors, written as an array of arrays of numbers. They are read back as `f32`, which holds every element type.
pub(crate) mod vectors {
    use super::*;

    pub(crate) fn serialize<S: Serializer>(vectors: &Vectors, to: S) -> Result<S::Ok, S::Error> {
        match vectors.dtype() {
            Dtype::U8 => to.collect_seq(vectors.bytes().chunks(vectors.dim())),
            Dtype::I8 => to.collect_seq(bytemuck::cast_slice::<u8, i8>(vectors.bytes()).chunks(vectors.dim())),
            _ => to.collect_seq(vectors.to_vec::<f32>().map_err(serde::ser::Error::custom)?.chunks(vectors.dim())),
        }
    }

    pub(crate) fn deserialize<'de, 'a, D: Deserializer<'de>>(from: D) -> Result<Vectors<'a>, D::Error> {
        Rows::deserialize(from).map(|rows| rows.0)
    }
}

/// Vectors that were read from an array of equally long arrays. An empty array has dimension 1.
pub(crate) struct Rows(pub(crate) Vectors<'static>);

impl<'de> Deserialize<'de> for Rows {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_seq(RowsVisitor)
    }
}

struct RowsVisitor;

impl<'de> Visitor<'de> for RowsVisitor {
    type Value = Rows;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an array of vectors")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut rows: A) -> Result<Rows, A::Error> {
        let (mut bytes, mut dim) = (Vec::new(), None);
        for row in 0.. {
            let len = rows.next_element_seed(Row(&mut bytes));
            let Some(len) = len.map_err(|error| de::Error::custom(format_args!("row {row}: {error}")))? else { break };
            if len != *dim.get_or_insert(len) {
                return Err(de::Error::custom(format_args!("row {row} has {len} values, unlike the rows before it")));
            }
        }
        Vectors::from_bytes(bytes, Dtype::F32, dim.unwrap_or(1)).map(Rows).map_err(de::Error::custom)
    }
}

/// Appends one vector's values to a buffer as `f32`, and returns how many there were.
struct Row<'a>(&'a mut Vec<u8>);

impl<'de> DeserializeSeed<'de> for Row<'_> {
    type Value = usize;

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<usize, D::Error> {
        from.deserialize_seq(self)
    }
}

impl<'de> Visitor<'de> for Row<'_> {
    type Value = usize;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a vector, which is an array of numbers")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut values: A) -> Result<usize, A::Error> {
        for len in 0..=MAX_DIM {
            // What is too large for `f32` becomes infinite, and is then refused with its row.
            let Some(value) = values.next_element::<f64>()? else { return Ok(len) };
            self.0.extend((value as f32).to_le_bytes());
        }
        Err(de::Error::custom(format_args!("it is past the limit of {MAX_DIM} dimensions")))
    }
}

/// Reads a struct `T` from an object that also has `other_keys`, whose values `read_other` must read.
///
/// This is `#[serde(flatten)]`, except that it does not buffer the object, and still refuses unknown keys.
pub(super) fn flattened<'de, T: Deserialize<'de>, A: MapAccess<'de>>(
    map: A,
    other_keys: &[&'static str],
    read_other: impl FnMut(&str, &mut A) -> Result<(), A::Error>,
) -> Result<T, A::Error> {
    T::deserialize(de::value::MapAccessDeserializer::new(Flattened { map, other_keys, seen: 0, read_other }))
}

struct Flattened<'a, A, F> {
    map: A,
    other_keys: &'a [&'static str],
    /// A bit for each of `other_keys` that has been read.
    seen: u64,
    read_other: F,
}

impl<'de, A: MapAccess<'de>, F: FnMut(&str, &mut A) -> Result<(), A::Error>> MapAccess<'de> for Flattened<'_, A, F> {
    type Error = A::Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, A::Error> {
        while let Some(key) = self.map.next_key::<String>()? {
            let Some(at) = self.other_keys.iter().position(|other| *other == key) else {
                // The only error here is an unknown key, and its message lists the keys of `T` alone.
                let unknown =
                    |error: A::Error| de::Error::custom(format!("{error}, `{}`", self.other_keys.join("`, `")));
                return seed.deserialize(key.into_deserializer()).map(Some).map_err(unknown);
            };
            if self.seen >> at & 1 == 1 {
                return Err(de::Error::duplicate_field(self.other_keys[at]));
            }
            self.seen |= 1 << at;
            (self.read_other)(&key, &mut self.map)?;
        }
        Ok(None)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, A::Error> {
        self.map.next_value_seed(seed)
    }
}
