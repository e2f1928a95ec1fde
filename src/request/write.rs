//! A write request, and the checks that it passes before anything is stored.

use std::borrow::Cow;
use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::json;
use crate::attributes::{Attributes, Filter};
use crate::error::{Result, refuse};
use crate::quantize::Space;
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
    /// Stores each vector under its id. `attributes` has a row for each vector, or none at all.
    Upsert {
        ids: Cow<'a, [u64]>,
        #[serde(with = "json::vectors")]
        vectors: Vectors<'a>,
        attributes: Cow<'a, [Attributes]>,
    },
    /// Replaces all the attributes of vectors that exist.
    SetAttributes {
        ids: Cow<'a, [u64]>,
        attributes: Cow<'a, [Attributes]>,
    },
    Delete(Cow<'a, [u64]>),
    DeleteMatching(Filter),
}

impl<'a> Write<'a> {
    pub(crate) fn into_owned(self) -> Write<'static> {
        let operation = match self.operation {
            Operation::Upsert { ids, vectors, attributes } => Operation::Upsert {
                ids: ids.into_owned().into(),
                vectors: vectors.into_owned(),
                attributes: attributes.into_owned().into(),
            },
            Operation::SetAttributes { ids, attributes } => {
                Operation::SetAttributes { ids: ids.into_owned().into(), attributes: attributes.into_owned().into() }
            }
            Operation::Delete(ids) => Operation::Delete(ids.into_owned().into()),
            Operation::DeleteMatching(filter) => Operation::DeleteMatching(filter),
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
            Operation::Upsert { ids, vectors, attributes } => {
                if !attributes.is_empty() {
                    check_attributes(ids, attributes)?;
                }
                if ids.len() != vectors.len() {
                    refuse!("there are {} ids for {} vectors; give one for each", ids.len(), vectors.len());
                }
                check_ids(ids, row_bytes)
            }
            Operation::SetAttributes { ids, attributes } => check_attributes(ids, attributes),
            Operation::Delete(ids) => check_ids(ids, 0),
            Operation::DeleteMatching(_) => Ok(()),
        }
    }

    /// Checks the write against an index of `space`, converts its vectors to the index's element type, and keeps only
    /// the last row of each id.
    pub(crate) fn normalized(mut self, space: Space) -> Result<Self> {
        self.check(space.row_bytes())?;
        let (ids, mut vectors, attributes) = match &mut self.operation {
            Operation::Upsert { ids, vectors, attributes } => (ids, Some(vectors), attributes),
            Operation::SetAttributes { ids, attributes } => (ids, None, attributes),
            Operation::Delete(_) | Operation::DeleteMatching(_) => return Ok(self),
        };
        if let Some(vectors) = &mut vectors {
            let stored = to_stored(space, vectors)?;
            if vectors.dtype() != space.dtype {
                **vectors = stored.into_owned();
            }
        }
        if ids.is_sorted_by(|a, b| a < b) {
            return Ok(self);
        }
        let last_row: HashMap<u64, usize> = ids.iter().copied().zip(0..).collect();
        if last_row.len() < ids.len() {
            let kept: Vec<_> = (0..ids.len()).filter(|&row| last_row[&ids[row]] == row).collect();
            *ids = kept.iter().map(|&row| ids[row]).collect();
            *attributes = kept.iter().filter_map(|&row| attributes.get(row).cloned()).collect();
            if let Some(vectors) = vectors {
                *vectors = vectors.pick(kept.into_iter());
            }
        }
        Ok(self)
    }

    /// The (id, attributes) pairs to log. A new row starts with no attributes, so an upsert leaves out the empty ones.
    pub(crate) fn attribute_rows(&self) -> Vec<(u64, Attributes)> {
        let pairs = |ids: &[u64], rows: &[Attributes], with_empty: bool| {
            let kept = ids.iter().zip(rows).filter(|(_, row)| with_empty || !row.is_empty());
            kept.map(|(&id, row)| (id, row.clone())).collect()
        };
        match &self.operation {
            Operation::Upsert { ids, attributes, .. } => pairs(ids, attributes, false),
            Operation::SetAttributes { ids, attributes } => pairs(ids, attributes, true),
            Operation::Delete(_) | Operation::DeleteMatching(_) => Vec::new(),
        }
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

/// Refuses too many ids for rows of `row_bytes` each, and any id above [`MAX_ID`].
pub(crate) fn check_ids(ids: &[u64], row_bytes: usize) -> Result<()> {
    check_row_count(ids.len(), row_bytes)?;
    match ids.iter().position(|&id| id > MAX_ID) {
        Some(row) => refuse!("row {row} has id {}, past the limit of {MAX_ID}", ids[row]),
        None => Ok(()),
    }
}

fn check_attributes(ids: &[u64], attributes: &[Attributes]) -> Result<()> {
    if ids.len() != attributes.len() {
        refuse!("there are {} ids for {} rows of attributes; give one for each", ids.len(), attributes.len());
    }
    check_ids(ids, attributes.iter().map(Attributes::memory_bytes).sum::<usize>() / ids.len().max(1))?;
    match attributes.iter().enumerate().find_map(|(row, own)| Some((row, own.check().err()?))) {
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
        let (ids, vectors) = ([7, 8, 7][..].into(), Vectors::new(&[1u8, 2, 3], 1).unwrap());
        let operation = Operation::Upsert { ids, vectors, attributes: attributes[..].into() };
        let text = serde_json::to_string(&Write { operation, id: Some("a".into()) }).unwrap();
        let space = Space { dim: 1, dtype: Dtype::U8, metric: Metric::L2 };
        let write = serde_json::from_str::<Write>(&text).unwrap().normalized(space).unwrap();
        assert_eq!(write.id.as_deref(), Some("a"));
        assert_eq!(write.attribute_rows(), [(8, attributes[1].clone()), (7, attributes[2].clone())]);
        assert!(matches!(write.operation, Operation::Upsert { vectors, .. } if vectors.bytes() == [2, 3]));
    }
}
