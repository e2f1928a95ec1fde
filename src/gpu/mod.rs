//! Runs three steps on a CUDA device: routing (choosing a query's IVF lists), the PQ filter (scanning their codes for
//! candidates), and a build's assignment of vectors to lists. `docs/gpu.md` describes the kernels.
//!
//! Each call returns `None` if the CPU must do the work instead: the work exceeds a kernel's limits, its data is still
//! being uploaded, or the device has failed under `Device::Auto`.

mod assign;
mod check;
mod codes;
mod device;
mod device_cache;
mod device_run;
mod driver;
mod handle;
mod overlay;
mod pq_filter;
mod routing;
mod spot_checks;
mod stages;

pub use self::device::Device;
pub(crate) use self::handle::Gpu;
