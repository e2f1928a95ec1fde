//! Connects to, lists and drops the indexes on a server.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use insitu::{Client, ConnectOptions};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::errors::{check_signals, without_gil};
use crate::index::{Index, set_if_some};
use crate::inputs::{parse_indexed, parse_spec};

/// The connection options, from the dict that `insitu.Server` prepares. `timeout` is in seconds.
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
        let options = set_if_some(
            set_if_some(options, self.api_key.as_deref(), ConnectOptions::key),
            self.ca,
            ConnectOptions::ca,
        );
        let options =
            set_if_some(options, self.identity, |options, (certificate, key)| options.identity(certificate, key));
        Ok(options.retry(self.retry).interrupt(check_signals))
    }
}

/// A new index's dimension, element type, metric and id type, and as JSON its indexed attributes and each field.
type Shape = (usize, String, String, String, String, BTreeMap<String, String>);

/// Connects to the index at `url`. Given a `shape`, it first creates the index.
#[pyfunction]
pub(crate) fn connect(py: Python, url: &str, connection: Connection, shape: Option<Shape>) -> PyResult<Index> {
    let options = connection.options()?;
    let client = without_gil(py, || match shape {
        Some((dim, dtype, metric, id_type, indexed, fields)) => {
            let mut options = options.id_type(id_type.parse()?).indexed(parse_indexed(&indexed)?);
            for (name, declaration) in &fields {
                options = options.field(name, parse_spec(name, declaration)?);
            }
            Client::create(url, dim, dtype.parse()?, metric.parse()?, &options)
        }
        None => Client::connect(url, &options),
    })?;
    Ok(Index::remote(&client))
}

#[pyfunction]
pub(crate) fn indexes(py: Python, url: &str, connection: Connection) -> PyResult<Vec<String>> {
    let options = connection.options()?;
    without_gil(py, || Client::list(url, &options))
}

#[pyfunction]
pub(crate) fn drop_index(py: Python, url: &str, connection: Connection) -> PyResult<()> {
    let options = connection.options()?;
    without_gil(py, || Client::drop_index(url, &options))
}
