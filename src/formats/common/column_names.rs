//! Decides from names which column holds the vectors and which holds the ids. A "column" may also be a JSON key, or an
//! array in a file of named arrays. Functions that pick a column return its index in the list of names.

use std::collections::BTreeMap;
use std::path::Path;

use super::message::{invalid, listed, reject};
use super::options::{ReadOptions, Role};
use super::warnings::warn;
use crate::error::{Result, printable, quoted};

const ID_NAMES: &[&str] = &["id", "ids", "_id"];
const VECTOR_NAMES: &[&str] = &["vector", "vectors", "embedding", "embeddings", "emb", "vec", "values", "features"];
/// Names of columns that describe a row, even when they hold numbers.
const LABEL_NAMES: &[&str] =
    &["label", "class", "target", "category", "index", "idx", "row", "name", "word", "token", "text", "title"];

/// Appended to the error for a bad id in a file of vectors.
pub(crate) const NO_IDS_HINT: &str = "; pass --id-column none to number the rows instead";

/// Whether `names` contains `name`, ignoring ASCII case.
pub(crate) fn is_one_of(name: &str, names: &[&str]) -> bool {
    names.iter().any(|known| known.eq_ignore_ascii_case(name))
}

pub(crate) fn is_id_name(name: &str) -> bool {
    is_one_of(name, ID_NAMES)
}

pub(crate) fn is_vector_name(name: &str) -> bool {
    is_one_of(name, VECTOR_NAMES)
}

pub(crate) fn is_id_or_key_name(name: &str) -> bool {
    is_id_name(name) || is_key_name(name)
}

/// Whether a column of this name is never a coordinate.
pub(crate) fn is_label_name(name: &str) -> bool {
    is_id_or_key_name(name) || is_one_of(name, LABEL_NAMES)
}

/// Splits off the trailing digits: `x12` gives `("x", "12")`.
fn split_number(name: &str) -> (&str, &str) {
    name.split_at(name.trim_end_matches(|c: char| c.is_ascii_digit()).len())
}

/// The largest group of at least two `columns` whose names differ only in a trailing number, such as `x0, x1, x2`.
/// Empty if there is none.
pub(crate) fn numbered_series(names: &[&str], columns: &[usize]) -> Vec<usize> {
    let mut by_stem: BTreeMap<&str, Vec<usize>> = BTreeMap::new();
    for &at in columns.iter().filter(|&&at| !split_number(names[at]).1.is_empty()) {
        by_stem.entry(split_number(names[at]).0).or_default().push(at);
    }
    by_stem.into_values().filter(|columns| columns.len() > 1).max_by_key(Vec::len).unwrap_or_default()
}

/// Sorts columns by the trailing number of their names, because tools that sort by name put `x10` before `x2`.
pub(crate) fn sort_series(names: &[&str], series: &mut [usize]) {
    series.sort_by_key(|&at| split_number(names[at]).1.parse::<u64>().ok());
}

/// Logs a warning that lists the columns taken as coordinates, for when the choice was a guess.
pub(crate) fn report_coordinates(path: &Path, names: &[&str], columns: &[usize]) {
    let taken = match columns {
        [first, .., last] if columns.len() > 8 => format!("from {} to {}", quoted(names[*first]), quoted(names[*last])),
        _ => listed(columns.iter().map(|&at| names[at])),
    };
    let (path, count) = (printable(path), columns.len());
    warn(format!(
        "{path}: the {count} columns {taken} are taken as the vector; choose others with --column FIRST:LAST"
    ));
}

/// Whether a name such as `doc_id` or `itemId` marks a key, which need not be unique to the row.
pub(crate) fn is_key_name(name: &str) -> bool {
    let lower = name.to_ascii_lowercase();
    let suffixed = ["_id", " id", "-id", ".id"].iter().any(|end| lower.ends_with(end));
    suffixed || name.ends_with("Id") || name.ends_with("ID") || is_one_of(name, &["key", "pk", "uid", "docid"])
}

/// Finds the column `wanted`, by exact match or else ignoring case. `option` is the command-line flag to name in the
/// error.
pub(crate) fn find_column(path: &Path, names: &[&str], wanted: &str, option: &str) -> Result<usize> {
    let exact = names.iter().position(|&name| name == wanted);
    let found = exact.or_else(|| names.iter().position(|name| name.eq_ignore_ascii_case(wanted)));
    let reason = || format!("{option} {} matches nothing; the choices are {}", quoted(wanted), listed(names.to_vec()));
    found.ok_or_else(|| invalid(path, reason()))
}

/// Resolves `--column NAME` or `--column FIRST:LAST` to an inclusive range. `position` may resolve a name as a column
/// number. Any other name is looked up in `names`.
pub(crate) fn column_range(
    path: &Path,
    names: &[&str],
    wanted: &str,
    position: impl Fn(&str) -> Option<usize>,
) -> Result<(usize, usize)> {
    let column = |name| position(name).map_or_else(|| find_column(path, names, name, "--column"), Ok);
    let (first, last) = wanted.split_once(':').filter(|_| !names.contains(&wanted)).unwrap_or((wanted, wanted));
    let (first, last) = (column(first)?, column(last)?);
    if first > last {
        reject!(path, "--column {} runs backwards; give it as FIRST:LAST", quoted(wanted));
    }
    Ok((first, last))
}

/// Picks the vector column among `candidates`, which all hold lists of numbers: the `wanted` one, or the only one, or
/// the only one with a conventional name such as `embedding`.
pub(crate) fn pick_vectors(path: &Path, candidates: &[&str], wanted: Option<&str>) -> Result<usize> {
    if let Some(wanted) = wanted {
        return find_column(path, candidates, wanted, "--column");
    }
    let usual: Vec<usize> = (0..candidates.len()).filter(|&at| is_vector_name(candidates[at])).collect();
    match (candidates, &usual[..]) {
        ([_], _) => Ok(0),
        (_, &[at]) => Ok(at),
        _ => reject!(path, "any of {} could hold the vectors; name one with --column", listed(candidates.to_vec())),
    }
}

/// Picks the id column of a file of vectors: the one that `--id-column` names, or else one named like `id`. Queries
/// have ids only in the first case.
pub(crate) fn pick_ids(path: &Path, names: &[&str], role: Role, options: &ReadOptions) -> Result<Option<usize>> {
    match options.id_column.as_deref() {
        Some("none") => return Ok(None),
        // A missing column is no error for queries: the option may be meant for the command's other file.
        Some(wanted) if role == Role::Queries => return Ok(find_column(path, names, wanted, "--id-column").ok()),
        Some(wanted) => return find_column(path, names, wanted, "--id-column").map(Some),
        None if role == Role::Queries => return Ok(None),
        None => {}
    }
    let found = default_id_column(names);
    if let (None, Some(name)) = (found, names.iter().find(|name| is_key_name(name))) {
        warn(format!("{}: {} is not taken as the ids unless --id-column names it", printable(path), quoted(name)));
    }
    Ok(found)
}

fn default_id_column(names: &[&str]) -> Option<usize> {
    ID_NAMES.iter().find_map(|usual| names.iter().position(|name| name.eq_ignore_ascii_case(usual)))
}

/// Whether `name` is one that pandas gives to a saved index (row label) column. The empty name is one.
pub(crate) fn is_index_name(name: &str) -> bool {
    name.is_empty() || name.starts_with("Unnamed: 0") || name.starts_with("__index_level_")
}

/// Picks the id column of a file of ids: the one named like `id`, or else the only column besides a pandas index.
pub(crate) fn pick_only_ids(path: &Path, names: &[&str]) -> Result<usize> {
    let named: Vec<usize> = (0..names.len()).filter(|&at| !is_index_name(names[at])).collect();
    match (default_id_column(names), &named[..]) {
        (Some(at), _) | (None, &[at]) => Ok(at),
        _ if names.len() == 1 => Ok(0),
        _ => {
            reject!(path, "cannot tell which of {} columns holds the ids; name it \"id\" or keep it alone", names.len())
        }
    }
}
