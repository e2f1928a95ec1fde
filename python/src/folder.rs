//! Builds, creates and opens indexes in local folders.

use std::collections::BTreeMap;
use std::path::PathBuf;

use insitu::{BuildOptions, OpenOptions, Source};
use pyo3::prelude::*;

use crate::arrays::with_vectors;
use crate::errors::{check_signals, to_exception, without_gil};
use crate::index::{Index, set_if_some};
use crate::inputs::{Column, IdList, field_columns, parse_indexed, parse_rows, parse_spec};
use crate::logging::forward_file_warnings;

/// The keyword arguments of `insitu.build` and `insitu.create`, from a dict. `None` leaves the engine's default.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub(crate) struct Settings {
    metric: Option<String>,
    codes: String,
    lists: Option<usize>,
    threads: Option<usize>,
    code_bytes: Option<usize>,
    lists_per_vector: Option<usize>,
    effort: String,
    device: String,
    memory: Option<u64>,
    seed: u64,
    overwrite: bool,
    column: Option<String>,
    id_column: Option<String>,
    rows: Option<u64>,
    id_type: Option<String>,
    /// Which attributes are indexed, as JSON.
    indexed: Option<String>,
    /// Each field's declaration, as JSON.
    fields: Option<BTreeMap<String, String>>,
}

impl Settings {
    pub(crate) fn options(&self) -> insitu::Result<BuildOptions> {
        let options = BuildOptions::default()
            .codes(self.codes.parse()?)
            .effort(self.effort.parse()?)
            .device(self.device.parse()?);
        let options = set_if_some(options, self.metric.as_deref().map(str::parse).transpose()?, BuildOptions::metric);
        let options = set_if_some(options, self.lists, BuildOptions::lists);
        let options = set_if_some(options, self.threads, BuildOptions::threads);
        let options = set_if_some(options, self.code_bytes, BuildOptions::code_bytes);
        let options = set_if_some(options, self.lists_per_vector, BuildOptions::lists_per_vector);
        let options = set_if_some(options, self.memory, BuildOptions::memory);
        let options =
            set_if_some(options, self.indexed.as_deref().map(parse_indexed).transpose()?, BuildOptions::indexed);
        let mut options =
            set_if_some(options, self.id_type.as_deref().map(str::parse).transpose()?, BuildOptions::id_type);
        for (name, declaration) in self.fields.iter().flatten() {
            options = options.field(name, parse_spec(name, declaration)?);
        }
        Ok(options.seed(self.seed).overwrite(self.overwrite).interrupt(check_signals))
    }
}

/// Where a build's ids come from.
#[derive(FromPyObject)]
pub(crate) enum IdSource<'py> {
    Memory(IdList<'py>),
    File(PathBuf),
}

/// Where a build's attributes come from.
#[derive(FromPyObject)]
pub(crate) enum AttributeSource {
    /// Whether to take the other columns of the vectors' file. With false, the index has no attributes.
    OtherColumns(bool),
    File(PathBuf),
    /// A JSON object for each row.
    Json(Vec<String>),
}

/// Builds an index at `path`. `vectors` is a NumPy matrix, or the path of a file.
#[pyfunction]
pub(crate) fn build(
    py: Python,
    path: PathBuf,
    vectors: &Bound<PyAny>,
    ids: Option<IdSource>,
    attributes: AttributeSource,
    fields: BTreeMap<String, Column>,
    settings: Settings,
) -> PyResult<Index> {
    forward_file_warnings();
    let options = settings.options().map_err(to_exception)?;
    let rows =
        if let AttributeSource::Json(rows) = &attributes { without_gil(py, || parse_rows(rows))? } else { Vec::new() };
    let build = |source: Source| {
        let source = match &attributes {
            AttributeSource::OtherColumns(true) => source,
            AttributeSource::OtherColumns(false) => source.without_attributes(),
            AttributeSource::File(file) => source.attributes_file(file),
            AttributeSource::Json(_) => source.attributes(&rows),
        };
        let source = match &ids {
            Some(IdSource::Memory(IdList::Int(ids))) => source.ids(ids.as_slice()?),
            Some(IdSource::Memory(IdList::Str(ids))) => source.string_ids(ids),
            Some(IdSource::File(file)) => source.ids_file(file),
            None => source,
        };
        let source =
            field_columns(&fields)?.into_iter().fold(source, |source, (name, column)| source.field(name, column));
        let source = set_if_some(source, settings.column.as_ref(), Source::column);
        let source = set_if_some(source, settings.id_column.as_ref(), Source::id_column);
        let source = set_if_some(source, settings.rows, Source::rows);
        without_gil(py, || insitu::Index::build(&path, source, &options)).map(Index::new)
    };
    match vectors.extract::<PathBuf>() {
        Ok(file) => build(Source::file(file)),
        Err(_) => with_vectors(vectors, |vectors| build(vectors.into())),
    }
}

#[pyfunction]
pub(crate) fn create(py: Python, path: PathBuf, dim: usize, dtype: &str, settings: Settings) -> PyResult<Index> {
    without_gil(py, || insitu::Index::create(path, dim, dtype.parse()?, &settings.options()?)).map(Index::new)
}

#[pyfunction]
pub(crate) fn open(
    py: Python,
    path: PathBuf,
    threads: Option<usize>,
    read_only: bool,
    device: &str,
    audit: bool,
    cache: Option<u64>,
) -> PyResult<Index> {
    let options = set_if_some(
        OpenOptions::default().read_only(read_only).audit(audit).device(device.parse().map_err(to_exception)?),
        threads,
        OpenOptions::threads,
    )
    .interrupt(check_signals);
    without_gil(py, || insitu::Index::open_with(path, &set_if_some(options, cache, OpenOptions::cache))).map(Index::new)
}
