//! The bodies of the HTTP routes. Rows and ids are read straight into flat arrays, and no field is left
//! unread, so a body's shape bounds both its nesting and the memory that it takes.

use std::fmt;

use serde::de::{self, DeserializeOwned, DeserializeSeed, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::error::{Error, Result, shown};
use crate::vectors::{MAX_DIM, MAX_ID};
use serde_json::value::RawValue;

use crate::{Attributes, Dtype, Filter, Metric, Mode, Neighbors, Vectors};

pub(super) fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    if !body.trim_ascii_start().starts_with(b"{") {
        return Err(Error::Invalid("the body must be a JSON object, in UTF-8".into()));
    }
    serde_json::from_slice(body).map_err(|error| {
        // The message may quote the body.
        let message: String = error.to_string().chars().take(500).collect();
        Error::Invalid(format!("the body is not as this route needs: {}", shown(message.as_ref())))
    })
}

pub(super) fn encode(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("plain data always encodes")
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Create {
    pub(super) dim: usize,
    pub(super) dtype: Option<Dtype>,
    pub(super) metric: Option<Metric>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Search {
    pub(super) queries: Rows,
    pub(super) k: Option<usize>,
    pub(super) recall: Option<f64>,
    pub(super) mode: Option<Mode>,
    pub(super) probes: Option<usize>,
    pub(super) rerank: Option<usize>,
    pub(super) radius: Option<f32>,
    #[serde(default, deserialize_with = "filter")]
    pub(super) filter: Option<Filter>,
    #[serde(default)]
    pub(super) with_attributes: bool,
    pub(super) timeout_ms: Option<u32>,
    #[serde(default)]
    pub(super) string_ids: bool,
    #[serde(default)]
    pub(super) allow_partial: bool,
    #[serde(default)]
    pub(super) allow_stale: bool,
}

fn filter<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Filter>, D::Error> {
    Option::<&RawValue>::deserialize(from)?.map(|text| text.get().parse().map_err(de::Error::custom)).transpose()
}

/// The text of each row's attributes, which is parsed once there is memory for it.
fn texts<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Vec<String>>, D::Error> {
    let rows = Option::<Vec<&RawValue>>::deserialize(from)?;
    Ok(rows.map(|rows| rows.into_iter().map(|row| row.get().to_owned()).collect()))
}

/// The body of the routes that name vectors by their ids or by a filter.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Batch {
    #[serde(default, deserialize_with = "ids")]
    pub(super) ids: Option<Vec<u64>>,
    pub(super) vectors: Option<Rows>,
    #[serde(default, deserialize_with = "texts")]
    pub(super) attributes: Option<Vec<String>>,
    #[serde(default, deserialize_with = "filter")]
    pub(super) filter: Option<Filter>,
    #[serde(default)]
    pub(super) with_attributes: bool,
    #[serde(default)]
    pub(super) write_id: String,
    pub(super) timeout_ms: Option<u32>,
    #[serde(default)]
    pub(super) string_ids: bool,
}

/// An array of equally long arrays of numbers.
#[derive(Default)]
pub(super) struct Rows {
    bytes: Vec<u8>,
    dim: Option<usize>,
}

impl Rows {
    /// No rows have any dimension, such as `usual`.
    pub(super) fn into_vectors(self, usual: usize) -> Result<Vectors<'static>> {
        Vectors::from_bytes(self.bytes, Dtype::F32, self.dim.unwrap_or(usual))
    }
}

impl<'de> Deserialize<'de> for Rows {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_seq(Self::default())
    }
}

impl<'de> Visitor<'de> for Rows {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an array of vectors")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut rows: A) -> Result<Self, A::Error> {
        for row in 0.. {
            match rows
                .next_element_seed(Row(&mut self.bytes))
                .map_err(|error| de::Error::custom(format_args!("row {row}: {error}")))?
            {
                None => break,
                Some(len) if len == *self.dim.get_or_insert(len) => {}
                Some(len) => {
                    return Err(de::Error::custom(format_args!(
                        "row {row} has {len} values, unlike the rows before it"
                    )));
                }
            }
        }
        Ok(self)
    }
}

/// Adds one row's values, and gives how many they were.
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

/// An id, which is read as a whole number or a string of digits, and written as either.
struct Id {
    id: u64,
    quoted: bool,
}

impl Serialize for Id {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        if self.quoted { to.collect_str(&self.id) } else { to.serialize_u64(self.id) }
    }
}

/// Reads the id of this row.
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

fn ids<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Vec<u64>>, D::Error> {
    struct Ids;
    impl<'de> Visitor<'de> for Ids {
        type Value = Vec<u64>;

        fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
            f.write_str("an array of ids")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Vec<u64>, A::Error> {
            (0..).map_while(|row| items.next_element_seed(IdAt(row)).transpose()).collect()
        }
    }
    from.deserialize_seq(Ids).map(Some)
}

/// An array that is made while it is written.
struct Each<I>(I);

impl<I: Iterator<Item: Serialize> + Clone> Serialize for Each<I> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(self.0.clone())
    }
}

fn written(ids: &[u64], quoted: bool) -> impl Serialize {
    Each(ids.iter().map(move |&id| Id { id, quoted }))
}

pub(super) fn found(found: &Neighbors, string_ids: bool, with_attributes: bool) -> Vec<u8> {
    #[derive(Serialize)]
    struct Hits<'a, I> {
        ids: I,
        distances: &'a [f32],
        #[serde(skip_serializing_if = "Option::is_none")]
        attributes: Option<&'a [Attributes]>,
    }
    #[derive(Serialize)]
    struct Found<R> {
        results: R,
        partial: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        coverage: Option<f64>,
    }
    let results = Each((0..found.len()).map(|query| Hits {
        ids: written(found.ids(query), string_ids),
        distances: found.distances(query),
        attributes: with_attributes.then(|| found.attributes(query)),
    }));
    let coverage = Some(found.coverage()).filter(|&coverage| coverage < 1.0);
    encode(&Found { results, partial: coverage.is_some(), coverage })
}

pub(super) fn got(
    ids: &[u64],
    vectors: &Vectors,
    attributes: Option<&[Attributes]>,
    string_ids: bool,
) -> Result<Vec<u8>> {
    #[derive(Serialize)]
    struct Got<'a, I, V> {
        ids: I,
        vectors: V,
        #[serde(skip_serializing_if = "Option::is_none")]
        attributes: Option<&'a [Attributes]>,
    }
    let (ids, dim) = (written(ids, string_ids), vectors.dim());
    Ok(match vectors.dtype() {
        Dtype::U8 => encode(&Got { ids, attributes, vectors: Each(vectors.bytes().chunks(dim)) }),
        Dtype::I8 => {
            encode(&Got { ids, attributes, vectors: Each(bytemuck::cast_slice::<u8, i8>(vectors.bytes()).chunks(dim)) })
        }
        Dtype::F16 | Dtype::F32 => {
            encode(&Got { ids, attributes, vectors: Each(vectors.to_vec::<f32>()?.chunks(dim)) })
        }
    })
}
