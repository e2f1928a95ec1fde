//! An incremental CSV field parser. It trims the spaces around a field, and keeps those inside quotes.

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

pub(super) struct Field {
    pub bytes: Vec<u8>,
    pub ends_record: bool,
}

pub(super) struct FieldParser {
    csv: Reader,
    /// The bytes of the current field so far.
    bytes: Vec<u8>,
    /// Whether the current field is quoted. `None` until its first byte other than a space.
    quoted: Option<bool>,
}

impl FieldParser {
    pub fn new(delimiter: u8) -> Self {
        Self { csv: ReaderBuilder::new().delimiter(delimiter).build(), bytes: Vec::new(), quoted: None }
    }

    /// The size of the field that has not ended yet.
    pub fn pending_bytes(&self) -> usize {
        self.bytes.len()
    }

    /// Continues parsing with `input`, which must not be empty. Returns the number of bytes consumed, and the field if
    /// it is complete.
    pub fn read(&mut self, input: &[u8]) -> (usize, Option<Field>) {
        let mut padding = 0;
        if self.quoted.is_none() {
            match input.iter().position(|&byte| byte != b' ') {
                None => return (input.len(), None),
                // The parser must see these spaces, or it would take their line for an empty one.
                Some(at) if b"\r\n".contains(&input[at]) => {}
                Some(at) => (padding, self.quoted) = (at, Some(input[at] == b'"')),
            }
        }
        let mut buffer = [0; 512];
        let (result, read, written) = self.csv.read_field(&input[padding..], &mut buffer);
        self.bytes.extend(&buffer[..written]);
        let ReadFieldResult::Field { record_end } = result else { return (padding + read, None) };
        let mut bytes = std::mem::take(&mut self.bytes);
        if self.quoted.take() == Some(true) {
            // The parser keeps spaces between the closing quote and the delimiter, so remove them.
            let spaces = input[..padding + read].iter().rev().skip(1).take_while(|&&byte| byte == b' ').count();
            bytes.truncate(bytes.len().saturating_sub(spaces));
        } else {
            bytes = bytes.trim_ascii().to_vec();
        }
        (padding + read, Some(Field { bytes, ends_record: record_end }))
    }
}
