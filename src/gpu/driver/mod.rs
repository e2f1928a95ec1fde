//! Safe wrappers for a CUDA device, its memory and its streams, over cudarc's driver bindings. The driver is loaded at
//! run time.
//!
//! Kernels take device addresses as plain integers. A wrong one can corrupt results or the context, but not host
//! memory.
#![allow(unsafe_code)]

mod context;
mod stream;

pub(super) use self::context::{Buffer, Context, DeviceInfo, has_driver, is_out_of_memory};
pub(super) use self::stream::Stream;
