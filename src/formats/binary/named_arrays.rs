//! Chooses the array of vectors and the array of ids in a file of named arrays (HDF5, `.npz` or safetensors).

use std::path::Path;

use super::matrix::Matrix;
use crate::error::{Error, Result, printable, quoted, with_commas};
use crate::formats::common::{
    Batch, IdSource, NO_IDS_HINT, ReadOptions, Role, Shape, VectorSource, find_column, is_id_name, listed, pick_ids,
    pick_only_ids, pick_vectors, reject, warn,
};
use crate::record::IdType;

/// The names that ann-benchmarks gives its arrays.
const BENCHMARK_NAMES: [&str; 4] = ["train", "test", "neighbors", "distances"];

pub(crate) trait ArrayFile {
    /// The names of the top-level arrays. Those inside HDF5 groups are not listed.
    fn names(&self) -> Vec<&str>;

    /// Whether an array has two axes.
    fn is_matrix(&self, name: &str) -> bool;

    /// Opens an array. If `limit` is given, only that many rows need to be present.
    fn matrix(&self, name: &str, limit: Option<u64>) -> Result<Matrix>;

    /// Opens an array of ids, and returns its number of rows too. `_id_type` matters only to a format that has strings.
    fn ids(&self, name: &str, limit: Option<u64>, _id_type: Option<IdType>) -> Result<(Box<dyn IdSource>, u64)> {
        let numbers = self.matrix(name, limit)?;
        let rows = numbers.rows;
        Ok((numbers.into_ids()?, rows))
    }
}

/// Splits a shape into the row count and, if it has two axes, the column count. Any other rank is an error.
pub(crate) fn rows_and_columns(path: &Path, name: &str, shape: &[u64]) -> Result<(u64, Option<usize>)> {
    match *shape {
        [rows] => Ok((rows, None)),
        [rows, columns] => Ok((rows, Some(columns as usize))),
        _ => reject!(path, "the array {} has {} axes; reshape it to (rows, dimension)", quoted(name), shape.len()),
    }
}

pub(crate) fn open_vectors(
    path: &Path,
    file: &dyn ArrayFile,
    role: Role,
    options: &ReadOptions,
) -> Result<Box<dyn VectorSource>> {
    let names = file.names();
    let name = match options.column.as_deref() {
        Some(wanted) if wanted.contains('/') => wanted,
        Some(wanted) => names[find_column(path, &names, wanted, "--column")?],
        None => default_vector_array(path, file, role)?,
    };
    let vectors = file.matrix(name, options.rows)?.flat_as_row();
    let id_name = pick_ids(path, &names, role, options)?.map(|at| names[at]);
    let is_unread = |other: &&str| *other != name && Some(*other) != id_name && !BENCHMARK_NAMES.contains(other);
    if options.attributes && names.iter().copied().any(|other| is_unread(&other)) {
        let unread = listed(names.iter().copied().filter(is_unread));
        warn(format!("{}: the arrays {unread} are not read; give attributes with --attributes", printable(path)));
    }
    let Some(id_name) = id_name else { return Ok(Box::new(vectors)) };
    let (ids, id_rows) = file.ids(id_name, options.rows, options.id_type).map_err(|error| match error {
        Error::Invalid(message) => Error::Invalid(format!("{message} (in {}){NO_IDS_HINT}", quoted(id_name))),
        other => other,
    })?;
    // With `--rows`, one array may be cut short beyond the rows that are read.
    let read = |rows: u64| rows.min(options.rows.unwrap_or(u64::MAX));
    if read(id_rows) != read(vectors.rows) {
        let (ids, rows) = (with_commas(id_rows), with_commas(vectors.rows));
        reject!(path, "{} has {ids} ids for {rows} vectors; pass --id-column none to ignore it", quoted(id_name));
    }
    Ok(Box::new(WithIds { vectors, ids }))
}

/// Picks the array of vectors when `--column` is not given: `train` for the vectors to index and `test` for queries, as
/// in ann-benchmarks, or else the one with a conventional name, or else the only one with two axes.
fn default_vector_array<'a>(path: &Path, file: &'a dyn ArrayFile, role: Role) -> Result<&'a str> {
    let names = file.names();
    let usual = if role == Role::Base { "train" } else { "test" };
    if names.contains(&usual) {
        return Ok(usual);
    } else if names.contains(&"indptr") && names.contains(&"indices") {
        reject!(path, "this is a sparse matrix; save matrix.toarray() with numpy.save");
    }
    let mut candidates = names.clone();
    candidates.retain(|name| !is_id_name(name) && !BENCHMARK_NAMES.contains(name));
    if candidates.is_empty() {
        reject!(path, "there is no dataset {usual:?}; name one with --column (found: {})", listed(names));
    }
    pick_vectors(path, &candidates, None).map(|at| candidates[at]).or_else(|ambiguous| {
        candidates.retain(|name| file.is_matrix(name));
        if let [only] = candidates[..] { Ok(only) } else { Err(ambiguous) }
    })
}

pub(crate) fn open_ids(path: &Path, file: &dyn ArrayFile, id_type: Option<IdType>) -> Result<Box<dyn IdSource>> {
    let names = file.names();
    Ok(file.ids(names[pick_only_ids(path, &names)?], None, id_type)?.0)
}

struct WithIds {
    vectors: Matrix,
    ids: Box<dyn IdSource>,
}

impl VectorSource for WithIds {
    fn shape(&self) -> Shape {
        Shape { id_type: Some(self.ids.id_type()), ..self.vectors.shape() }
    }

    fn read(&mut self, max: usize) -> Result<Batch> {
        Ok(Batch { ids: self.ids.read_ids(max)?, ..self.vectors.read(max)? })
    }
}
