//! A write request, and the checks that it passes before anything is stored.

use std::borrow::Cow;
use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::json;
use crate::attributes::{Attributes, Filter, Patch};
use crate::error::{Result, refuse};
use crate::quantize::Space;
use crate::record::{Alteration, Columns, Id, Ids, RecordSchema, check_string_id};
use crate::vectors::{MAX_ID, Vectors};

/// The most bytes of ids and vectors, or of ids and attributes, in one call.
const MAX_BYTES: usize = 1 << 30;
const MAX_WRITE_ID_BYTES: usize = 64;

/// One batch of changes, which is applied whole or not at all.
#[derive(Serialize, Deserialize)]
pub(crate) struct Write<'a> {
    pub(crate) operation: Operation<'a>,
    /// Makes the write idempotent: if it is sent again with the same id, it gets the first result and changes nothing.
    pub(crate) id: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Operation<'a> {
    /// Stores each record under its id, in place of any that has it. `attributes` has a row for each, or none at all.
    Upsert {
        ids: Ids<'a>,
        #[serde(with = "json::vectors")]
        vectors: Vectors<'a>,
        attributes: Cow<'a, [Attributes]>,
        #[serde(default)]
        fields: Columns<'a>,
    },
    /// Replaces all the attributes of records that exist.
    SetAttributes {
        ids: Ids<'a>,
        attributes: Cow<'a, [Attributes]>,
    },
    /// Applies a merge patch to the attributes of records that exist. Several patches of one id are applied in order.
    UpdateAttributes {
        ids: Ids<'a>,
        patches: Cow<'a, [Patch]>,
    },
    Delete(Ids<'a>),
    DeleteMatching(Filter),
    /// Changes the schema. The write returns once a compaction has put the change into effect.
    Alter(Alteration),
}

impl Operation<'_> {
    /// The ids that it names, if it names any.
    pub(crate) fn ids(&self) -> Option<&Ids<'_>> {
        match self {
            Self::Upsert { ids, .. }
            | Self::SetAttributes { ids, .. }
            | Self::UpdateAttributes { ids, .. }
            | Self::Delete(ids) => Some(ids),
            Self::DeleteMatching(_) | Self::Alter(_) => None,
        }
    }
}

impl<'a> Write<'a> {
    pub(crate) fn into_owned(self) -> Write<'static> {
        let operation = match self.operation {
            Operation::Upsert { ids, vectors, attributes, fields } => Operation::Upsert {
                ids: ids.into_owned(),
                vectors: vectors.into_owned(),
                attributes: attributes.into_owned().into(),
                fields: fields.into_iter().map(|(name, column)| (name, column.into_owned())).collect(),
            },
            Operation::SetAttributes { ids, attributes } => {
                Operation::SetAttributes { ids: ids.into_owned(), attributes: attributes.into_owned().into() }
            }
            Operation::UpdateAttributes { ids, patches } => {
                Operation::UpdateAttributes { ids: ids.into_owned(), patches: patches.into_owned().into() }
            }
            Operation::Delete(ids) => Operation::Delete(ids.into_owned()),
            Operation::DeleteMatching(filter) => Operation::DeleteMatching(filter),
            Operation::Alter(alteration) => Operation::Alter(alteration),
        };
        Write { operation, id: self.id }
    }

    /// Refuses a write that is malformed or too large, for an index whose vectors have `row_bytes` each.
    pub(crate) fn check(&self, row_bytes: usize) -> Result<()> {
        let id = self.id.as_deref().unwrap_or_default();
        if id.len() > MAX_WRITE_ID_BYTES
            || !id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        {
            refuse!("a write id is at most {MAX_WRITE_ID_BYTES} letters, digits, hyphens and underscores");
        }
        match &self.operation {
            Operation::Upsert { ids, vectors, attributes, fields } => {
                if !attributes.is_empty() {
                    check_attributes(ids, attributes)?;
                }
                if ids.len() != vectors.len() {
                    refuse!("there are {} ids for {} vectors; give one for each", ids.len(), vectors.len());
                }
                fields.iter().try_for_each(|(name, column)| column.check_rows(name, ids.len()))?;
                let field_bytes: usize = fields.values().map(|column| column.bytes()).sum();
                check_ids(ids, row_bytes + field_bytes / ids.len().max(1))
            }
            Operation::SetAttributes { ids, attributes } => check_attributes(ids, attributes),
            Operation::UpdateAttributes { ids, patches } => {
                check_rows(ids, patches, "patches", Patch::memory_bytes, Patch::check)
            }
            Operation::Delete(ids) => check_ids(ids, 0),
            Operation::DeleteMatching(_) | Operation::Alter(_) => Ok(()),
        }
    }

    /// Checks the write against an index of `space` and `schema`, converts its vectors to the stored element types, and
    /// keeps only the last row of each id.
    pub(crate) fn normalized(mut self, space: Space, schema: &RecordSchema) -> Result<Self> {
        self.check(space.row_bytes())?;
        self.operation.ids().map_or(Ok(()), |ids| ids.check_type(schema.id_type))?;
        let keep = |rows: &mut Cow<[Attributes]>, kept: &[usize]| {
            *rows = kept.iter().filter_map(|&row| rows.get(row).cloned()).collect();
        };
        match &mut self.operation {
            Operation::Upsert { ids, vectors, attributes, fields } => {
                let stored = to_stored(space, vectors)?;
                if vectors.dtype() != space.dtype {
                    *vectors = stored.into_owned();
                }
                for (name, column) in fields.iter_mut() {
                    let spec = schema.field(name)?;
                    if column.len() > 0 {
                        column.conform(name, spec, 0)?;
                    }
                }
                if let Some(kept) = last_rows(ids) {
                    (*ids, *vectors) = (ids.pick(kept.iter().copied()), vectors.pick(kept.iter().copied()));
                    keep(attributes, &kept);
                    fields.values_mut().for_each(|column| *column = column.pick(kept.iter().copied()));
                }
                fields.retain(|_, column| column.len() > 0);
            }
            Operation::SetAttributes { ids, attributes } => {
                if let Some(kept) = last_rows(ids) {
                    *ids = ids.pick(kept.iter().copied());
                    keep(attributes, &kept);
                }
            }
            Operation::Alter(alteration) => drop(schema.altered(alteration)?),
            Operation::UpdateAttributes { .. } | Operation::Delete(_) | Operation::DeleteMatching(_) => {}
        }
        Ok(self)
    }
}

/// Refuses patches that would take a record past the limits on attributes. `stored` are the attributes of `ids` now.
pub(crate) fn check_patched(
    ids: &Ids,
    patches: &[Patch],
    stored: impl Iterator<Item = Result<Attributes>>,
) -> Result<()> {
    let (mut patched, is_repeated) = (HashMap::<Id, Attributes>::new(), last_rows(ids).is_some());
    for (row, ((id, patch), stored)) in ids.iter().zip(patches).zip(stored).enumerate() {
        let next = patched.remove(&id).map_or(stored, Ok)?.patched(patch);
        if let Err(fault) = next.check() {
            refuse!("with its patch, row {row} {fault}");
        } else if is_repeated {
            patched.insert(id, next);
        }
    }
    Ok(())
}

/// If any id is repeated, the last row of each id, in ascending order.
fn last_rows(ids: &Ids) -> Option<Vec<usize>> {
    fn of<T: Ord + std::hash::Hash>(ids: &[T]) -> Option<Vec<usize>> {
        if ids.is_sorted_by(|a, b| a < b) {
            return None;
        }
        let last_row: HashMap<&T, usize> = ids.iter().zip(0..).collect();
        (last_row.len() < ids.len()).then(|| (0..ids.len()).filter(|&row| last_row[&ids[row]] == row).collect())
    }
    match ids {
        Ids::Int(ids) => of(ids),
        Ids::Str(ids) => of(ids),
    }
}

/// Refuses a call with too many rows, each of an id and `row_bytes` more.
pub(crate) fn check_row_count(rows: usize, row_bytes: usize) -> Result<()> {
    let max = MAX_BYTES / (8 + row_bytes);
    if rows > max {
        refuse!("{rows} rows are past the limit of 1 GiB in one call, which here is {max}; send them in parts");
    }
    Ok(())
}

/// Refuses too many ids for rows of `row_bytes` each, an integer id above [`MAX_ID`], and a string id of a wrong length.
pub(crate) fn check_ids(ids: &Ids, row_bytes: usize) -> Result<()> {
    check_row_count(ids.len(), row_bytes + ids.text_bytes() / ids.len().max(1))?;
    let fault = match ids {
        Ids::Int(ids) => {
            let row = ids.iter().position(|&id| id > MAX_ID);
            row.map(|row| (row, format!("has id {}, past the limit of {MAX_ID}", ids[row])))
        }
        Ids::Str(ids) => ids.iter().enumerate().find_map(|(row, id)| Some((row, check_string_id(id).err()?))),
    };
    fault.map_or(Ok(()), |(row, fault)| refuse!("row {row} {fault}"))
}

fn check_attributes(ids: &Ids, attributes: &[Attributes]) -> Result<()> {
    check_rows(ids, attributes, "rows of attributes", Attributes::memory_bytes, Attributes::check)
}

/// Checks that there is one of `rows` for each id, that they are not too large together, and that each passes `check`.
fn check_rows<T>(
    ids: &Ids,
    rows: &[T],
    what: &str,
    bytes: fn(&T) -> usize,
    check: fn(&T) -> Result<(), String>,
) -> Result<()> {
    if ids.len() != rows.len() {
        refuse!("there are {} ids for {} {what}; give one for each", ids.len(), rows.len());
    }
    check_ids(ids, rows.iter().map(bytes).sum::<usize>() / ids.len().max(1))?;
    match rows.iter().enumerate().find_map(|(row, own)| Some((row, check(own).err()?))) {
        Some((row, fault)) => refuse!("row {row} {fault}"),
        None => Ok(()),
    }
}

/// Checks `vectors` against an index of `space`, and converts them to its element type.
pub(crate) fn to_stored<'a>(space: Space, vectors: &'a Vectors) -> Result<Vectors<'a>> {
    if vectors.dim() != space.dim {
        refuse!("the vectors have dimension {}, but the index has dimension {}", vectors.dim(), space.dim);
    }
    let check = |vectors: &Vectors| match vectors.first_invalid_row(space.metric) {
        Some((row, fault)) => refuse!("row {row} {fault}"),
        None => Ok(()),
    };
    check(vectors)?;
    let stored = vectors.converted(space.dtype)?;
    // Rounding can make a value infinite, or a vector all zeros.
    if vectors.dtype() != space.dtype {
        check(&stored)?;
    }
    Ok(stored)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::vectors::{Dtype, Metric};

    #[test]
    fn an_upsert_survives_json_and_keeps_the_last_row_of_each_id() {
        let attributes = [1, 2, 3].map(|row| Attributes::default().with("row", row));
        let (ids, vectors) = ([7, 8, 7].into(), Vectors::new(&[1u8, 2, 3], 1).unwrap());
        let operation = Operation::Upsert { ids, vectors, attributes: attributes[..].into(), fields: Columns::new() };
        let text = serde_json::to_string(&Write { operation, id: Some("a".into()) }).unwrap();
        let space = Space { dim: 1, dtype: Dtype::U8, metric: Metric::L2 };
        let write = serde_json::from_str::<Write>(&text).unwrap().normalized(space, &RecordSchema::default()).unwrap();
        assert_eq!(write.id.as_deref(), Some("a"));
        assert_eq!(
            write.to_change(|_, _| Ok(Vec::new())).unwrap().attributes,
            [(8, attributes[1].clone()), (7, attributes[2].clone())]
        );
        assert!(matches!(write.operation, Operation::Upsert { vectors, .. } if vectors.bytes() == [2, 3]));
    }
}
