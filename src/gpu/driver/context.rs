//! Finds a device, opens its context with the kernels loaded, and allocates its memory.

use std::ffi::{CStr, CString};
use std::marker::PhantomData;
use std::ptr::null_mut;
use std::sync::{Arc, LazyLock};

use cudarc::driver::sys::{self, CUdevice_attribute as Attribute, CUresult};

use crate::error::{Error, Result};

/// The suffix by which [`is_out_of_memory`] recognizes an error message.
const OUT_OF_MEMORY: &str = "out of memory";

/// Each PTX file, the compute capability that it needs (times ten), and its kernels.
const MODULES: [(&str, i32, &[&str]); 4] = [
    (include_str!("../../../kernels/route.ptx"), 75, &["score_plain", "select_lists", "rescore_lists"]),
    (include_str!("../../../kernels/assign.ptx"), 75, &["walk_graph"]),
    (
        include_str!("../../../kernels/prune.ptx"),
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
    (include_str!("../../../kernels/tensor.ptx"), 80, &["score_tensor"]),
];

/// Calls a driver function. If it fails, the error says what it was `doing`.
macro_rules! call {
    ($doing:expr, $function:ident($($argument:expr),*)) => {
        // SAFETY: the driver is present, and every caller here passes handles that it owns, and pointers to
        // memory that outlives the call or, for a transfer, the stream's next sync.
        checked(unsafe { sys::$function($($argument),*) }, $doing)
    };
}
pub(super) use call;

/// Turns a driver status into a `Result`, whose error says what the call was `doing`.
pub(super) fn checked(result: CUresult, doing: &str) -> Result<()> {
    if result == CUresult::CUDA_SUCCESS {
        return Ok(());
    } else if result == CUresult::CUDA_ERROR_OUT_OF_MEMORY {
        return Err(Error::Device(format!("{doing} failed: {OUT_OF_MEMORY}")));
    }
    let mut text = std::ptr::null();
    // SAFETY: the driver gives a static string, or leaves the pointer null.
    let cause = unsafe {
        sys::cuGetErrorString(result, &mut text);
        (!text.is_null()).then(|| CStr::from_ptr(text).to_string_lossy().into_owned())
    };
    Err(Error::Device(format!("{doing} failed: {}", cause.unwrap_or_else(|| format!("error {}", result as u32)))))
}

/// Whether a failure with this `cause` only means that something did not fit, and leaves the device usable.
pub(in crate::gpu) fn is_out_of_memory(cause: &str) -> bool {
    cause.ends_with(OUT_OF_MEMORY)
}

pub(in crate::gpu) fn has_driver() -> bool {
    // SAFETY: this loads the system's CUDA driver, as any user of CUDA does.
    static PRESENT: LazyLock<bool> = LazyLock::new(|| unsafe { sys::is_culib_present() });
    *PRESENT
}

/// A device that can run the kernels. Finding it creates no context, which would take time and device memory.
pub(in crate::gpu) struct DeviceInfo {
    pub(in crate::gpu) name: String,
    handle: sys::CUdevice,
    /// The compute capability, times ten.
    capability: i32,
}

impl DeviceInfo {
    pub(in crate::gpu) fn find(number: u16) -> Result<Self> {
        if !has_driver() {
            return Err(Error::Device("there is no CUDA driver".into()));
        }
        let (mut device, mut name, mut major, mut minor) = (0, [0u8; 256], 0, 0);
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
        let capability = major * 10 + minor;
        if capability < MODULES[0].1 {
            return Err(Error::Device(format!(
                "{name} has compute capability {major}.{minor}, and the kernels need 7.5"
            )));
        }
        Ok(Self { name, handle: device, capability })
    }
}

/// A device's primary context, with the kernels loaded. Handles are stored as integers, so that it is `Send` and
/// `Sync`.
pub(in crate::gpu) struct Context {
    device: sys::CUdevice,
    context: usize,
    modules: Vec<usize>,
    /// Each kernel's name, handle and threads per block.
    pub(super) kernels: Vec<(&'static str, usize, u32)>,
}

/// While this lives, a context is current on this thread. Dropping it restores the one that was current before,
/// which may belong to another library in the process. The pointer type keeps it from moving to another thread.
pub(super) struct ContextGuard(PhantomData<*const ()>);

impl Drop for ContextGuard {
    fn drop(&mut self) {
        let _ = call!("leaving the context", cuCtxPopCurrent_v2(&mut null_mut()));
    }
}

impl Context {
    pub(in crate::gpu) fn open(device: &DeviceInfo) -> Result<Arc<Self>> {
        let mut context = null_mut();
        call!("making a context", cuDevicePrimaryCtxRetain(&mut context, device.handle))?;
        let mut opened =
            Self { device: device.handle, context: context as usize, modules: Vec::new(), kernels: Vec::new() };
        let _current = opened.enter()?;
        for (ptx, _, names) in MODULES.into_iter().filter(|module| module.1 <= device.capability) {
            let (ptx, mut module) = (CString::new(ptx).expect("PTX is text"), null_mut());
            call!(
                "loading the kernels, which needs driver 530 or later,",
                cuModuleLoadData(&mut module, ptx.as_ptr().cast())
            )?;
            opened.modules.push(module as usize);
            for name in names {
                let (text, mut function, mut threads) = (CString::new(*name).expect("a name is text"), null_mut(), 0);
                call!("finding a kernel", cuModuleGetFunction(&mut function, module, text.as_ptr()))?;
                let attribute = sys::CUfunction_attribute::CU_FUNC_ATTRIBUTE_MAX_THREADS_PER_BLOCK;
                call!("asking after a kernel", cuFuncGetAttribute(&mut threads, attribute, function))?;
                opened.kernels.push((name, function as usize, threads as u32));
            }
        }
        Ok(Arc::new(opened))
    }

    /// Makes this context current on the calling thread, until the guard is dropped.
    pub(super) fn enter(&self) -> Result<ContextGuard> {
        call!("entering the context", cuCtxPushCurrent_v2(self.context as _)).map(|()| ContextGuard(PhantomData))
    }

    pub(in crate::gpu) fn has_tensor_cores(&self) -> bool {
        // Only the last module, which uses TF32 tensor cores, needs more than the minimum capability.
        self.modules.len() == MODULES.len()
    }

    pub(in crate::gpu) fn allocate(self: &Arc<Self>, bytes: usize) -> Result<Buffer> {
        let mut address = 0;
        let _current = self.enter()?;
        call!(&format!("allocating {} MiB", bytes.div_ceil(1 << 20)), cuMemAlloc_v2(&mut address, bytes.max(1)))?;
        Ok(Buffer { context: self.clone(), address })
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        if let Ok(_current) = self.enter() {
            self.modules.iter().for_each(|&module| drop(call!("unloading", cuModuleUnload(module as _))));
        }
        let _ = call!("releasing", cuDevicePrimaryCtxRelease_v2(self.device));
    }
}

/// An allocation of device memory, freed on drop.
pub(in crate::gpu) struct Buffer {
    context: Arc<Context>,
    pub(in crate::gpu) address: u64,
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let _ = self.context.enter().and_then(|_current| call!("freeing", cuMemFree_v2(self.address)));
    }
}
