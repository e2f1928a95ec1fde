//! Detects and decodes the encoding of 8-bit text: UTF-8, or else Windows-1252, which Excel uses for CSV in Western
//! locales.

use std::path::Path;

use encoding_rs::WINDOWS_1252;

use crate::error::printable;
use crate::formats::common::warn;

/// Describes, in messages, a value with bytes that could not be decoded.
pub(super) const NOT_UTF8: &str = "text that is not UTF-8 (save the file as UTF-8)";

/// The most consecutive bytes above 127 to expect in Western text. Cyrillic, Greek and East Asian code pages have
/// longer runs.
const MAX_HIGH_RUN: usize = 3;

/// What is known of a file's encoding from its text so far.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Charset {
    #[default]
    Ascii,
    Utf8,
    Windows1252,
    /// Damaged UTF-8, or another code page. Bytes that are not UTF-8 have become U+FFFD.
    Unknown,
}

impl Charset {
    /// Decodes a line, a cell or a JSON row, and updates the detected encoding. If `path` is given, the switch to
    /// Windows-1252 logs a warning.
    pub fn decode(&mut self, bytes: Vec<u8>, path: Option<&Path>) -> String {
        let bytes = match String::from_utf8(bytes) {
            Ok(text) if *self == Self::Ascii && !text.is_ascii() => {
                *self = Self::Utf8;
                return text;
            }
            Ok(text) => return text,
            Err(error) => error.into_bytes(),
        };
        if !(*self == Self::Windows1252 || (*self == Self::Ascii && looks_western(&bytes))) {
            *self = Self::Unknown;
            return String::from_utf8_lossy(&bytes).into_owned();
        }
        if let (Self::Ascii, Some(path)) = (std::mem::replace(self, Self::Windows1252), path) {
            let path = printable(path);
            warn(format!(
                "{path}: the text is not UTF-8, and is read as Windows-1252; if it is not that, save it as UTF-8"
            ));
        }
        WINDOWS_1252.decode_without_bom_handling(&bytes).0.into_owned()
    }
}

/// Whether bytes that are not valid UTF-8 are plausible as Windows-1252.
fn looks_western(bytes: &[u8]) -> bool {
    let is_unassigned = |byte: &u8| [0x81, 0x8d, 0x8f, 0x90, 0x9d].contains(byte);
    let high: usize = bytes.iter().filter(|byte| !byte.is_ascii()).count();
    let invalid: usize = bytes.utf8_chunks().map(|chunk| chunk.invalid().len()).sum();
    // In damaged UTF-8, most of the bytes above 127 are still valid.
    2 * invalid > high
        && !bytes.iter().any(is_unassigned)
        && bytes.split(u8::is_ascii).all(|run| run.len() <= MAX_HIGH_RUN)
}
