//! A point's id, which is an unsigned integer or a UUID.

use std::fmt;
use std::str::FromStr;

use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::error::{Error, Result, quoted};
use crate::server::qdrant::errors::wrong_input;

/// Integers sort before UUIDs, as in a scroll.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum PointId {
    Number(u64),
    Uuid([u8; 16]),
}

/// Parses a UUID: 32 hexadecimal digits, or the usual form with hyphens, which may be in braces or follow `urn:uuid:`.
impl FromStr for PointId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let braced = text.strip_prefix('{').and_then(|text| text.strip_suffix('}'));
        let bare = braced.or(text.strip_prefix("urn:uuid:")).unwrap_or(text).as_bytes();
        let has_hyphens = bare.len() == 36 && [8, 13, 18, 23].iter().all(|&at| bare[at] == b'-');
        let mut digits = bare.iter().filter(|&&byte| byte != b'-');
        let add_digit = |(count, bits): (u32, u128), &byte: &u8| {
            Some((count + 1, bits << 4 | u128::from(char::from(byte).to_digit(16)?)))
        };
        match (has_hyphens || bare.len() == 32).then(|| digits.try_fold((0, 0), add_digit)) {
            Some(Some((32, bits))) => Ok(Self::Uuid(bits.to_be_bytes())),
            _ => Err(wrong_input(format_args!(
                "{} is not a valid point ID; give an unsigned integer or a UUID",
                quoted(text)
            ))),
        }
    }
}

impl fmt::Display for PointId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Uuid(bytes) => {
                let mut text = [b'-'; 36];
                let places = (0..36).filter(|at| ![8, 13, 18, 23].contains(at));
                for (at, digit) in places.zip(bytes.iter().flat_map(|byte| [byte >> 4, byte & 15])) {
                    text[at] = b"0123456789abcdef"[usize::from(digit)];
                }
                f.write_str(str::from_utf8(&text).map_err(|_| fmt::Error)?)
            }
        }
    }
}

impl Serialize for PointId {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Number(number) => to.serialize_u64(*number),
            Self::Uuid(_) => to.collect_str(self),
        }
    }
}

impl<'de> Deserialize<'de> for PointId {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct IdVisitor;
        impl Visitor<'_> for IdVisitor {
            type Value = PointId;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a valid point ID, which is an unsigned integer or a UUID")
            }

            fn visit_u64<E: de::Error>(self, number: u64) -> Result<PointId, E> {
                Ok(PointId::Number(number))
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<PointId, E> {
                text.parse().map_err(E::custom)
            }
        }
        from.deserialize_any(IdVisitor)
    }
}
