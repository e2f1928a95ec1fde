//! Conversions between records, their parts and their schema, and the gRPC messages.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;

use crate::attributes::{Attributes, IndexedAttributes};
use crate::error::{Error, Result, abbreviated, printable, quoted, refuse};
use crate::record::{
    FieldColumn, FieldSpec, FieldValue, FieldValues, Id, IdType, Ids, Record, RecordSchema, SparseVector,
};
use crate::rpc::v1::{self, field_column::Values, record::Key};
use crate::vectors::Vectors;

impl Ids<'_> {
    /// The `ids` and the `string_ids` of a message.
    pub(crate) fn into_wire(self) -> (Vec<u64>, Vec<String>) {
        match self {
            Self::Int(ids) => (ids.into_owned(), Vec::new()),
            Self::Str(ids) => (Vec::new(), ids.into_owned()),
        }
    }

    pub(crate) fn from_wire(ids: Vec<u64>, string_ids: Vec<String>) -> Result<Ids<'static>> {
        match (ids.is_empty(), string_ids.is_empty()) {
            (_, true) => Ok(ids.into()),
            (true, false) => Ok(string_ids.into()),
            (false, false) => refuse!("the message has both ids and string_ids; give the kind that the index has"),
        }
    }
}

impl Attributes {
    /// Encodes each row's attributes as a JSON object.
    pub(crate) fn to_wire(rows: &[Self]) -> Vec<String> {
        rows.iter().map(Self::to_string).collect()
    }

    /// Decodes the attributes in a response, which are as they were stored: with any names, and with their nulls.
    pub(crate) fn from_wire(rows: &[String]) -> Result<Vec<Self>> {
        rows.iter().map(|row| stored_attributes(row)).collect()
    }
}

fn stored_attributes(text: &str) -> Result<Attributes> {
    Attributes::from_payload(text)
        .map_err(|reason| Error::Internal(format!("a record in the server's answer {reason}")))
}

impl FieldSpec {
    pub(crate) fn to_wire(self) -> String {
        serde_json::to_string(&self).expect("plain data always encodes")
    }

    /// Parses the JSON that declares the field `name`.
    pub(crate) fn from_wire(name: &str, text: &str) -> Result<Self> {
        parse_declaration(&format!("the declaration of the field {}", quoted(name)), text)
    }
}

impl IndexedAttributes {
    pub(crate) fn to_wire(&self) -> String {
        serde_json::to_string(self).expect("plain data always encodes")
    }

    pub(crate) fn from_wire(text: &str) -> Result<Self> {
        parse_declaration("the choice of indexed attributes", text)
    }
}

/// Parses the JSON of a part of a schema. An error begins with `what`.
fn parse_declaration<T: DeserializeOwned>(what: &str, text: &str) -> Result<T> {
    const MAX_BYTES: usize = 1 << 20;
    if text.len() > MAX_BYTES {
        refuse!("{what} is past the limit of 1 MiB");
    }
    // The message may quote the text.
    serde_json::from_str(text).or_else(|error| {
        refuse!("{what} is not understood: {}", printable(abbreviated(&error.to_string(), 500).as_ref()))
    })
}

impl RecordSchema {
    pub(crate) fn to_wire(&self) -> v1::GetSchemaResponse {
        let Self { id_type, fields, indexed, metadata } = self;
        v1::GetSchemaResponse {
            id_type: id_type.to_wire(),
            fields: fields.iter().map(|(name, spec)| (name.clone(), spec.to_wire())).collect(),
            indexed: Some(indexed.to_wire()),
            metadata: metadata.clone().into_iter().collect(),
        }
    }

    pub(crate) fn from_wire(message: v1::GetSchemaResponse) -> Result<Self> {
        let field = |(name, text): (String, String)| FieldSpec::from_wire(&name, &text).map(|spec| (name, spec));
        Ok(Self {
            id_type: IdType::from_wire(message.id_type)?,
            fields: message.fields.into_iter().map(field).collect::<Result<_>>()?,
            metadata: message.metadata.into_iter().collect(),
            indexed: message.indexed.as_deref().map(IndexedAttributes::from_wire).transpose()?.unwrap_or_default(),
        })
    }
}

impl FieldColumn<'_> {
    pub(crate) fn into_wire(self) -> v1::FieldColumn {
        let values = match self.values {
            FieldValues::Dense(vectors) => Values::Dense(vectors.into_wire()),
            FieldValues::Sparse(vectors) => Values::Sparse(v1::SparseVectors {
                counts: vectors.iter().map(|vector| vector.indices.len() as u32).collect(),
                indices: vectors.iter().flat_map(SparseVector::indices).copied().collect(),
                values: vectors.iter().flat_map(SparseVector::values).copied().collect(),
            }),
        };
        v1::FieldColumn { values: Some(values), rows: self.rows.into_iter().flatten().map(|row| row as u32).collect() }
    }

    /// Decodes a column for a batch of so many `records`.
    pub(crate) fn from_wire(message: v1::FieldColumn, records: usize) -> Result<FieldColumn<'static>> {
        let column = match message.values {
            Some(Values::Dense(vectors)) => FieldColumn::from(Vectors::from_wire(Some(vectors))?),
            Some(Values::Sparse(vectors)) => FieldColumn::from(split_sparse(&vectors, records)?),
            None => refuse!("it has neither dense nor sparse vectors"),
        };
        // An empty `rows` stands for every record, unless there are no values either.
        if message.rows.is_empty() && column.len() > 0 {
            return Ok(column);
        }
        Ok(column.for_rows(message.rows.into_iter().map(|row| row as usize).collect()))
    }
}

fn split_sparse(message: &v1::SparseVectors, records: usize) -> Result<Vec<SparseVector>> {
    let v1::SparseVectors { counts, indices, values } = message;
    let total: usize = counts.iter().map(|&count| count as usize).sum();
    if counts.len() > records {
        refuse!("it has {} vectors for {records} records", counts.len());
    } else if [indices.len(), values.len()] != [total; 2] {
        refuse!("its counts add up to {total}, but it has {} indices and {} values", indices.len(), values.len());
    }
    let mut own = 0..0;
    let vector = |(at, &count): (usize, &u32)| {
        own = own.end..own.end + count as usize;
        SparseVector::new(indices[own.clone()].to_vec(), values[own.clone()].to_vec())
            .or_else(|fault| refuse!("row {at}: {fault}"))
    };
    counts.iter().enumerate().map(vector).collect()
}

impl Record {
    pub(crate) fn into_wire(self) -> v1::Record {
        let mut message = v1::Record {
            key: Some(match self.id {
                Id::Int(id) => Key::Id(id),
                Id::Str(id) => Key::StringId(id),
            }),
            attributes: self.attributes.to_string(),
            vector: self.vector.unwrap_or_default(),
            ..Default::default()
        };
        for (name, value) in self.fields {
            match value {
                FieldValue::Dense(values) => drop(message.dense_fields.insert(name, v1::DenseVector { values })),
                FieldValue::Sparse(SparseVector { indices, values }) => {
                    message.sparse_fields.insert(name, v1::SparseVector { indices, values });
                }
            }
        }
        message
    }

    pub(crate) fn from_wire(message: v1::Record) -> Result<Self> {
        let id = match message.key {
            Some(Key::Id(id)) => Id::Int(id),
            Some(Key::StringId(id)) => Id::Str(id),
            None => return Err(Error::Internal("a record in the server's answer has no id".into())),
        };
        let mut fields: BTreeMap<_, _> =
            message.dense_fields.into_iter().map(|(name, vector)| (name, FieldValue::Dense(vector.values))).collect();
        for (name, vector) in message.sparse_fields {
            fields.insert(name, FieldValue::Sparse(SparseVector::new(vector.indices, vector.values)?));
        }
        let vector = Some(message.vector).filter(|vector| !vector.is_empty());
        Ok(Self { id, attributes: stored_attributes(&message.attributes)?, vector, fields })
    }
}
