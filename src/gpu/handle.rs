//! The handle to one CUDA device: its context, workspaces and cached uploads, and the fallback to the CPU.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

use super::codes::SnapshotCodes;
use super::device::Device;
use super::device_cache::DeviceCache;
use super::driver::{self, Context, DeviceInfo};
use super::pq_filter::PqFilter;
use super::routing::{CentroidTable, Router};
use crate::error::{Error, Result};
use crate::monitor::{contain, locked};
use crate::store::{Model, Snapshot};

/// Set when a device fails or gives a wrong answer under `Auto`, which then uses the CPU. It holds for the whole
/// process, since all indexes share the device's primary context, and most CUDA errors leave that unusable.
static AUTO_DISABLED: AtomicBool = AtomicBool::new(false);

/// One CUDA device, as an index or a build uses it.
pub(crate) struct Gpu {
    device: Device,
    info: OnceLock<Result<DeviceInfo>>,
    /// Opened at first use, since that is slow and takes device memory.
    context: OnceLock<Result<Arc<Context>>>,
    /// Routing and the PQ filter each have a stream and a workspace, so that they can work on different batches at
    /// once.
    pub(super) router: Mutex<Option<Router>>,
    pub(super) pq_filter: Mutex<Option<PqFilter>>,
    pub(super) tables: DeviceCache<Model, CentroidTable>,
    pub(super) snapshot_codes: DeviceCache<Snapshot, SnapshotCodes>,
    warned_of_memory: AtomicBool,
}

impl Gpu {
    /// Returns `None` for `Cpu`, and for `Auto` if there is no CUDA driver. This creates no context.
    pub(crate) fn open(device: Device) -> Result<Option<Arc<Self>>> {
        if device == Device::Cpu || (device == Device::Auto && !driver::has_driver()) {
            return Ok(None);
        }
        let (info, context, router, pq_filter, tables, snapshot_codes, warned_of_memory) = Default::default();
        let gpu = Self { device, info, context, router, pq_filter, tables, snapshot_codes, warned_of_memory };
        if gpu.is_required() {
            gpu.info().map_err(|error| gpu.unusable(&error))?;
        }
        Ok(Some(Arc::new(gpu)))
    }

    /// Whether the user named the device, so that its failure is an error and even small batches go to it.
    pub(crate) fn is_required(&self) -> bool {
        self.device != Device::Auto
    }

    /// False once a failure has disabled the device under `Auto`.
    fn is_enabled(&self) -> bool {
        self.is_required() || !AUTO_DISABLED.load(Relaxed)
    }

    /// The device's name, unless it is missing or disabled. This creates no context.
    pub(crate) fn name(&self) -> Option<&str> {
        self.info().ok().filter(|_| self.is_enabled()).map(|info| &*info.name)
    }

    /// Loads the kernels on a device that the user named, so that a failure shows now and not at the first search.
    pub(crate) fn prepare(&self) -> Result<()> {
        if self.is_required() { self.context().map(drop).map_err(|error| self.unusable(&error)) } else { Ok(()) }
    }

    fn unusable(&self, cause: &Error) -> Error {
        Error::Device(format!("device {} cannot be used: {cause}", self.device))
    }

    fn info(&self) -> Result<&DeviceInfo> {
        let number = if let Device::Cuda(number) = self.device { number } else { 0 };
        // The bindings panic if the driver lacks a function.
        self.info.get_or_init(|| contain(|| DeviceInfo::find(number))).as_ref().map_err(Error::duplicate)
    }

    pub(super) fn context(&self) -> Result<&Arc<Context>> {
        self.context.get_or_init(|| contain(|| Context::open(self.info()?))).as_ref().map_err(Error::duplicate)
    }

    /// Runs `work` on the device; `stage` names it in messages. A failure of the device is an error if the user named
    /// the device. Otherwise this returns `None`, and the CPU does the work.
    pub(super) fn try_on_device<T>(
        &self,
        stage: &str,
        work: impl FnOnce(&Arc<Context>) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        if !self.is_enabled() {
            return Ok(None);
        }
        match contain(|| work(self.context()?)) {
            Err(Error::Device(cause) | Error::Internal(cause)) if self.is_required() => {
                Err(Error::Device(format!("{stage} on device {} failed: {cause}", self.device)))
            }
            Err(Error::Device(cause) | Error::Internal(cause)) => {
                self.fall_back(stage, &cause);
                Ok(None)
            }
            Err(error) => Err(error),
            // Discard the result if another thread has disabled the device meanwhile.
            Ok(done) => Ok(done.filter(|_| self.is_enabled()).inspect(|_| tracing::trace!("the GPU ran {stage}"))),
        }
    }

    /// Handles a failure under `Auto`, and warns once. Lack of memory affects only the work that does not fit. Any
    /// other failure disables the device and frees its memory.
    fn fall_back(&self, stage: &str, cause: &str) {
        if driver::is_out_of_memory(cause) {
            if !self.warned_of_memory.swap(true, Relaxed) {
                tracing::warn!("{stage} falls back from the GPU to the CPU: {cause}; work that fits stays on the GPU");
            }
            return;
        }
        if !AUTO_DISABLED.swap(true, Relaxed) {
            tracing::warn!("all work falls back from the GPU to the CPU, since {stage} failed: {cause}");
        }
        *locked(&self.router) = None;
        *locked(&self.pq_filter) = None;
        self.tables.clear();
        self.snapshot_codes.clear();
    }
}
