//! Reads JSON values that may have one of several shapes. Unlike serde's untagged enums, [`Shape`] copies nothing and
//! keeps the error of the shape that was given.

use std::fmt;
use std::marker::PhantomData;

use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{Error, IntoDeserializer, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::server::qdrant::errors::unsupported;

/// A boolean, number or string read as `S`, a list read as `L`, or an object read as `O`.
pub(crate) enum Shape<S, L, O> {
    Scalar(S),
    List(L),
    Object(O),
}

impl<'de, S: Deserialize<'de>, L: Deserialize<'de>, O: Deserialize<'de>> Deserialize<'de> for Shape<S, L, O> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(ShapeVisitor(PhantomData))
    }
}

struct ShapeVisitor<T>(PhantomData<T>);

macro_rules! visit_scalars {
    ($($method:ident: $type:ty),+) => {$(
        fn $method<E: Error>(self, value: $type) -> Result<Self::Value, E> {
            S::deserialize(value.into_deserializer()).map(Shape::Scalar)
        }
    )+};
}

impl<'de, S: Deserialize<'de>, L: Deserialize<'de>, O: Deserialize<'de>> Visitor<'de> for ShapeVisitor<Shape<S, L, O>> {
    type Value = Shape<S, L, O>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a value")
    }

    visit_scalars!(visit_bool: bool, visit_u64: u64, visit_i64: i64, visit_f64: f64, visit_str: &str);

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Self::Value, A::Error> {
        L::deserialize(SeqAccessDeserializer::new(list)).map(Shape::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, object: A) -> Result<Self::Value, A::Error> {
        O::deserialize(MapAccessDeserializer::new(object)).map(Shape::Object)
    }
}

/// A shape that is not allowed.
pub(crate) enum Never {}

impl<'de> Deserialize<'de> for Never {
    fn deserialize<D: Deserializer<'de>>(_: D) -> Result<Self, D::Error> {
        Err(D::Error::custom("a value has the wrong type"))
    }
}

/// The type of a request's `shard_key`, which can only be null.
#[derive(PartialEq)]
pub(crate) enum NoShardKey {}

impl<'de> Deserialize<'de> for NoShardKey {
    fn deserialize<D: Deserializer<'de>>(_: D) -> Result<Self, D::Error> {
        Err(D::Error::custom(unsupported("shard keys")))
    }
}

/// Reads null, one object, or a list of them.
pub(super) fn one_or_many<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<Vec<T>, D::Error> {
    Ok(match Option::<Shape<Never, Vec<T>, T>>::deserialize(from)? {
        None => Vec::new(),
        Some(Shape::List(many)) => many,
        Some(Shape::Object(one)) => vec![one],
    })
}

/// Reads null as the default.
pub(super) fn or_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(from: D) -> Result<T, D::Error> {
    Option::deserialize(from).map(Option::unwrap_or_default)
}
