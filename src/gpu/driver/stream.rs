//! A CUDA stream: an ordered queue of transfers and kernel launches.

use std::ffi::c_void;
use std::ptr::null_mut;
use std::sync::Arc;

use bytemuck::Pod;
use cudarc::driver::sys;

use super::context::{Buffer, Context, call, checked};
use crate::error::Result;

/// The size of a stream's staging buffer, and so of the largest download.
const STAGING_BYTES: usize = 16 << 20;

/// A CUDA stream, and the staging buffer of pinned host memory that all its transfers go through.
pub(in crate::gpu) struct Stream {
    pub(in crate::gpu) context: Arc<Context>,
    /// The driver's handle.
    stream: usize,
    /// The host address of the staging buffer.
    staging: usize,
    /// Bytes at the start of the staging buffer that queued transfers may still be using.
    staging_used: usize,
}

impl Stream {
    pub(in crate::gpu) fn new(context: &Arc<Context>) -> Result<Self> {
        let (mut stream, mut staging) = (null_mut(), null_mut());
        let _current = context.enter()?;
        // It does not wait for the default stream, which other libraries in the process may be using.
        call!("making a stream", cuStreamCreate(&mut stream, sys::CUstream_flags::CU_STREAM_NON_BLOCKING as u32))?;
        let mut made = Self { context: context.clone(), stream: stream as usize, staging: 0, staging_used: 0 };
        call!("pinning memory", cuMemHostAlloc(&mut staging, STAGING_BYTES, 0))?;
        made.staging = staging as usize;
        Ok(made)
    }

    /// Waits for all queued work, which frees the whole staging buffer.
    pub(in crate::gpu) fn sync(&mut self) -> Result<()> {
        let _current = self.context.enter()?;
        call!("waiting for the device", cuStreamSynchronize(self.stream as _)).map(|()| self.staging_used = 0)
    }

    /// Reserves `bytes` of the staging buffer, after waiting for the queued work if it is full.
    fn reserve(&mut self, bytes: usize) -> Result<*mut u8> {
        assert!(bytes <= STAGING_BYTES);
        if self.staging_used + bytes > STAGING_BYTES {
            self.sync()?;
        }
        let start = self.staging + self.staging_used;
        self.staging_used = (self.staging_used + bytes).next_multiple_of(16);
        Ok(start as *mut u8)
    }

    /// Queues a copy of `values` to device address `to`.
    pub(in crate::gpu) fn upload<T: Pod>(&mut self, to: u64, values: &[T]) -> Result<()> {
        let _current = self.context.enter()?;
        for (part, to) in
            bytemuck::cast_slice::<T, u8>(values).chunks(STAGING_BYTES / 2).zip((to..).step_by(STAGING_BYTES / 2))
        {
            let pinned = self.reserve(part.len())?;
            // SAFETY: `reserve` gave this many bytes of the pinned allocation, which nothing else is using.
            unsafe { pinned.copy_from_nonoverlapping(part.as_ptr(), part.len()) };
            call!("uploading", cuMemcpyHtoDAsync_v2(to, pinned.cast(), part.len(), self.stream as _))?;
        }
        Ok(())
    }

    /// Allocates device memory, uploads `values` to it, and waits for the transfer.
    pub(in crate::gpu) fn upload_new<T: Pod>(&mut self, values: &[T]) -> Result<Buffer> {
        let buffer = self.context.allocate(size_of_val(values))?;
        self.upload(buffer.address, values).and_then(|()| self.sync()).map(|()| buffer)
    }

    pub(in crate::gpu) fn zeros(&mut self, bytes: usize) -> Result<Buffer> {
        let buffer = self.context.allocate(bytes)?;
        let _current = self.context.enter()?;
        call!("clearing memory", cuMemsetD8Async(buffer.address, 0, bytes, self.stream as _))?;
        self.sync().map(|()| buffer)
    }

    /// Copies `count` values from device address `from`, after all queued work. The result borrows the staging buffer.
    pub(in crate::gpu) fn download<T: Pod>(&mut self, from: u64, count: usize) -> Result<&[T]> {
        let bytes = count * size_of::<T>();
        let (pinned, _current) = (self.reserve(bytes)?, self.context.enter()?);
        call!("downloading", cuMemcpyDtoHAsync_v2(pinned.cast(), from, bytes, self.stream as _))?;
        self.sync()?;
        // SAFETY: the transfer has filled these bytes, and the borrow of `self` keeps any other from starting.
        Ok(bytemuck::cast_slice(unsafe { std::slice::from_raw_parts(pinned, bytes) }))
    }

    /// Queues a kernel on a `grid` of thread blocks, each with `shared` bytes of dynamic shared memory.
    pub(in crate::gpu) fn launch(
        &mut self,
        kernel: &str,
        grid: [usize; 2],
        shared: usize,
        arguments: &[u64],
    ) -> Result<()> {
        let &(_, function, threads) =
            self.context.kernels.iter().find(|known| known.0 == kernel).expect("the kernel is loaded");
        let size = size_of_val(arguments);
        // 1, 2 and 0 are CU_LAUNCH_PARAM_BUFFER_POINTER, CU_LAUNCH_PARAM_BUFFER_SIZE and CU_LAUNCH_PARAM_END.
        let mut extra =
            [1, arguments.as_ptr() as usize, 2, &raw const size as usize, 0].map(|word| word as *mut c_void);
        let [x, y] = grid.map(|blocks| blocks as u32);
        if x == 0 || y == 0 {
            return Ok(());
        }
        let _current = self.context.enter()?;
        call!(
            kernel,
            cuLaunchKernel(
                function as _,
                x,
                y,
                1,
                threads,
                1,
                1,
                shared as u32,
                self.stream as _,
                null_mut(),
                extra.as_mut_ptr()
            )
        )?;
        tracing::trace!("the GPU ran {kernel}");
        Ok(())
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        let Ok(_current) = self.context.enter() else { return };
        let _ = self.sync();
        let _ = call!("destroying a stream", cuStreamDestroy_v2(self.stream as _));
        if self.staging != 0 {
            let _ = call!("unpinning", cuMemFreeHost(self.staging as _));
        }
    }
}
