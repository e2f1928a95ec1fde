//! Tests on the words of strings that are in no text field.

use crate::attributes::value::ValueRef;
use crate::text::Analyzer;

/// How the words of a query must occur in a string. Each has at least one word, or else it matches nothing.
pub(super) enum Words {
    /// `$text`: every word, as the plain analyzer finds them, is in the string or in some string of the list.
    Analyzed(Vec<String>),
    /// The forms of `$words`, where a word is a run of letters and digits in lower case.
    All(Vec<String>),
    Any(Vec<String>),
    Phrase(Vec<String>),
}

fn split(text: &str) -> impl Iterator<Item = String> {
    text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).map(str::to_lowercase)
}

fn sorted(words: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut words = Vec::from_iter(words);
    words.sort_unstable();
    words.dedup();
    words
}

impl Words {
    pub(super) fn analyzed(text: &str) -> Self {
        let mut words = Vec::new();
        Analyzer::plain().query_terms(text, |word| words.push(word.to_owned()));
        Self::Analyzed(sorted(words))
    }

    /// The test `{"$words": {form: text}}`, if there is such a form.
    pub(super) fn new(form: &str, text: &str) -> Option<Self> {
        match form {
            "all" => Some(Self::All(sorted(split(text)))),
            "any" => Some(Self::Any(sorted(split(text)))),
            "phrase" => Some(Self::Phrase(split(text).collect())),
            _ => None,
        }
    }

    pub(super) fn are_in(&self, value: ValueRef) -> bool {
        match (self, value) {
            (Self::Analyzed(wanted), _) => {
                let mut is_found = vec![false; wanted.len()];
                let mut mark = |word: &str| {
                    if let Ok(at) = wanted.binary_search_by(|other| other.as_str().cmp(word)) {
                        is_found[at] = true;
                    }
                };
                value.for_each_element(|element| {
                    if let ValueRef::Text(text) = element {
                        Analyzer::plain().document_terms(text, &mut mark);
                    }
                });
                !wanted.is_empty() && !is_found.contains(&false)
            }
            (Self::All(wanted), ValueRef::Text(text)) => {
                let found = sorted(split(text));
                !wanted.is_empty() && wanted.iter().all(|word| found.binary_search(word).is_ok())
            }
            (Self::Any(wanted), ValueRef::Text(text)) => split(text).any(|word| wanted.binary_search(&word).is_ok()),
            (Self::Phrase(wanted), ValueRef::Text(text)) => {
                // A substring search takes linear time, which comparing at every position would not.
                let spaced = |words: &[String]| format!(" {} ", words.join(" "));
                !wanted.is_empty() && spaced(&split(text).collect::<Vec<_>>()).contains(&spaced(wanted))
            }
            _ => false,
        }
    }
}
