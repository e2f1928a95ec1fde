//! [`Analyzer`], which turns a text into the terms that are indexed or searched for.
//!
//! Stored posting lists hold these terms, so a change to the rules is a change to the index format.

use frostem::Algorithm;
use unicode_segmentation::UnicodeSegmentation;

use super::characters::{Class, normalize};
use super::language::Language;
use super::stemmer::{algorithm_of, with_stem};

/// Longer words are dropped, as in tantivy. They are mostly encoded data. The length of a term thus fits a byte.
const MAX_WORD_CHARS: usize = 39;

/// Splits text into words at every character that is not a letter, a digit or a combining mark, folds their case, and
/// stems them. A run of Chinese, Japanese, Korean or Thai characters becomes overlapping bigrams instead.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Analyzer {
    stemmer: Option<Algorithm>,
}

impl Analyzer {
    pub(crate) fn new(language: Language) -> Self {
        Self { stemmer: algorithm_of(language) }
    }

    /// An analyzer that does not stem.
    pub(crate) fn plain() -> Self {
        Self { stemmer: None }
    }

    /// Calls `visit` with each term of a stored text, in order and with repeats. Each character of a bigram is also a
    /// term, so that a query of one character finds it.
    pub(crate) fn document_terms(self, text: &str, mut visit: impl FnMut(&str)) {
        self.terms(text, true, &mut visit);
    }

    /// Calls `visit` with each term of a query, in order and with repeats. A document that contains the query as whole
    /// words has all of them.
    pub(crate) fn query_terms(self, text: &str, mut visit: impl FnMut(&str)) {
        self.terms(text, false, &mut visit);
    }

    fn terms(self, text: &str, with_unigrams: bool, visit: &mut impl FnMut(&str)) {
        let turkish = self.stemmer == Some(Algorithm::Turkish);
        if text.is_ascii() && !turkish {
            let lower = text.to_ascii_lowercase();
            let words = lower.split(|character: char| !character.is_ascii_alphanumeric());
            return words.filter(|word| !word.is_empty()).for_each(|word| self.word(word, visit));
        }
        let normalized = normalize(text, turkish);
        let mut rest = normalized.as_str();
        while let Some(class) = rest.chars().next().map(Class::of) {
            let end = rest.find(|character| ![class, Class::Mark].contains(&Class::of(character)));
            let (run, after) = rest.split_at(end.unwrap_or(rest.len()));
            match class {
                Class::Spaced => self.word(run, visit),
                Class::Unspaced => bigrams(run, with_unigrams, visit),
                Class::Separator | Class::Mark => {}
            }
            rest = after;
        }
    }

    fn word(self, word: &str, visit: &mut impl FnMut(&str)) {
        match self.stemmer {
            _ if is_too_long(word) => {}
            Some(algorithm) => with_stem(algorithm, word, visit),
            None => visit(word),
        }
    }
}

fn is_too_long(word: &str) -> bool {
    word.len() > MAX_WORD_CHARS && word.chars().nth(MAX_WORD_CHARS).is_some()
}

/// Visits each pair of adjacent grapheme clusters. A run of one cluster is a term even without `with_unigrams`.
fn bigrams(run: &str, with_unigrams: bool, visit: &mut impl FnMut(&str)) {
    let mut visit = |term: &str| {
        if !is_too_long(term) {
            visit(term);
        }
    };
    let mut previous = None;
    for (start, cluster) in run.grapheme_indices(true) {
        if let Some(previous) = previous.replace(start) {
            visit(&run[previous..start + cluster.len()]);
        }
        if with_unigrams || cluster.len() == run.len() {
            visit(cluster);
        }
    }
}
