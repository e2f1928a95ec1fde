//! Decides whether a column holds integer ids or string ids, and then holds every row to that type. An error completes
//! the sentence "row N ...".

use std::path::{Path, PathBuf};

use super::id::parse_id;
use super::warnings::warn;
use crate::error::{printable, quoted};
use crate::record::{Id, IdType, Ids, check_string_id};

const STRINGS_HINT: &str = "; pass --id-type str to read every id as a string";

pub(crate) struct IdColumn {
    path: PathBuf,
    pub id_type: IdType,
    /// Whether the type was judged from the values, and not stated by the caller or the file.
    is_inferred: bool,
    has_warned_about_zeros: bool,
}

impl IdColumn {
    /// A column of the `stated` type. Without one, `holds_strings` decides.
    pub fn new(path: &Path, stated: Option<IdType>, holds_strings: impl FnOnce() -> bool) -> Self {
        let id_type = stated.unwrap_or_else(|| if holds_strings() { IdType::Str } else { IdType::Int });
        Self { path: path.to_owned(), id_type, is_inferred: stated.is_none(), has_warned_about_zeros: false }
    }

    /// Reads an id that the file stores as text.
    pub fn text(&mut self, text: &str) -> Result<Id, String> {
        if self.id_type == IdType::Str {
            return check_string_id(text).map(|()| text.into());
        }
        let hint = if self.is_inferred && !text.is_empty() { STRINGS_HINT } else { "" };
        let id = parse_id(text).map_err(|reason| reason + hint)?;
        if self.is_inferred && is_zero_padded(text) && !std::mem::replace(&mut self.has_warned_about_zeros, true) {
            warn(format!("{}: the id {} is read as the number {id}{hint}", printable(&self.path), quoted(text)));
        }
        Ok(Id::Int(id))
    }

    /// Reads an id that the file stores as a number, from its `digits`.
    pub fn number(&mut self, digits: &str) -> Result<Id, String> {
        match self.id_type {
            IdType::Int => self.text(digits),
            IdType::Str if self.is_inferred => {
                Err(format!("has the number {} for its id, but other ids are strings{STRINGS_HINT}", quoted(digits)))
            }
            IdType::Str if digits.parse::<i128>().is_ok() => self.text(digits),
            IdType::Str => parse_id(digits).map(|id| Id::Str(id.to_string())),
        }
    }
}

pub(crate) fn is_zero_padded(text: &str) -> bool {
    text.len() > 1 && text.starts_with('0') && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether ids that a file stores as strings must stay strings, which is so unless all of them spell integer ids.
pub(crate) fn any_is_no_integer(path: &Path, strings: impl Iterator<Item = String>) -> bool {
    let Some((row, id)) = strings.enumerate().find(|(_, id)| parse_id(id).is_err()) else { return false };
    if row > 0 {
        let (path, id) = (printable(path), quoted(&id));
        warn(format!("{path}: the ids are read as strings, since {id} in row {row} is no whole number"));
    }
    true
}

/// Collects `ids`, of which integers become their digits if `id_type` is `Str`. Arrays of integers are read as they are
/// stored, and converted only here.
pub(crate) fn collect_ids(id_type: IdType, ids: Vec<Id>) -> Ids<'static> {
    let convert = |id| match id {
        Id::Int(number) if id_type == IdType::Str => Id::Str(number.to_string()),
        id => id,
    };
    Ids::collect(id_type, ids.into_iter().map(convert))
}
