//! Finding records on one slice, and reading them.

use serde::{Deserialize, Serialize};

use super::local::{LocalSlice, Read};
use crate::error::{Result, refuse};
use crate::record::{FieldValue, Record};
use crate::store::{RowAddress, RowRef, Version};

/// The limit on the records that one call returns.
const MAX_RETURNED_BYTES: usize = 1 << 30;

/// Asks for the internal ids of string ids. The answer has the position and internal id of each that the slice has.
#[derive(Serialize, Deserialize)]
pub(crate) struct Locate(pub(crate) Vec<String>);

impl Read for Locate {
    const NAME: &str = "locate";
    type Answer = Vec<(usize, u64)>;

    fn run(&self, LocalSlice { version, .. }: &LocalSlice) -> Result<Self::Answer> {
        let find = |(at, id): (usize, &String)| Some((at, version.vectors.id(version.find_string(id)?)));
        Ok(self.0.iter().enumerate().filter_map(find).collect())
    }
}

/// What to return of a record, besides its id.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Parts {
    pub(crate) attributes: bool,
    pub(crate) vectors: VectorParts,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum VectorParts {
    None,
    /// The main vector, and the dense and sparse fields.
    All,
    /// One field, or with `None` the main vector. If it is dense, it is returned as the record's `vector`.
    One(Option<String>),
}

impl Parts {
    pub(crate) fn new(attributes: bool, vectors: bool) -> Self {
        Self { attributes, vectors: if vectors { VectorParts::All } else { VectorParts::None } }
    }
}

/// Asks for records. The answer has the position in `rows` and the record of each that the slice has.
#[derive(Serialize, Deserialize)]
pub(super) struct Fetch {
    pub(super) rows: Vec<RowRef>,
    pub(super) parts: Parts,
}

impl Fetch {
    fn record(&self, version: &Version, address: RowAddress) -> Result<Record> {
        let mut record = Record::new(version.record_id(address)?);
        if self.parts.attributes {
            record.attributes = version.attributes.get(address)?;
        }
        match &self.parts.vectors {
            VectorParts::None => {}
            VectorParts::One(None) => record.vector = Some(version.decoded_vector(address)),
            VectorParts::One(Some(name)) => match version.field_value(name, address)? {
                Some(FieldValue::Dense(vector)) => record.vector = Some(vector),
                sparse => record.fields.extend(sparse.map(|value| (name.clone(), value))),
            },
            VectorParts::All => {
                record.vector = Some(version.decoded_vector(address));
                for name in version.record_schema().fields.keys() {
                    record.fields.extend(version.field_value(name, address)?.map(|value| (name.clone(), value)));
                }
            }
        }
        Ok(record)
    }
}

impl Read for Fetch {
    const NAME: &str = "fetch";
    type Answer = Vec<(usize, Record)>;

    fn run(&self, LocalSlice { version, .. }: &LocalSlice) -> Result<Self::Answer> {
        let (mut records, mut bytes) = (Vec::with_capacity(self.rows.len()), 0);
        for (at, row) in self.rows.iter().enumerate() {
            let Some(address) = row.address.or_else(|| version.ids.find(row.id)) else { continue };
            let record = self.record(version, address)?;
            bytes += record.memory_bytes();
            if bytes > MAX_RETURNED_BYTES {
                refuse!("the records are past the limit of 1 GiB in one call; ask for fewer");
            }
            records.push((at, record));
        }
        Ok(records)
    }
}
