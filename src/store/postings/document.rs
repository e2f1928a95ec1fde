//! [`Document`], one row's value of a text or sparse field.

use crate::attributes::Attributes;
use crate::record::{FieldSpec, SparseVector};
use crate::text::Analyzer;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Document {
    Text(String),
    Sparse(SparseVector),
}

impl Document {
    /// The document of the text field `name`: all strings that the attributes have at that path, if there are any.
    pub(crate) fn text(attributes: &Attributes, name: &str) -> Option<Self> {
        let texts = attributes.texts_at(name);
        (!texts.is_empty()).then(|| Self::Text(texts.join("\n")))
    }

    /// Calls `visit` with each occurrence of a term, and its value.
    pub(super) fn for_each_term(&self, analyzer: Analyzer, mut visit: impl FnMut(&[u8], f32)) {
        match self {
            Self::Text(text) => analyzer.document_terms(text, |term| visit(term.as_bytes(), 1.0)),
            Self::Sparse(vector) => {
                vector.indices.iter().zip(&vector.values).for_each(|(&index, &value)| visit(&term_of(index), value));
            }
        }
    }
}

/// The term of a sparse vector's index. Terms sort as their indices do.
pub(super) fn term_of(index: u32) -> [u8; 4] {
    index.to_be_bytes()
}

/// The analyzer of a text field, or `None` for any other field.
pub(super) fn analyzer_of(spec: &FieldSpec) -> Option<Analyzer> {
    if let FieldSpec::Text { language } = *spec { Some(Analyzer::new(language)) } else { None }
}
