//! Routing, pruning and a build's assignment on a CUDA device. `docs/gpu.md` describes the kernels.
//!
//! Each call here gives `None` for work that the CPU must do instead: because it is past a kernel's limits,
//! its data is still on its way to the device, or the device has failed and was not insisted on.

mod assign;
mod codes;
mod device;
mod driver;
mod overlay;
mod pruning;
mod routing;
mod shelf;
mod stages;

use std::collections::HashSet;
use std::sync::{Arc, Mutex, OnceLock};

use self::codes::Resident;
pub use self::device::Device;
use self::driver::Context;
use self::pruning::Pruner;
use self::routing::{Router, Table};
use self::shelf::Shelf;
use crate::error::{Error, Result};
use crate::monitor::locked;
use crate::store::{Model, Snapshot};

pub(crate) struct Gpu {
    device: Device,
    /// Opened when it is first needed, which takes a good part of a second.
    context: OnceLock<Result<Arc<Context>>>,
    /// Routing and pruning each have a stream and a workspace, so one batch can be routed while another is pruned.
    router: Mutex<Option<Router>>,
    pruner: Mutex<Option<Pruner>>,
    tables: Shelf<Model, Table>,
    residents: Shelf<Snapshot, Resident>,
    /// What has been said already.
    warnings: Mutex<HashSet<String>>,
}

impl Gpu {
    /// `None` for the CPU, or for `Auto` with no driver.
    pub(crate) fn open(device: Device) -> Result<Option<Arc<Self>>> {
        if device == Device::Cpu || (device == Device::Auto && !driver::has_driver()) {
            return Ok(None);
        }
        let (context, router, pruner, tables, residents, warnings) = Default::default();
        let gpu = Self { device, context, router, pruner, tables, residents, warnings };
        if gpu.is_required() {
            gpu.name().map_err(|error| Error::Device(format!("device {device} cannot be used: {error}")))?;
        }
        Ok(Some(Arc::new(gpu)))
    }

    /// Whether the user named the device, so that its failure is an error and even small batches go to it.
    pub(crate) fn is_required(&self) -> bool {
        self.device != Device::Auto
    }

    fn opened(&self) -> Result<&Arc<Context>> {
        let number = if let Device::Cuda(number) = self.device { number } else { 0 };
        self.context.get_or_init(|| Context::open(number)).as_ref().map_err(Error::duplicate)
    }

    pub(crate) fn name(&self) -> Result<&str> {
        self.opened().map(|context| &*context.name)
    }

    fn context(&self) -> Option<&Arc<Context>> {
        self.attempt("all work", || self.opened()).ok().flatten()
    }

    /// What `work` gives. If the device fails it, that is an error or else a warning, once.
    fn attempt<T>(&self, doing: &str, work: impl FnOnce() -> Result<T>) -> Result<Option<T>> {
        match work() {
            Err(Error::Device(cause)) if self.is_required() => {
                Err(Error::Device(format!("{doing} on device {} failed: {cause}", self.device)))
            }
            Err(Error::Device(cause)) => {
                let warning = format!("{doing} falls back from the GPU to the CPU: {cause}");
                locked(&self.warnings).replace(warning.clone()).is_none().then(|| tracing::warn!("{warning}"));
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }
}
