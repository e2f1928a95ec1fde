//! The part of attribute indexing that runs in parallel: it encodes some consecutive rows, and extracts their terms (values
//! as sortable bytes).

use std::collections::HashMap;
use std::ops::Range;

use super::attribute_index::MAX_TERM_BYTES;
use crate::attributes::{Attributes, KindSet};
use crate::error::Result;
use crate::ragged::Ragged;
use crate::store::file::encode;

#[derive(Default)]
pub(super) struct PreparedRows {
    /// The rows' attributes as MessagePack, and where each row's end.
    pub(super) bytes: Vec<u8>,
    pub(super) ends: Vec<usize>,
    /// By attribute name, in order of first appearance. The file is thus the same however the rows are divided.
    pub(super) fields: Vec<(String, PreparedField)>,
}

#[derive(Default)]
pub(super) struct PreparedField {
    pub(super) kinds: KindSet,
    /// A term for each value, and its row.
    pub(super) terms: Ragged<u8>,
    pub(super) rows: Vec<u32>,
}

impl PreparedRows {
    pub(super) fn new(rows: Range<u32>, load: impl Fn(u32) -> Result<Attributes>) -> Result<Self> {
        let (mut prepared, mut numbers, mut term) = (Self::default(), HashMap::new(), Vec::new());
        for row in rows {
            let attributes = load(row)?;
            for (name, value) in attributes.iter() {
                let number = numbers.get(name).copied().unwrap_or_else(|| {
                    numbers.insert(name.to_owned(), prepared.fields.len());
                    prepared.fields.push((name.to_owned(), PreparedField::default()));
                    prepared.fields.len() - 1
                });
                let field = &mut prepared.fields[number].1;
                field.kinds = field.kinds.with(value.kinds());
                value.any_term(&mut term, |term| {
                    field.terms.push(term.iter().copied().take(MAX_TERM_BYTES));
                    field.rows.push(row);
                    false
                });
            }
            if !attributes.is_empty() {
                prepared.bytes.append(&mut encode(&attributes));
            }
            prepared.ends.push(prepared.bytes.len());
        }
        Ok(prepared)
    }
}
