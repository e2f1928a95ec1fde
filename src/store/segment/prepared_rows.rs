//! The part of attribute indexing that runs in parallel: it encodes some consecutive rows, and extracts their terms (values
//! as sortable bytes).

use std::collections::HashMap;
use std::ops::Range;

use crate::attributes::{Attributes, FieldTerms, IndexedAttributes, KindSet, for_each_field};
use crate::error::Result;
use crate::store::file::encode;

#[derive(Default)]
pub(super) struct PreparedRows {
    /// The rows' attributes as MessagePack, and where each row's end.
    pub(super) bytes: Vec<u8>,
    pub(super) ends: Vec<usize>,
    /// By field name, in order of first appearance. The file is thus the same however the rows are divided.
    pub(super) fields: Vec<(String, PreparedField)>,
}

pub(super) struct PreparedField {
    pub(super) kinds: KindSet,
    pub(super) terms: FieldTerms,
    is_indexed: bool,
    /// Whether it or a field inside it is indexed.
    is_entered: bool,
}

impl PreparedRows {
    /// `indexed` must be [by field](IndexedAttributes::by_field).
    pub(super) fn new(
        rows: Range<u32>,
        indexed: &IndexedAttributes,
        load: impl Fn(u32) -> Result<Attributes>,
    ) -> Result<Self> {
        let (mut prepared, mut numbers, mut term) = (Self::default(), HashMap::new(), Vec::new());
        for row in rows {
            let attributes = load(row)?;
            for (name, value) in attributes.iter() {
                for_each_field(name, value.view(), |name, value, route| {
                    let number = numbers.get(name).copied().unwrap_or_else(|| {
                        let (is_indexed, is_entered) = (indexed.covers(name), indexed.covers_part_of(name));
                        let field = PreparedField {
                            kinds: KindSet::default(),
                            terms: FieldTerms::default(),
                            is_indexed,
                            is_entered,
                        };
                        numbers.insert(name.to_owned(), prepared.fields.len());
                        prepared.fields.push((name.to_owned(), field));
                        prepared.fields.len() - 1
                    });
                    let field = &mut prepared.fields[number].1;
                    field.kinds = field.kinds.with(KindSet::of(value));
                    field.terms.traits = field.terms.traits.merged(route);
                    if field.is_indexed {
                        field.terms.add(row, value, route, &mut term);
                    }
                    field.is_entered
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
