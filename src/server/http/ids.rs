//! Ids in JSON. An id is read as a whole number or as a string of digits, because JavaScript cannot hold every 63-bit
//! number, and is written as either.

use std::fmt;

use serde::de::{self, DeserializeSeed, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use utoipa::openapi::{ArrayBuilder, ObjectBuilder, OneOfBuilder, RefOr, Schema, Type};

use crate::vectors::MAX_ID;

/// The ids of a request.
pub(super) struct Ids(pub(super) Vec<u64>);

/// The ids of a response.
pub(super) struct IdsOut<'a> {
    pub(super) ids: &'a [u64],
    pub(super) as_strings: bool,
}

impl Serialize for IdsOut<'_> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        if self.as_strings { to.collect_seq(self.ids.iter().map(u64::to_string)) } else { to.collect_seq(self.ids) }
    }
}

impl utoipa::PartialSchema for Ids {
    fn schema() -> RefOr<Schema> {
        let number = ObjectBuilder::new().schema_type(Type::Integer).minimum(Some(0)).maximum(Some(MAX_ID));
        let digits = ObjectBuilder::new().schema_type(Type::String).pattern(Some("^[0-9]{1,19}$"));
        ArrayBuilder::new().items(OneOfBuilder::new().item(number).item(digits)).into()
    }
}

impl utoipa::ToSchema for Ids {}

impl<'de> Deserialize<'de> for Ids {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Array;
        impl<'de> Visitor<'de> for Array {
            type Value = Vec<u64>;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("an array of ids")
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Vec<u64>, A::Error> {
                (0..).map_while(|row| items.next_element_seed(IdAt(row)).transpose()).collect()
            }
        }
        from.deserialize_seq(Array).map(Self)
    }
}

/// Reads one id. It has the row's number for its error message.
struct IdAt(usize);

impl<'de> DeserializeSeed<'de> for IdAt {
    type Value = u64;

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<u64, D::Error> {
        from.deserialize_any(self)
    }
}

impl Visitor<'_> for IdAt {
    type Value = u64;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "the id of row {}: a whole number from 0 to {MAX_ID}, or its digits as a string", self.0)
    }

    fn visit_u64<E: de::Error>(self, id: u64) -> Result<u64, E> {
        Ok(id)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<u64, E> {
        let id = text.parse().ok().filter(|_| text.bytes().all(|byte| byte.is_ascii_digit()));
        id.ok_or_else(|| E::invalid_value(de::Unexpected::Other("other text"), &self))
    }
}
