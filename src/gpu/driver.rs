//! A device, its memory and its streams, over cudarc's bindings of the driver. The driver is found at run time.
//!
//! Kernels get device addresses as plain numbers. A wrong one can spoil results or the context, but no host memory.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_void};
use std::ptr::null_mut;
use std::sync::{Arc, LazyLock};

use bytemuck::Pod;
use cudarc::driver::sys::{self, CUdevice_attribute as Attribute, CUresult};

use crate::error::{Error, Result};

/// Pinned bytes of a stream. No download is larger.
pub(super) const STAGING: usize = 16 << 20;

/// Each file of PTX, the compute capability that it needs, and its kernels.
const MODULES: [(&str, i32, &[&str]); 4] = [
    (include_str!("../../kernels/route.ptx"), 75, &["score_plain", "select_lists", "rescore_lists"]),
    (include_str!("../../kernels/assign.ptx"), 75, &["walk_graph"]),
    (
        include_str!("../../kernels/prune.ptx"),
        75,
        &[
            "count_chunks",
            "place_queries",
            "describe_chunks",
            "fill_tables",
            "scan_groups",
            "merge_groups",
            "apply_patches",
        ],
    ),
    (include_str!("../../kernels/tensor.ptx"), 80, &["score_tensor"]),
];

/// Makes a call of the driver, and names what it was `doing` if that fails.
macro_rules! call {
    ($doing:expr, $function:ident($($argument:expr),*)) => {
        // SAFETY: the driver is present, and every caller here passes handles that it owns, and pointers to
        // memory that outlives the call or, for a transfer, the stream's next sync.
        checked(unsafe { sys::$function($($argument),*) }, $doing)
    };
}

fn checked(result: CUresult, doing: &str) -> Result<()> {
    if result == CUresult::CUDA_SUCCESS {
        return Ok(());
    }
    let mut text = std::ptr::null();
    // SAFETY: the driver gives a static string, or leaves the pointer null.
    let cause = unsafe {
        sys::cuGetErrorString(result, &mut text);
        (!text.is_null()).then(|| CStr::from_ptr(text).to_string_lossy().into_owned())
    };
    Err(Error::Device(format!("{doing} failed: {}", cause.unwrap_or_else(|| format!("error {}", result as u32)))))
}

pub(super) fn has_driver() -> bool {
    // SAFETY: this loads the system's CUDA driver, as any user of CUDA does.
    static PRESENT: LazyLock<bool> = LazyLock::new(|| unsafe { sys::is_culib_present() });
    *PRESENT
}

/// A device's primary context, with the kernels loaded. Handles are kept as numbers, which any thread may use.
pub(super) struct Context {
    pub(super) name: String,
    device: sys::CUdevice,
    context: usize,
    modules: Vec<usize>,
    /// Each kernel's name, handle and number of threads.
    kernels: Vec<(&'static str, usize, u32)>,
}

impl Context {
    pub(super) fn open(number: u16) -> Result<Arc<Self>> {
        if !has_driver() {
            return Err(Error::Device("there is no CUDA driver".into()));
        }
        let (mut device, mut name, mut major, mut minor, mut context) = (0, [0u8; 256], 0, 0, null_mut());
        call!("starting CUDA", cuInit(0))?;
        call!(&format!("finding device {number}"), cuDeviceGet(&mut device, number.into()))?;
        call!("naming the device", cuDeviceGetName(name.as_mut_ptr().cast(), 255, device))?;
        for (value, which) in [
            (&mut major, Attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR),
            (&mut minor, Attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR),
        ] {
            call!("asking for the compute capability", cuDeviceGetAttribute(value, which, device))?;
        }
        let name =
            format!("cuda:{number}, {}", CStr::from_bytes_until_nul(&name).unwrap_or_default().to_string_lossy());
        if major * 10 + minor < MODULES[0].1 {
            return Err(Error::Device(format!(
                "{name} has compute capability {major}.{minor}, and the kernels need 7.5"
            )));
        }
        call!("making a context", cuDevicePrimaryCtxRetain(&mut context, device))?;
        let mut opened = Self { name, device, context: context as usize, modules: Vec::new(), kernels: Vec::new() };
        opened.bind()?;
        for (ptx, _, names) in MODULES.into_iter().filter(|module| module.1 <= major * 10 + minor) {
            let (ptx, mut module) = (CString::new(ptx).expect("PTX is text"), null_mut());
            call!(
                "loading the kernels, which needs driver 530 or later,",
                cuModuleLoadData(&mut module, ptx.as_ptr().cast())
            )?;
            opened.modules.push(module as usize);
            for name in names {
                let (text, mut function, mut threads) = (CString::new(*name).expect("a name is text"), null_mut(), 0);
                call!("finding a kernel", cuModuleGetFunction(&mut function, module, text.as_ptr()))?;
                let most = sys::CUfunction_attribute::CU_FUNC_ATTRIBUTE_MAX_THREADS_PER_BLOCK;
                call!("asking after a kernel", cuFuncGetAttribute(&mut threads, most, function))?;
                opened.kernels.push((name, function as usize, threads as u32));
            }
        }
        Ok(Arc::new(opened))
    }

    fn bind(&self) -> Result<()> {
        call!("entering the context", cuCtxSetCurrent(self.context as _))
    }

    pub(super) fn has_tensor_cores(&self) -> bool {
        self.modules.len() == MODULES.len()
    }

    pub(super) fn allocate(self: &Arc<Self>, bytes: usize) -> Result<Buffer> {
        let mut address = 0;
        self.bind()?;
        call!(&format!("allocating {} MiB", bytes.div_ceil(1 << 20)), cuMemAlloc_v2(&mut address, bytes.max(1)))?;
        Ok(Buffer { context: self.clone(), address })
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        let _ = self.bind();
        self.modules.iter().for_each(|&module| drop(call!("unloading", cuModuleUnload(module as _))));
        let _ = call!("releasing", cuDevicePrimaryCtxRelease_v2(self.device));
    }
}

/// Device memory.
pub(super) struct Buffer {
    context: Arc<Context>,
    pub(super) address: u64,
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let _ = self.context.bind().and_then(|()| call!("freeing", cuMemFree_v2(self.address)));
    }
}

/// An ordered queue of work, and the pinned memory that all its transfers go through.
pub(super) struct Stream {
    pub(super) context: Arc<Context>,
    stream: usize,
    staging: usize,
    /// Bytes of staging that transfers may still be reading.
    taken: usize,
}

impl Stream {
    pub(super) fn new(context: &Arc<Context>) -> Result<Self> {
        let (mut stream, mut staging) = (null_mut(), null_mut());
        context.bind()?;
        // It does not wait for the default stream, which other libraries in the process may be using.
        call!("making a stream", cuStreamCreate(&mut stream, sys::CUstream_flags::CU_STREAM_NON_BLOCKING as u32))?;
        let mut made = Self { context: context.clone(), stream: stream as usize, staging: 0, taken: 0 };
        call!("pinning memory", cuMemHostAlloc(&mut staging, STAGING, 0))?;
        made.staging = staging as usize;
        Ok(made)
    }

    pub(super) fn sync(&mut self) -> Result<()> {
        self.context.bind()?;
        call!("waiting for the device", cuStreamSynchronize(self.stream as _)).map(|()| self.taken = 0)
    }

    /// Room in staging that no transfer is using.
    fn stage(&mut self, bytes: usize) -> Result<*mut u8> {
        assert!(bytes <= STAGING);
        if self.taken + bytes > STAGING { self.sync() } else { self.context.bind() }?;
        let start = self.staging + self.taken;
        self.taken = (self.taken + bytes).next_multiple_of(16);
        Ok(start as *mut u8)
    }

    pub(super) fn upload<T: Pod>(&mut self, to: u64, values: &[T]) -> Result<()> {
        for (part, to) in bytemuck::cast_slice::<T, u8>(values).chunks(STAGING / 2).zip((to..).step_by(STAGING / 2)) {
            let room = self.stage(part.len())?;
            // SAFETY: `stage` gave this many bytes of the pinned allocation, which nothing else is using.
            unsafe { room.copy_from_nonoverlapping(part.as_ptr(), part.len()) };
            call!("uploading", cuMemcpyHtoDAsync_v2(to, room.cast(), part.len(), self.stream as _))?;
        }
        Ok(())
    }

    /// New device memory that holds `values` once the stream is synced.
    pub(super) fn put<T: Pod>(&mut self, values: &[T]) -> Result<Buffer> {
        let buffer = self.context.allocate(size_of_val(values))?;
        self.upload(buffer.address, values).and_then(|()| self.sync()).map(|()| buffer)
    }

    pub(super) fn zeros(&mut self, bytes: usize) -> Result<Buffer> {
        let buffer = self.context.allocate(bytes)?;
        call!("clearing memory", cuMemsetD8Async(buffer.address, 0, bytes, self.stream as _))?;
        self.sync().map(|()| buffer)
    }

    /// Waits for all that is queued, and gives `count` values from the device.
    pub(super) fn download<T: Pod>(&mut self, from: u64, count: usize) -> Result<&[T]> {
        let bytes = count * size_of::<T>();
        let room = self.stage(bytes)?;
        call!("downloading", cuMemcpyDtoHAsync_v2(room.cast(), from, bytes, self.stream as _))?;
        self.sync()?;
        // SAFETY: the transfer has filled these bytes, and the borrow of `self` keeps any other from starting.
        Ok(bytemuck::cast_slice(unsafe { std::slice::from_raw_parts(room, bytes) }))
    }

    /// Queues a kernel over a grid of blocks, each with `shared` bytes beyond its own.
    pub(super) fn launch(&mut self, kernel: &str, grid: [usize; 2], shared: usize, arguments: &[u64]) -> Result<()> {
        let &(_, function, threads) =
            self.context.kernels.iter().find(|known| known.0 == kernel).expect("the kernel is loaded");
        let size = size_of_val(arguments);
        // The driver's markers for a buffer of arguments, its size, and the end.
        let mut extra =
            [1, arguments.as_ptr() as usize, 2, &raw const size as usize, 0].map(|word| word as *mut c_void);
        let [x, y] = grid.map(|blocks| blocks as u32);
        if x == 0 || y == 0 {
            return Ok(());
        }
        self.context.bind()?;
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
        )
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        let _ = self.sync();
        let _ = call!("destroying a stream", cuStreamDestroy_v2(self.stream as _));
        if self.staging != 0 {
            let _ = call!("unpinning", cuMemFreeHost(self.staging as _));
        }
    }
}
