//! Runs a distributed build's driver and its tasks. `python/insitu/_executor.py` carries the tasks between them.

use std::path::PathBuf;
use std::sync::OnceLock;

use insitu::Error;
use insitu::distributed::{self, Executor, InputFile, ReadSettings};
use pyo3::prelude::*;

use crate::errors::{check_signals, to_exception, without_gil};
use crate::folder::Settings;
use crate::logging::forward_file_warnings;

/// Builds an index at `target`, a folder or a store's URL, and returns how many lists it has. Each of `files` is a file
/// of vectors, with its files of ids and attributes. `run_stage` takes a stage's name and tasks, and gives their results.
#[pyfunction]
pub(crate) fn build_from_files(
    target: PathBuf,
    files: Vec<(PathBuf, Option<PathBuf>, Option<PathBuf>)>,
    other_columns: bool,
    settings: &Bound<PyAny>,
    run_stage: Option<Py<PyAny>>,
) -> PyResult<usize> {
    forward_file_warnings();
    let options = settings.extract::<Settings>()?.options().map_err(to_exception)?;
    let read_settings = ReadSettings {
        column: settings.get_item("column")?.extract()?,
        id_column: settings.get_item("id_column")?.extract()?,
        rows: settings.get_item("rows")?.extract()?,
        other_columns,
    };
    let files: Vec<_> =
        files.into_iter().map(|(vectors, ids, attributes)| InputFile { vectors, ids, attributes }).collect();
    // An exception from `run_stage` stops the build as an interrupt does, and is raised once that has cleaned up.
    let raised = OnceLock::new();
    let executor = run_stage.as_ref().map(|run_stage| {
        |stage: &'static str, tasks: Vec<Vec<u8>>| {
            Python::attach(|py| run_stage.call1(py, (stage, tasks))?.extract::<Vec<Vec<u8>>>(py)).map_err(|error| {
                let _ = raised.set(error);
                Error::Interrupted
            })
        }
    });
    let built = without_gil(settings.py(), || {
        let executor = executor.as_ref().map(|executor| executor as Executor);
        distributed::build(&target, &files, &read_settings, &options, executor)
    });
    raised.into_inner().map_or(built, Err)
}

#[pyfunction]
pub(crate) fn run_task(py: Python, task: &[u8]) -> PyResult<Vec<u8>> {
    forward_file_warnings();
    without_gil(py, || distributed::run_task(task, check_signals))
}
