//! Classes of characters, and the normalization that makes different spellings of a word equal.

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

/// How a character takes part in tokens.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Class {
    /// Anything but a letter, a digit or a combining mark.
    Separator,
    /// A letter or digit of a script that puts spaces between words.
    Spaced,
    /// A letter of a script whose words are not delimited by spaces.
    Unspaced,
    /// A combining mark, which belongs to the character before it.
    Mark,
}

impl Class {
    pub(super) fn of(character: char) -> Self {
        if !character.is_ascii() && is_combining_mark(character) {
            Self::Mark
        } else if !character.is_alphanumeric() {
            Self::Separator
        } else if is_unspaced(character) {
            Self::Unspaced
        } else {
            Self::Spaced
        }
    }
}

/// Hangul is included, as in Lucene's CJK analyzer, because Korean attaches particles to its words.
fn is_unspaced(letter: char) -> bool {
    matches!(letter,
        '\u{0E00}'..='\u{0EFF}' // Thai and Lao
        | '\u{1000}'..='\u{109F}' // Myanmar
        | '\u{1100}'..='\u{11FF}' // Hangul jamo
        | '\u{1780}'..='\u{17FF}' // Khmer
        | '\u{3005}'..='\u{31FF}' // Iteration marks, Hiragana, Katakana and Bopomofo
        | '\u{3400}'..='\u{9FFF}' // Han
        | '\u{AC00}'..='\u{D7FF}' // Hangul syllables
        | '\u{F900}'..='\u{FAFF}' // Han compatibility ideographs
        | '\u{1AFF0}'..='\u{1B16F}' // Historic kana
        | '\u{20000}'..='\u{3FFFF}' // Rare Han
    )
}

/// Whether the character only affects rendering: a soft hyphen, a joiner or a variation selector.
fn is_ignorable(character: char) -> bool {
    matches!(character, '\u{AD}' | '\u{200D}' | '\u{2060}' | '\u{FE00}'..='\u{FE0F}' | '\u{E0100}'..='\u{E01EF}')
}

/// Converts `text` to Unicode normalization form KC, and folds its case. In `turkish`, the lower case of I is ı.
pub(super) fn normalize(text: &str, turkish: bool) -> String {
    // Symbols become spaces first. Otherwise the expansion of one such as ™ would join the word before it.
    let kept = text.chars().filter(|&character| !is_ignorable(character));
    let spaced = kept.map(|character| if Class::of(character) == Class::Separator { ' ' } else { character });
    let mut folded = String::with_capacity(text.len());
    for character in spaced.nfkc() {
        match character {
            'I' if turkish => folded.push('ı'),
            'İ' => folded.push('i'),
            'ß' | 'ẞ' => folded.push_str("ss"),
            'ς' => folded.push('σ'),
            _ => folded.extend(character.to_lowercase()),
        }
    }
    folded
}
