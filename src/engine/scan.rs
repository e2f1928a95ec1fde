//! Pages of records, and counts by value, merged over an index's slices.
//!
//! A cursor is the position of the next page's first record: its id, and its sort key if the order is an attribute's. It
//! refers to no version or file, so a scan can go on across writes, compactions and restarts, and it misses no record
//! that keeps its position meanwhile.

use std::collections::BTreeMap;

use super::slices::{CountValues, ListRows, Parts, Position, Slices};
use crate::attributes::Value;
use crate::error::{Result, quoted, refuse};
use crate::record::{FieldSpec, Id, IdType, Ids, Record};
use crate::request::{Facet, FacetRequest, Page, Scan};
use crate::store::RowRef;

/// A page ends early once its records reach about this size.
const MAX_PAGE_BYTES: usize = 32 << 20;
/// The records with sparse vectors that are fetched at a time. Heuristic.
const SPARSE_FETCH_ROWS: usize = 512;

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    (0..text.len()).step_by(2).map(|at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok()).collect()
}

fn to_cursor(position: &Position) -> String {
    let id = position.id.as_ref().map(Id::to_string).unwrap_or_default();
    format!("{}-{}", hex(&position.key), hex(id.as_bytes()))
}

fn from_cursor(cursor: &str, id_type: IdType) -> Option<Position> {
    let (key, id) = cursor.split_once('-')?;
    let id = String::from_utf8(from_hex(id)?).ok()?;
    let id = if id_type == IdType::Int { Id::Int(id.parse().ok()?) } else { Id::Str(id) };
    Some(Position { key: from_hex(key)?, id: Some(id) })
}

/// Where the page starts, unless that is at the first record.
fn start_of(scan: &Scan, id_type: IdType) -> Result<Option<Position>> {
    if let Some(cursor) = &scan.after {
        return match from_cursor(cursor, id_type).filter(|from| from.key.is_empty() == scan.order_by.is_none()) {
            Some(from) => Ok(Some(from)),
            None => refuse!("{} is not a cursor of this scan; give the `next` of the page before", quoted(cursor)),
        };
    } else if let Some(id) = &scan.start_id {
        Ids::from(id.clone()).check_type(id_type)?;
        return Ok(Some(Position { key: Vec::new(), id: Some(id.clone()) }));
    }
    match scan.start_value.as_ref().map(Value::sort_key) {
        Some(None) => refuse!("start_value must be a number, a string or a boolean"),
        key => Ok(key.flatten().map(|key| Position { key, id: None })),
    }
}

pub(crate) async fn scan(slices: &Slices<'_>, scan: Scan) -> Result<Page> {
    let schema = slices.schema();
    scan.check()?;
    scan.ids.iter().try_for_each(|ids| ids.check_type(schema.id_type))?;
    let from = start_of(&scan, schema.id_type)?;
    let Scan { filter, ids, order_by, descending, limit, with_attributes, with_vectors, .. } = scan;
    // One row more than the limit is the start of the next page.
    let mut rows = slices.read(ListRows { filter, ids, order_by, descending, from, limit: limit + 1 }).await?.concat();
    rows.sort_by(|a, b| a.0.compare(&b.0, descending));
    let dense = schema.fields.values().filter_map(|spec| spec.space()).chain([slices.space()]);
    let vector_bytes = if with_vectors { dense.map(|space| 4 * space.dim).sum() } else { 0 };
    let mut bytes = 0;
    let fits = |(_, _, attribute_bytes): &&(_, _, usize)| {
        let before = bytes;
        bytes += vector_bytes + if with_attributes { *attribute_bytes } else { 0 };
        before < MAX_PAGE_BYTES
    };
    let count = rows.iter().take(limit).take_while(fits).count();
    let records = if with_attributes || with_vectors {
        let has_sparse = schema.fields.values().any(|spec| matches!(spec, FieldSpec::Sparse { .. }));
        let rows: Vec<_> = rows[..count].iter().map(|row| row.1).collect();
        fetch_page(slices, &rows, Parts::new(with_attributes, with_vectors), with_vectors && has_sparse).await?
    } else {
        rows[..count].iter_mut().map(|row| row.0.id.take().map(Record::new)).collect()
    };
    let next = rows.get(records.len()).map(|row| to_cursor(&row.0));
    Ok(Page { records: records.into_iter().flatten().collect(), next })
}

/// The records of `rows`. The sizes of sparse vectors are not known beforehand, so with `has_sparse` the rows are fetched in
/// parts, and those that come after a full page are left out.
async fn fetch_page(
    slices: &Slices<'_>,
    rows: &[RowRef],
    parts: Parts,
    has_sparse: bool,
) -> Result<Vec<Option<Record>>> {
    let (mut records, mut bytes) = (Vec::new(), 0);
    for rows in rows.chunks(if has_sparse { SPARSE_FETCH_ROWS } else { usize::MAX }) {
        let fetched = slices.fetch(rows.to_vec(), parts.clone()).await?;
        bytes += fetched.iter().flatten().map(Record::memory_bytes).sum::<usize>();
        records.extend(fetched);
        if bytes >= MAX_PAGE_BYTES {
            break;
        }
    }
    Ok(records)
}

pub(crate) async fn facets(slices: &Slices<'_>, request: FacetRequest) -> Result<Vec<Facet>> {
    request.check()?;
    let FacetRequest { attribute, filter, limit } = request;
    let answers = slices.read(CountValues { attribute, filter }).await?;
    let bytes = 64 * answers.iter().map(Vec::len).sum::<usize>();
    let merge = move || {
        let mut by_value = BTreeMap::new();
        for (value, count) in answers.into_iter().flatten() {
            by_value.entry(value.identity()).or_insert(Facet { value, count: 0 }).count += count;
        }
        let mut facets: Vec<_> = by_value.into_values().collect();
        facets.sort_by_key(|facet| std::cmp::Reverse(facet.count));
        facets.truncate(limit);
        facets
    };
    slices.compute(bytes, merge).await
}
