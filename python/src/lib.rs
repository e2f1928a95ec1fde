//! The extension module `insitu._insitu`. It is private: the Python code in `python/insitu` converts arguments for it,
//! and is the public API.

mod arrays;
mod cancellation;
mod connect;
mod distributed;
mod errors;
mod folder;
mod index;
mod inputs;
mod logging;
mod outputs;

use std::ffi::OsString;

use pyo3::prelude::*;

/// Runs the `insitu` command without the GIL, and returns its exit code.
#[pyfunction]
fn main(py: Python, arguments: Vec<OsString>) -> u8 {
    py.detach(|| insitu::cli::main(arguments))
}

#[pymodule]
fn _insitu(module: &Bound<PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add("DamagedIndexError", module.py().get_type::<errors::DamagedIndexError>())?;
    module.add("OutcomeUnknownError", module.py().get_type::<errors::OutcomeUnknownError>())?;
    module.add_class::<cancellation::Cancellation>()?;
    module.add_class::<index::Index>()?;
    module.add_function(wrap_pyfunction!(folder::build, module)?)?;
    module.add_function(wrap_pyfunction!(folder::create, module)?)?;
    module.add_function(wrap_pyfunction!(folder::open, module)?)?;
    module.add_function(wrap_pyfunction!(distributed::build_from_files, module)?)?;
    module.add_function(wrap_pyfunction!(distributed::run_task, module)?)?;
    module.add_function(wrap_pyfunction!(connect::connect, module)?)?;
    module.add_function(wrap_pyfunction!(connect::indexes, module)?)?;
    module.add_function(wrap_pyfunction!(connect::drop_index, module)?)?;
    module.add_function(wrap_pyfunction!(main, module)?)
}
