//! Text analysis: turns text into the words that a text field indexes.

mod language;

pub use self::language::Language;
