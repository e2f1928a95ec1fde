//! Classifies and parses the text of one table cell: a number, a whole vector, or something else.

use crate::error::quoted;
use crate::formats::common::is_one_of;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum CellKind {
    Empty,
    /// A number made only of digits and an optional sign.
    Integer,
    /// Any other number.
    Decimal,
    /// A vector of this many values.
    List(usize),
    /// Looks like an attempt at a number or a vector, but does not parse: `NA`, `#DIV/0!`, `1,234.5`, `12%`, `0.5x`,
    /// `0.5-`, `[0.1, 0.`.
    Malformed,
    Text,
}

const MISSING: &[&str] = &["NA", "N/A", "<NA>", "null", "none", "?", "-", "#N/A"];
pub(super) const SPREADSHEET_ERRORS: &[&str] =
    &["#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!", "#SPILL!", "#CALC!", "#ERROR!"];

/// The error for a vector such as `[0.1 0.2 ... 0.9]`. It completes the sentence "row N ...".
pub(super) const TRUNCATED: &str = "has a vector that was truncated when printed (shortened with \"...\"), so its values \
    are lost; write the file again from lists (array.tolist()), or as Parquet or .npy";

impl CellKind {
    pub fn of(text: &str) -> Self {
        if text.is_empty() {
            return Self::Empty;
        }
        if number(text).is_some() {
            let is_integer = text.trim_start_matches(['-', '+', '\u{2212}']).bytes().all(|byte| byte.is_ascii_digit());
            return if is_integer { Self::Integer } else { Self::Decimal };
        }
        let count = elements(text).try_fold(0, |count, element| number(element).map(|_| count + 1));
        match count {
            Some(count) if count > 1 || (count == 1 && text.starts_with(['[', '{'])) => Self::List(count),
            _ if is_malformed(text) => Self::Malformed,
            _ => Self::Text,
        }
    }

    pub fn is_number(self) -> bool {
        matches!(self, Self::Integer | Self::Decimal)
    }

    /// How many numbers the cell holds.
    pub fn numbers(self) -> usize {
        if let Self::List(count) = self { count } else { self.is_number().into() }
    }
}

/// Whether text that failed to parse was probably meant to be a number, as opposed to a label.
fn is_malformed(text: &str) -> bool {
    let digits = text.bytes().filter(u8::is_ascii_digit).count();
    let letters = text.chars().filter(|c| c.is_alphabetic()).count();
    let starts_like_number = text.starts_with(|c: char| !c.is_alphabetic() && c != '_');
    // Dates, times and paths are labels, though made of digits.
    let inner_dash = text.as_bytes().windows(3).any(|three| three[0].is_ascii_digit() && three[1] == b'-');
    let is_date = text.split('.').count() == 3 && text.rsplit('.').next().is_some_and(|year| year.len() == 4);
    let has_word = !text.starts_with('[') && text.split(|c: char| !c.is_alphabetic()).any(|word| word.len() > 2);
    let is_label =
        inner_dash || is_date || has_word || text.contains([':', '/']) || (letters > 1 && !text.contains(['.', ',']));
    is_one_of(text, MISSING)
        || is_one_of(text, SPREADSHEET_ERRORS)
        || (starts_like_number && digits >= letters.max(1) && !is_label)
}

/// Parses a number that has a decimal point or a decimal comma, and an ASCII or Unicode minus sign.
pub(super) fn number(text: &str) -> Option<f32> {
    text.parse().ok().or_else(|| {
        // NumPy 2 prints the elements of a list as `np.float32(0.5)`.
        if let Some((_, inner)) = text.strip_prefix("np.").and_then(|call| call.strip_suffix(')')?.split_once('(')) {
            return inner.parse().ok();
        }
        // U+2212 is the Unicode minus. The length limit avoids copying a cell that holds a whole vector.
        let respelled = text.contains([',', '\u{2212}']) && !text.ends_with(',') && text.len() < 64;
        respelled.then(|| text.replace(',', ".").replace('\u{2212}', "-").parse().ok())?
    })
}

/// Whether a cell in a column of ids is a word, and so neither a number in any notation nor the mark of a missing one.
pub(super) fn is_word(text: &str) -> bool {
    let is_mark = text == "\\N" || is_one_of(text, MISSING) || is_one_of(text, SPREADSHEET_ERRORS);
    let digits = text.replace([',', '.', '\'', ' ', '\t', '\u{a0}', '\u{202f}'], "");
    !(is_mark || digits.is_empty() || number(&digits).is_some())
}

/// The closing bracket that matches the first character of `text`, if that is an opening bracket.
pub(super) fn closing_bracket(text: &str) -> Option<char> {
    match text.as_bytes().first()? {
        b'[' => Some(']'),
        b'{' => Some('}'),
        b'(' => Some(')'),
        _ => None,
    }
}

/// Splits a vector into the text of its values. Accepts what JSON, Python, NumPy, PyTorch and PostgreSQL print.
pub(super) fn elements(text: &str) -> impl Iterator<Item = &str> {
    let call = ["array([", "tensor(["].into_iter().find(|call| text.starts_with(call));
    let text = call.and_then(|call| text.get(call.len() - 1..=text.find(']')?)).unwrap_or(text);
    let inner = closing_bracket(text).and_then(|close| text[1..].strip_suffix(close)).unwrap_or(text);
    let separator = [';', ','].into_iter().find(|&separator| inner.contains(separator));
    let parts = inner.split(move |c: char| separator.map_or(c.is_ascii_whitespace(), |separator| c == separator));
    parts.map(str::trim).filter(move |part| separator.is_some() || !part.is_empty())
}

/// Whether text holds a vector that NumPy, PyTorch or pandas printed with `...` in place of most values.
pub(super) fn is_truncated(text: &str) -> bool {
    text.split('[').skip(1).any(|after| {
        let Some((before, _)) = after.split_once("...").or_else(|| after.split_once('\u{2026}')) else { return false };
        let mut values = before.split([',', ' ', '\n', '\r']).filter(|value| !value.is_empty());
        values.clone().next().is_some() && values.all(|value| number(value).is_some() || value == "-")
    })
}

/// Parses a vector that a JSON, Parquet or Arrow file stores as a string. An error completes the sentence "row N ...".
pub(crate) fn parse_vector(text: &str) -> Result<Vec<f32>, String> {
    let values: Option<Vec<f32>> = elements(text.trim()).map(number).collect();
    values.ok_or_else(|| match is_truncated(text) {
        true => TRUNCATED.to_owned(),
        false => format!("has {} where a list of numbers should be", quoted(text)),
    })
}

/// Whether the comma in a number such as `1,234` could be a thousands separator.
pub(super) fn may_group_thousands(text: &str) -> bool {
    text.trim_start_matches(['-', '+'])
        .split_once(',')
        .is_some_and(|(high, low)| (1..=3).contains(&high.len()) && !high.starts_with('0') && low.len() == 3)
}
