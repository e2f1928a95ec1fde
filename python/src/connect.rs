//! Indexes on a server.

use std::path::PathBuf;
use std::time::Duration;

use insitu::{Client, ConnectOptions};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::errors::{interrupted, released};
use crate::index::{Index, Target, given};

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub(crate) struct Connection {
    api_key: Option<String>,
    timeout: f64,
    retry: bool,
    ca: Option<PathBuf>,
    identity: Option<(PathBuf, PathBuf)>,
}

impl Connection {
    fn options(self) -> PyResult<ConnectOptions> {
        if self.timeout.is_nan() || self.timeout <= 0.0 {
            return Err(PyValueError::new_err(format!(
                "timeout is {}; it must be a number of seconds above 0",
                self.timeout
            )));
        }
        let options =
            ConnectOptions::default().timeout(Duration::try_from_secs_f64(self.timeout).unwrap_or(Duration::MAX));
        let options = given(given(options, self.api_key.as_deref(), ConnectOptions::key), self.ca, ConnectOptions::ca);
        let options = given(options, self.identity, |options, (certificate, key)| options.identity(certificate, key));
        Ok(options.retry(self.retry).interrupt(interrupted))
    }
}

/// With a `shape`, which is a dimension, an element type and a metric, it first makes the index.
#[pyfunction]
pub(crate) fn connect(
    py: Python,
    url: &str,
    connection: Connection,
    shape: Option<(usize, String, String)>,
) -> PyResult<Index> {
    let options = connection.options()?;
    let client = released(py, || match shape {
        Some((dim, dtype, metric)) => Client::create(url, dim, dtype.parse()?, metric.parse()?, &options),
        None => Client::connect(url, &options),
    })?;
    Ok(Index::of(Target::Served(client)))
}

#[pyfunction]
pub(crate) fn indexes(py: Python, url: &str, connection: Connection) -> PyResult<Vec<String>> {
    let options = connection.options()?;
    released(py, || Client::list(url, &options))
}

#[pyfunction]
pub(crate) fn drop_index(py: Python, url: &str, connection: Connection) -> PyResult<()> {
    let options = connection.options()?;
    released(py, || Client::drop_index(url, &options))
}
