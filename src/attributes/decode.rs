//! Deserializes a [`Value`] from JSON or MessagePack in one pass, within limits on depth and size.

use std::cell::Cell;
use std::fmt;

use serde::de::{DeserializeSeed, Error, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::map::{Attributes, MAX_ATTRIBUTE_BYTES};
use super::value::{MAX_VALUE_DEPTH, Value, too_deep};
use crate::error::quoted;

/// The state of one deserialization.
#[derive(Default)]
pub(super) struct Decoder {
    /// Whether the input is from a user, so that its size is limited and a repeated key is an error.
    is_strict: bool,
    /// The keys and nested values so far. Each counts 8 bytes toward the size limit.
    items: Cell<usize>,
    /// Why the decoder refused the input, as in "an object with "a" twice".
    pub(super) refusal: Cell<Option<String>>,
    /// Whether there was a float large enough to have been written as an integer outside 64 bits.
    pub(super) saw_huge_float: Cell<bool>,
}

impl Decoder {
    pub(super) fn strict() -> Self {
        Self { is_strict: true, ..Self::default() }
    }

    pub(super) fn value<'de, D: Deserializer<'de>>(&self, from: D) -> Result<Value, D::Error> {
        Level { decoder: self, levels_left: MAX_VALUE_DEPTH }.deserialize(from)
    }

    fn refuse<T, E: Error>(&self, reason: String) -> Result<T, E> {
        let error = E::custom(&reason);
        self.refusal.set(Some(reason));
        Err(error)
    }

    fn count_item<E: Error>(&self) -> Result<(), E> {
        self.items.set(self.items.get() + 1);
        if self.is_strict && 8 * self.items.get() > MAX_ATTRIBUTE_BYTES {
            return self.refuse("a value past the limit of 1 MiB".into());
        }
        Ok(())
    }
}

/// Reads a value in which lists and objects may nest `levels_left` deep.
#[derive(Clone, Copy)]
struct Level<'a> {
    decoder: &'a Decoder,
    levels_left: usize,
}

impl Level<'_> {
    fn deeper<E: Error>(self) -> Result<Self, E> {
        match self.levels_left.checked_sub(1) {
            Some(levels_left) => Ok(Self { levels_left, ..self }),
            None => self.decoder.refuse(too_deep()),
        }
    }
}

impl<'de> DeserializeSeed<'de> for Level<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<Value, D::Error> {
        from.deserialize_any(self)
    }
}

macro_rules! visit_scalars {
    ($($method:ident: $type:ty),+) => {$(
        fn $method<E: Error>(self, value: $type) -> Result<Value, E> {
            Ok(value.into())
        }
    )+};
}

impl<'de> Visitor<'de> for Level<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a JSON value")
    }

    visit_scalars!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_str: &str, visit_string: String);

    fn visit_f64<E: Error>(self, value: f64) -> Result<Value, E> {
        if value.abs() >= i64::MAX as f64 {
            self.decoder.saw_huge_float.set(true);
        }
        Ok(value.into())
    }

    fn visit_unit<E: Error>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_none<E: Error>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Value, A::Error> {
        let (deeper, mut items) = (self.deeper()?, Vec::with_capacity(list.size_hint().unwrap_or(0).min(1024)));
        while let Some(item) = list.next_element_seed(deeper)? {
            self.decoder.count_item()?;
            items.push(item);
        }
        Ok(items.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Value, A::Error> {
        let (deeper, mut members) = (self.deeper()?, Vec::with_capacity(map.size_hint().unwrap_or(0).min(1024)));
        while let Some(key) = map.next_key::<String>()? {
            self.decoder.count_item()?;
            members.push((key, map.next_value_seed(deeper)?));
        }
        if self.decoder.is_strict {
            members.sort_by(|a, b| a.0.cmp(&b.0));
            if let Some(pair) = members.windows(2).find(|pair| pair[0].0 == pair[1].0) {
                return self.decoder.refuse(format!("an object with {} twice", quoted(&pair[0].0)));
            }
        }
        Ok(Value::Object(Attributes::from_members(members)))
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Decoder::default().value(from)
    }
}

impl<'de> Deserialize<'de> for Attributes {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        match from.deserialize_map(Level { decoder: &Decoder::default(), levels_left: MAX_VALUE_DEPTH + 1 })? {
            Value::Object(members) => Ok(members),
            _ => Err(D::Error::custom("attributes must be an object")),
        }
    }
}
