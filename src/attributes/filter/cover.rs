//! [`Cover`], the plan by which an attribute index answers a condition: which terms of which fields include all of its
//! matches.
//!
//! The plan does not depend on the index. Each lookup names the traits of a field that would make its rows mere
//! candidates, which must then be tested one by one.

use std::sync::Arc;

use crate::attributes::field::Traits;
use crate::attributes::term::{MAX_TERM_BYTES, TermRange, long_text_term, overlap, tag, unit_span};

/// A set of rows that includes every match of a condition.
#[derive(Clone)]
pub(crate) enum Cover {
    /// Every row is a candidate.
    Everything,
    Field(FieldLookup),
    And(Vec<Cover>),
    Or(Vec<Cover>),
}

/// The rows that have a term of `field` in one of `spans`, or with `in_all`, a term in each.
#[derive(Clone)]
pub(crate) struct FieldLookup {
    pub(crate) field: String,
    pub(crate) spans: Arc<[TermRange]>,
    pub(crate) in_all: bool,
    /// The rows are exactly the matches unless the field has one of these traits.
    pub(crate) inexact_if: Traits,
}

impl FieldLookup {
    /// Lists of spans, such that a match has a term in some span of each list.
    pub(crate) fn alternatives(&self, is_multi_valued: bool) -> Vec<Arc<[TermRange]>> {
        match (self.in_all, is_multi_valued) {
            (false, _) => vec![self.spans.clone()],
            (true, true) => self.spans.chunks(1).map(Arc::from).collect(),
            // A row's single value must lie in every span, so only their intersection is looked up.
            (true, false) => vec![overlap(&self.spans).into_iter().collect()],
        }
    }

    /// Spans of the hashes of the long strings that may lie in `spans`.
    pub(crate) fn long_text_spans(spans: &[TermRange]) -> Vec<TermRange> {
        let mut hashes = Vec::new();
        for span in spans.iter().filter(|span| span.start.first() == Some(&tag::TEXT) && !span.is_empty()) {
            if span.end.split_last() != Some((&0, &span.start)) {
                return vec![tag::span(tag::LONG_TEXT)];
            } else if span.start.len() >= MAX_TERM_BYTES {
                hashes.push(unit_span(long_text_term(&span.start[1..]).into()));
            }
        }
        hashes
    }
}
