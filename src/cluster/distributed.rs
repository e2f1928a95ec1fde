//! The entry points of a distributed build, which give it access to S3. They serve the Python module, and are not part of
//! the crate's stable API.

use std::path::Path;
use std::sync::Arc;

use super::objects::Bucket;
use crate::build::BuildOptions;
use crate::build::distributed::{self, Location, Store};
pub use crate::build::distributed::{Executor, InputFile, ReadSettings};
use crate::error::Result;
use crate::monitor::{Interrupt, Monitor};

fn connect(url: &str, memory: u64, monitor: &Arc<Monitor>) -> Result<Box<dyn Store>> {
    Ok(Box::new(Bucket::open(url, memory, monitor)?))
}

/// Builds an index of `files` at `target`, which is a folder or a store's URL, and returns how many lists it has. The
/// `executor` must pass each task to [`run_task`]. Without one, the tasks run in this process.
pub fn build(
    target: &Path,
    files: &[InputFile],
    settings: &ReadSettings,
    options: &BuildOptions,
    executor: Option<Executor>,
) -> Result<usize> {
    distributed::build(Location::parse(target)?, (files, settings), options, executor, connect)
}

/// Runs one task of a build, and returns its result. It stops early if `interrupt` returns true.
pub fn run_task(task: &[u8], interrupt: fn() -> bool) -> Result<Vec<u8>> {
    distributed::run_task(task, connect, Some(&(Arc::new(interrupt) as Interrupt)))
}
