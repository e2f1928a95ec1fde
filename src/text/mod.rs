//! Text analysis: turns text into the terms that a text field indexes.

mod analyzer;
mod characters;
mod language;
mod stemmer;
#[cfg(test)]
mod tests;

pub(crate) use self::analyzer::Analyzer;
pub use self::language::Language;
