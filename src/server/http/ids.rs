//! Ids in JSON. An index of string ids takes strings as they are. An index of integer ids takes whole numbers or strings
//! of digits, because JavaScript cannot hold every 63-bit number, and writes either.

use std::fmt;

use serde::de::{self, DeserializeSeed, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use utoipa::openapi::{ArrayBuilder, ObjectBuilder, OneOfBuilder, RefOr, Schema, Type};
use utoipa::{PartialSchema, ToSchema};

use crate::error::{Result, quoted, refuse};
use crate::record::{self, IdType};
use crate::rpc::listener::Charge;
use crate::server::api::Api;
use crate::vectors::MAX_ID;

/// The memory that a `String` takes beside its text, with its allocation.
const BYTES_PER_STRING: usize = 48;

/// The ids of a request, which are read before the type of the index's ids is known.
#[derive(Default)]
pub(super) struct Ids {
    /// Each id as an integer, or 0 if it is not one.
    numbers: Vec<u64>,
    /// The ids that were given as strings, concatenated, and where each ends.
    text: String,
    ends: Vec<usize>,
    /// The first row that was given as a number.
    first_number: Option<usize>,
    /// The first row that is not an integer, and its text for a message.
    first_other: Option<(usize, String)>,
}

impl Ids {
    pub(super) fn len(&self) -> usize {
        self.numbers.len()
    }

    /// The ids as the index `name` takes them. Numbers alone are passed on as they are, for the engine to check.
    pub(super) async fn resolve(self, api: &Api, name: &str, charge: &Charge) -> Result<record::Ids<'static>> {
        let id_type = if self.ends.is_empty() { IdType::Int } else { api.schema(name).await?.id_type };
        match (id_type, self.first_number, self.first_other) {
            (IdType::Int, _, None) => Ok(self.numbers.into()),
            (IdType::Int, _, Some((row, id))) => refuse!(
                "the id of row {row} is {id}, but the index has integer ids: a whole number from 0 to {MAX_ID}, or its digits as a string"
            ),
            (IdType::Str, Some(row), _) => {
                refuse!(
                    "the id of row {row} is an integer, but the index has string ids; give it as \"{}\"",
                    self.numbers[row]
                )
            }
            (IdType::Str, None, _) => {
                charge.add(self.text.len() + self.ends.len() * BYTES_PER_STRING)?;
                let spans = std::iter::once(&0).chain(&self.ends).zip(&self.ends);
                Ok(record::Ids::Str(spans.map(|(&start, &end)| self.text[start..end].to_owned()).collect()))
            }
        }
    }
}

impl PartialSchema for Ids {
    fn schema() -> RefOr<Schema> {
        ArrayBuilder::new().items(OneId::schema()).into()
    }
}

impl ToSchema for Ids {}

impl<'de> Deserialize<'de> for Ids {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Array;
        impl<'de> Visitor<'de> for Array {
            type Value = Ids;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("an array of ids")
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Ids, A::Error> {
                let mut ids = Ids::default();
                while items.next_element_seed(Append(&mut ids))?.is_some() {}
                Ok(ids)
            }
        }
        from.deserialize_seq(Array)
    }
}

/// A single id of a request.
pub(super) struct OneId(Ids);

impl OneId {
    pub(super) async fn resolve(self, api: &Api, name: &str, charge: &Charge) -> Result<record::Id> {
        Ok(self.0.resolve(api, name, charge).await?.get(0))
    }
}

impl PartialSchema for OneId {
    fn schema() -> RefOr<Schema> {
        let number = ObjectBuilder::new().schema_type(Type::Integer).minimum(Some(0)).maximum(Some(MAX_ID));
        let text = ObjectBuilder::new().schema_type(Type::String).min_length(Some(1));
        let text = text.description(Some("A string id of at most 512 bytes, or the digits of an integer id"));
        OneOfBuilder::new().item(number).item(text).into()
    }
}

impl ToSchema for OneId {}

impl<'de> Deserialize<'de> for OneId {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let mut ids = Ids::default();
        Append(&mut ids).deserialize(from).map(|()| Self(ids))
    }
}

/// Reads one more id.
struct Append<'a>(&'a mut Ids);

impl<'de> DeserializeSeed<'de> for Append<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<(), D::Error> {
        from.deserialize_any(self)
    }
}

impl Visitor<'_> for Append<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "the id of row {}: a whole number from 0 to {MAX_ID}, or a string", self.0.len())
    }

    fn visit_u64<E: de::Error>(self, id: u64) -> Result<(), E> {
        self.0.first_number.get_or_insert(self.0.numbers.len());
        self.0.numbers.push(id);
        Ok(())
    }

    fn visit_str<E: de::Error>(self, id: &str) -> Result<(), E> {
        let (ids, number) = (self.0, id.parse().ok().filter(|_| id.bytes().all(|byte| byte.is_ascii_digit())));
        if number.is_none() && ids.first_other.is_none() {
            ids.first_other = Some((ids.len(), quoted(id)));
        }
        ids.numbers.push(number.unwrap_or(0));
        ids.text.push_str(id);
        ids.ends.push(ids.text.len());
        Ok(())
    }
}

/// The ids of a response.
pub(super) struct IdsOut<'a> {
    pub(super) ids: record::Ids<'a>,
    /// Whether integer ids are written as strings.
    pub(super) as_strings: bool,
}

impl Serialize for IdsOut<'_> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match &self.ids {
            record::Ids::Int(ids) if self.as_strings => to.collect_seq(ids.iter().map(u64::to_string)),
            ids => ids.serialize(to),
        }
    }
}

/// Turns the integer ids of records into strings of digits, for a response.
pub(super) fn write_as_strings<'a>(records: impl IntoIterator<Item = &'a mut record::Record>) {
    records.into_iter().for_each(|record| record.id = record::Id::Str(record.id.to_string()));
}
