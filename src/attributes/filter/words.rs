//! Tests on the words of strings that are in no text field.

use crate::attributes::value::ValueRef;

/// How the words of a query must occur in a string. Each has at least one word, or else it matches nothing.
pub(super) enum Words {
    /// `$text`: every word, as the plain analyzer finds them, is in the string or in some string of the list.
    Analyzed(Vec<String>),
    /// The forms of `$words`, where a word is a run of letters and digits in lower case.
    All(Vec<String>),
    Any(Vec<String>),
    Phrase(Vec<String>),
}

fn analyze(text: &str, words: &mut Vec<String>) {
    words.extend(split(text));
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
        analyze(text, &mut words);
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
        let has_all = |found: Vec<String>, wanted: &[String]| {
            !wanted.is_empty() && wanted.iter().all(|word| found.binary_search(word).is_ok())
        };
        match (self, value) {
            (Self::Analyzed(wanted), _) => {
                let mut found = Vec::new();
                value.for_each_element(|element| {
                    if let ValueRef::Text(text) = element {
                        analyze(text, &mut found);
                    }
                });
                has_all(sorted(found), wanted)
            }
            (Self::All(wanted), ValueRef::Text(text)) => has_all(sorted(split(text)), wanted),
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
