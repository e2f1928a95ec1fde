//! Checks a write or a lookup against an index, before anything is spent on it.

use std::collections::HashMap;

use crate::attributes::Attributes;
use crate::error::{Result, refuse};
use crate::quantize::Space;
use crate::vectors::{MAX_ID, Vectors};

/// The most bytes of ids and stored vectors in one call.
const MOST_BYTES: usize = 1 << 30;

/// Refuses too many rows of `row_bytes` and an id each.
pub(crate) fn check_count(rows: usize, row_bytes: usize) -> Result<()> {
    let most = MOST_BYTES / (8 + row_bytes);
    if rows > most {
        refuse!("{rows} rows are past the limit of 1 GiB in one call, which here is {most}; send them in parts");
    }
    Ok(())
}

/// As [`check_count`], and refuses an id that no vector can have.
pub(crate) fn check_ids(ids: &[u64], row_bytes: usize) -> Result<()> {
    check_count(ids.len(), row_bytes)?;
    match ids.iter().position(|&id| id > MAX_ID) {
        Some(row) => refuse!("row {row} has id {}, past the limit of {MAX_ID}", ids[row]),
        None => Ok(()),
    }
}

/// `vectors` as an index of `space` stores them.
pub(crate) fn stored<'a>(space: Space, vectors: &'a Vectors) -> Result<Vectors<'a>> {
    if vectors.dim() != space.dim {
        refuse!("the vectors have dimension {}, but the index has dimension {}", vectors.dim(), space.dim);
    }
    let check = |vectors: &Vectors| match vectors.first_fault(space.metric) {
        Some((row, fault)) => refuse!("row {row} {fault}"),
        None => Ok(()),
    };
    check(vectors)?;
    let stored = vectors.converted(space.dtype)?;
    if vectors.dtype() != space.dtype {
        check(&stored)?;
    }
    Ok(stored)
}

/// Lends `work` an upsert as it is stored: of the index's element type, and with only the last row of each id.
pub(crate) fn with_upsert<T>(
    space: Space,
    ids: &[u64],
    vectors: &Vectors,
    work: impl FnOnce(Vectors, &[u64]) -> Result<T>,
) -> Result<T> {
    if ids.len() != vectors.len() {
        refuse!("there are {} ids for {} vectors; give one for each", ids.len(), vectors.len());
    }
    check_ids(ids, space.row_bytes())?;
    let vectors = stored(space, vectors)?;
    if ids.is_sorted_by(|a, b| a < b) {
        return work(vectors, ids);
    }
    let kept = last_rows(ids);
    work(vectors.pick(kept.iter().copied()), &kept.iter().map(|&row| ids[row]).collect::<Vec<_>>())
}

/// The last row of each id, in order.
fn last_rows(ids: &[u64]) -> Vec<usize> {
    let last: HashMap<u64, usize> = ids.iter().copied().zip(0..).collect();
    (0..ids.len()).filter(|&row| last[&ids[row]] == row).collect()
}

/// Each id with the attributes of its last row.
pub(crate) fn amendments(ids: &[u64], attributes: &[Attributes]) -> Result<Vec<(u64, Attributes)>> {
    if ids.len() != attributes.len() {
        refuse!("there are {} ids for {} rows of attributes; give one for each", ids.len(), attributes.len());
    }
    check_ids(ids, attributes.iter().map(Attributes::footprint).sum::<usize>() / ids.len().max(1))?;
    if let Some((row, fault)) = attributes.iter().enumerate().find_map(|(row, own)| Some((row, own.check().err()?))) {
        refuse!("row {row} {fault}");
    }
    Ok(last_rows(ids).into_iter().map(|row| (ids[row], attributes[row].clone())).collect())
}

/// The same for an upsert, whose rows start with none. It may be given none at all.
pub(crate) fn upserted(ids: &[u64], attributes: &[Attributes]) -> Result<Vec<(u64, Attributes)>> {
    let all = if attributes.is_empty() { Vec::new() } else { amendments(ids, attributes)? };
    Ok(all.into_iter().filter(|row| !row.1.is_empty()).collect())
}
