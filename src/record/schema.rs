//! What an index's records consist of: the type of their ids, their declared fields, and which attributes are indexed.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::field::FieldSpec;
use super::id::IdType;
use crate::attributes::IndexedAttributes;
use crate::error::{Code, Result, fail, quoted, refuse};
use crate::quantize::Space;
use crate::vectors::check_dim;

const MAX_FIELDS: usize = 64;
pub(crate) const MAX_FIELD_NAME_BYTES: usize = 256;
/// The most bytes of all keys and values of the metadata.
const MAX_METADATA_BYTES: usize = 1 << 20;

/// It is stored in the manifest. The default is that of an index of formats 1 and 2.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RecordSchema {
    pub(crate) id_type: IdType,
    pub(crate) fields: BTreeMap<String, FieldSpec>,
    pub(crate) indexed: IndexedAttributes,
    /// Text that a front end keeps with the index, by key. The engine does not read it.
    pub(crate) metadata: BTreeMap<String, String>,
}

/// A change of an index's [`RecordSchema`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Alteration {
    AddField {
        name: String,
        spec: FieldSpec,
    },
    /// Changes whether a sparse field weights queries by inverse document frequency.
    SetIdf {
        name: String,
        idf: bool,
    },
    /// Sets a key of the metadata, or removes it if there is no value.
    SetMetadata {
        key: String,
        value: Option<String>,
    },
}

impl Alteration {
    /// Whether only a compaction can put it into effect.
    pub(crate) fn needs_compaction(&self) -> bool {
        !matches!(self, Self::SetMetadata { .. })
    }

    /// The approximate size in bytes.
    pub(crate) fn bytes(&self) -> usize {
        match self {
            Self::SetMetadata { key, value } => 256 + key.len() + value.as_ref().map_or(0, String::len),
            Self::AddField { .. } | Self::SetIdf { .. } => 256,
        }
    }
}

impl RecordSchema {
    pub(crate) fn check(&self) -> Result<()> {
        if self.fields.len() > MAX_FIELDS {
            refuse!("{} fields are past the limit of {MAX_FIELDS}", self.fields.len());
        } else if self.metadata.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>() > MAX_METADATA_BYTES {
            refuse!("the index's metadata is past the limit of 1 MiB");
        }
        for (name, spec) in &self.fields {
            if name.is_empty() || name.starts_with('$') || name.len() > MAX_FIELD_NAME_BYTES {
                refuse!(
                    "{} cannot name a field; a name has 1 to {MAX_FIELD_NAME_BYTES} bytes and no leading $",
                    quoted(name)
                );
            } else if let Some(Err(error)) = spec.space().map(|space| check_dim(space.dim)) {
                refuse!("the field {}: {error}", quoted(name));
            }
        }
        Ok(())
    }

    /// The schema after `alteration`. Adding a field that is there already, with the same declaration, changes nothing.
    pub(crate) fn altered(&self, alteration: &Alteration) -> Result<Self> {
        let mut next = self.clone();
        match alteration.clone() {
            Alteration::AddField { name, spec } => {
                let existing = *next.fields.entry(name.clone()).or_insert(spec);
                if existing != spec {
                    let existing = serde_json::to_string(&existing).expect("plain data always encodes");
                    fail!(Code::AlreadyExists, "there is already a field named {}, which is {existing}", quoted(&name));
                }
            }
            Alteration::SetIdf { name, idf } => match self.field(&name)? {
                FieldSpec::Sparse { .. } => _ = next.fields.insert(name, FieldSpec::Sparse { idf }),
                spec => refuse!("{} is a {} field, and only a sparse one has idf", quoted(&name), spec.kind()),
            },
            Alteration::SetMetadata { key, value: Some(value) } => drop(next.metadata.insert(key, value)),
            Alteration::SetMetadata { key, value: None } => drop(next.metadata.remove(&key)),
        }
        next.check().map(|()| next)
    }

    /// Adds what a file declares, where this schema says nothing.
    pub(crate) fn fill_from(&mut self, declared: &Self) {
        if declared.id_type == IdType::Str {
            self.id_type = IdType::Str;
        }
        if self.indexed == IndexedAttributes::All {
            self.indexed = declared.indexed.clone();
        }
        declared.fields.iter().for_each(|(name, spec)| _ = self.fields.entry(name.clone()).or_insert(*spec));
        declared.metadata.iter().for_each(|(key, value)| _ = self.metadata.entry(key.clone()).or_insert(value.clone()));
    }

    /// The position of the field `name` among all fields, in order of name.
    pub(crate) fn number_of(&self, name: &str) -> usize {
        self.fields.keys().take_while(|other| other.as_str() < name).count()
    }

    /// The declaration of the field `name`, or an error that lists the fields.
    pub(crate) fn field(&self, name: &str) -> Result<FieldSpec> {
        if let Some(spec) = self.fields.get(name) {
            return Ok(*spec);
        }
        let names: Vec<_> = self.fields.keys().map(|name| quoted(name)).collect();
        let others = if names.is_empty() { "none".to_owned() } else { names.join(", ") };
        refuse!("the index has no field named {}; it has {others}, and `add_field` adds one", quoted(name))
    }

    /// The space of the dense field `name`, or with `None` that of the `main` vector.
    pub(crate) fn space_of(&self, name: Option<&str>, main: Space) -> Result<Space> {
        let Some(name) = name else { return Ok(main) };
        let spec = self.field(name)?;
        let Some(space) = spec.space() else {
            refuse!("{} is a {} field, so it cannot be searched with a dense vector", quoted(name), spec.kind())
        };
        Ok(space)
    }
}
