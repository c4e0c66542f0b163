//! The driver library: finding it, its errors in users' words, and its handles as values that free themselves.

use std::collections::BTreeMap;
use std::ffi::{CStr, c_void};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use cudarc::driver::sys::{self, CUdevice_attribute as Attribute, CUresult};

use crate::advice;
use crate::runtime::{Bytes, OutOfMemory};

/// CUDA 12.0, whose PTX version the kernels claim.
const OLDEST_DRIVER: i32 = 12000;
const UPDATE: &[&str] = &["update the NVIDIA driver to release 525 or later", "use <device=wgpu>"];

/// Calls the driver. Each use states why its arguments are valid.
macro_rules! call {
    ($function:ident($($argument:expr),*)) => {
        $crate::backend::cuda::driver::check(stringify!($function), cudarc::driver::sys::$function($($argument),*))
    };
}
pub(super) use call;

pub fn check(function: &str, result: CUresult) -> Result<()> {
    use CUresult::*;
    let (cause, ways): (&str, &[&str]) = match result {
        CUDA_SUCCESS => return Ok(()),
        CUDA_ERROR_OUT_OF_MEMORY => (
            "the GPU is out of memory",
            &["lower <memory>", "lower <batch>", "stop other programs that use it"],
        ),
        CUDA_ERROR_NO_DEVICE => (
            "the NVIDIA driver finds no GPU",
            &["check `nvidia-smi` and CUDA_VISIBLE_DEVICES", "use <device=cpu>"],
        ),
        CUDA_ERROR_STUB_LIBRARY => (
            "libcuda is the CUDA toolkit's stub, not a driver",
            &["take its `stubs` folder off the library path"],
        ),
        CUDA_ERROR_SYSTEM_DRIVER_MISMATCH => (
            "the NVIDIA driver's library and kernel module differ, as after an update",
            &["restart the machine"],
        ),
        CUDA_ERROR_UNSUPPORTED_PTX_VERSION => ("the driver is too old for the kernels", UPDATE),
        CUDA_ERROR_JIT_COMPILER_NOT_FOUND => {
            ("the driver's PTX compiler, libnvidia-ptxjitcompiler, is missing", &["install the whole driver"])
        }
        CUDA_ERROR_LAUNCH_TIMEOUT => ("a kernel ran past the display's time limit", &["lower <batch>"]),
        _ => (
            "the GPU failed",
            &["run <check()> to find the kernel at fault", "use another <precision>", "use <device=wgpu>"],
        ),
    };
    let mut name = c"an unknown error".as_ptr();
    // SAFETY: `result` came from the driver, so it is loaded, and it stores null or a static C string in `name`.
    let name = unsafe {
        sys::cuGetErrorName(result, &mut name);
        if name.is_null() { "an unknown error".into() } else { CStr::from_ptr(name).to_string_lossy() }
    };
    Err(anyhow!("{cause} ({name} from {function}){}", advice::ways(ways)))
}

/// Gives a call somewhere to leave its result.
pub fn output<T: Default>(call: impl FnOnce(&mut T) -> Result<()>) -> Result<T> {
    let mut value = T::default();
    call(&mut value).map(|()| value)
}

/// Proof that the driver is loaded and new enough.
pub struct Driver {
    pub version: String,
    pub devices: usize,
}

impl Driver {
    pub fn is_installed() -> bool {
        // SAFETY: loading the driver runs only its own initialisers.
        unsafe { sys::is_culib_present() }
    }

    pub fn load() -> Result<Self> {
        ensure!(
            Self::is_installed(),
            "there is no NVIDIA driver: {} cannot be loaded{}",
            if cfg!(windows) { "nvcuda.dll" } else { "libcuda.so" },
            advice::ways(&[
                "install the driver (no CUDA toolkit is needed)",
                "use <device=wgpu>",
                "use <device=cpu>"
            ])
        );
        // SAFETY: the library is there, and the calls take only places for results.
        unsafe {
            let number = output(|version| call!(cuDriverGetVersion(version)))?;
            let version = format!("CUDA {}.{}", number / 1000, number % 1000 / 10);
            ensure!(
                number >= OLDEST_DRIVER,
                "the driver is too old: it has {version}, and 12.0 is needed{}",
                advice::ways(UPDATE)
            );
            call!(cuInit(0))?;
            Ok(Self { version, devices: output(|count| call!(cuDeviceGetCount(count)))? as usize })
        }
    }

    /// A device's name, and its limits.
    pub fn describe(&self, index: usize) -> Result<(String, BTreeMap<String, u64>)> {
        // SAFETY: the calls take only places for results, and the name's buffer has the stated length.
        unsafe {
            let device = output(|device| call!(cuDeviceGet(device, index as i32)))?;
            let get =
                |which| output(|value| call!(cuDeviceGetAttribute(value, which, device))).map(|v| v as u64);
            let major = get(Attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR)?;
            let limits = [
                ("sm", 10 * major + get(Attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR)?),
                ("multiprocessors", get(Attribute::CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT)?),
                ("shared_bytes", get(Attribute::CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN)?),
                ("memory_bytes", output(|bytes| call!(cuDeviceTotalMem_v2(bytes, device)))? as u64),
            ];
            let mut name = [0u8; 256];
            call!(cuDeviceGetName(name.as_mut_ptr().cast(), name.len() as i32 - 1, device))?;
            let name = CStr::from_bytes_until_nul(&name)?.to_string_lossy().into_owned();
            Ok((name, limits.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()))
        }
    }
}

/// A device's primary context. Every handle keeps it alive.
pub struct Context {
    device: sys::CUdevice,
    raw: sys::CUcontext,
}

// SAFETY: the driver's calls are thread-safe, and its handles are not tied to threads.
unsafe impl Send for Context {}
// SAFETY: the fields never change, and the driver locks the context itself.
unsafe impl Sync for Context {}

impl Context {
    pub fn retain(_driver: &Driver, index: usize) -> Result<Arc<Self>> {
        // SAFETY: the driver is loaded, and the calls take only places for results.
        unsafe {
            let device = output(|device| call!(cuDeviceGet(device, index as i32)))?;
            Ok(Arc::new(Self { device, raw: output(|raw| call!(cuDevicePrimaryCtxRetain(raw, device)))? }))
        }
    }

    /// Makes this the calling thread's context, which each way into the backend does first.
    pub fn enter(&self) -> Result<()> {
        // SAFETY: the context is retained.
        unsafe { call!(cuCtxSetCurrent(self.raw)) }
    }

    /// What tells this GPU from every other, whatever index each process has for it.
    pub fn uuid(&self) -> Result<[u8; 16]> {
        let mut uuid = sys::CUuuid { bytes: [0; 16] };
        // SAFETY: the device is the driver's, and `uuid` has room for the result. The second version of the call
        // tells the parts of a partitioned GPU apart.
        unsafe { call!(cuDeviceGetUuid_v2(&mut uuid, self.device)) }?;
        Ok(bytemuck::cast(uuid.bytes))
    }

    pub fn free_bytes(&self) -> Result<u64> {
        self.enter()?;
        // SAFETY: the call takes only places for results.
        output(|free| unsafe { call!(cuMemGetInfo_v2(free, &mut 0)) }).map(|free| free as u64)
    }

    /// Takes ownership of the handle that `create` makes.
    pub fn own<T: Copy + Default>(
        self: &Arc<Self>,
        destroy: unsafe fn(T) -> CUresult,
        create: impl FnOnce(&mut T) -> Result<()>,
    ) -> Result<Owned<T>> {
        self.enter()?;
        Ok(Owned { raw: output(create)?, destroy, context: self.clone() })
    }

    /// Memory that holds anything at first.
    pub fn allocate(self: &Arc<Self>, bytes: u64) -> Result<Owned<sys::CUdeviceptr>> {
        self.own(sys::cuMemFree_v2, |address| {
            // SAFETY: `own` has entered the context, and `address` is a place for the result.
            match unsafe { sys::cuMemAlloc_v2(address, bytes.max(1) as usize) } {
                CUresult::CUDA_ERROR_OUT_OF_MEMORY => Err(OutOfMemory { wanted: Bytes(bytes) }.into()),
                result => check("cuMemAlloc_v2", result),
            }
        })
    }

    pub fn allocate_pinned(self: &Arc<Self>, bytes: usize) -> Result<Owned<*mut c_void>> {
        // SAFETY: `own` has entered the context, and the one pointer is a place for the result.
        self.own(sys::cuMemFreeHost, |address| unsafe { call!(cuMemHostAlloc(address, bytes, 0)) })
    }

    /// A stream that does not wait for the default one.
    pub fn stream(self: &Arc<Self>) -> Result<Stream> {
        let flags = sys::CUstream_flags::CU_STREAM_NON_BLOCKING as u32;
        // SAFETY: `own` has entered the context, and the one pointer is a place for the result.
        self.own(sys::cuStreamDestroy_v2, |stream| unsafe { call!(cuStreamCreate(stream, flags)) })
    }

    /// An event that keeps no time, and that the host waits for asleep.
    pub fn event(self: &Arc<Self>) -> Result<Event> {
        use sys::CUevent_flags::*;
        self.event_with(CU_EVENT_DISABLE_TIMING as u32 | CU_EVENT_BLOCKING_SYNC as u32)
    }

    pub fn timer(self: &Arc<Self>) -> Result<Event> {
        self.event_with(sys::CUevent_flags::CU_EVENT_DEFAULT as u32)
    }

    fn event_with(self: &Arc<Self>, flags: u32) -> Result<Event> {
        // SAFETY: `own` has entered the context, and the one pointer is a place for the result.
        self.own(sys::cuEventDestroy_v2, |event| unsafe { call!(cuEventCreate(event, flags)) })
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: this gives up the reference that `retain` took.
        unsafe { sys::cuDevicePrimaryCtxRelease_v2(self.device) };
    }
}

/// A live handle.
pub struct Owned<T: Copy> {
    pub raw: T,
    destroy: unsafe fn(T) -> CUresult,
    context: Arc<Context>,
}

// SAFETY: `T` is a driver handle, which any thread may use or destroy once it has entered the context.
unsafe impl<T: Copy> Send for Owned<T> {}
// SAFETY: a shared reference gives only a copy of the handle, and the driver's calls on it are thread-safe.
unsafe impl<T: Copy> Sync for Owned<T> {}

impl<T: Copy> Drop for Owned<T> {
    fn drop(&mut self) {
        // A failure here repeats one that the call before has reported.
        if self.context.enter().is_ok() {
            // SAFETY: the handle is live, and is not used again.
            unsafe { (self.destroy)(self.raw) };
        }
    }
}

pub type Stream = Owned<sys::CUstream>;
pub type Event = Owned<sys::CUevent>;

impl Stream {
    pub fn synchronize(&self) -> Result<()> {
        self.context.enter()?;
        // SAFETY: the stream is live.
        unsafe { call!(cuStreamSynchronize(self.raw)) }
    }

    pub fn record(&self, event: &Event) -> Result<()> {
        // SAFETY: both handles are live.
        unsafe { call!(cuEventRecord(event.raw, self.raw)) }
    }

    /// Captures the recording of `event` as a node of the graph, so that each launch of the graph records it anew.
    pub fn record_in_graph(&self, event: &Event) -> Result<()> {
        let external = sys::CUevent_record_flags::CU_EVENT_RECORD_EXTERNAL as u32;
        // SAFETY: both handles are owned, and so live.
        unsafe { call!(cuEventRecordWithFlags(event.raw, self.raw, external)) }
    }

    /// Makes later work wait for what `other` holds now. The host does not wait.
    pub fn follow(&self, other: &Self, link: &Event) -> Result<()> {
        other.record(link)?;
        // SAFETY: both handles are live.
        unsafe { call!(cuStreamWaitEvent(self.raw, link.raw, 0)) }
    }
}

impl Event {
    pub fn is_done(&self) -> bool {
        // SAFETY: the event is live.
        unsafe { sys::cuEventQuery(self.raw) == CUresult::CUDA_SUCCESS }
    }

    pub fn wait(&self) -> Result<()> {
        // SAFETY: the event is live.
        if self.is_done() { Ok(()) } else { unsafe { call!(cuEventSynchronize(self.raw)) } }
    }

    /// Waits for this timer, and gives the time since an earlier one by the device's clock.
    pub fn since(&self, start: &Self) -> Result<Duration> {
        self.wait()?;
        // SAFETY: both events are live.
        let milliseconds = output(|time| unsafe { call!(cuEventElapsedTime(time, start.raw, self.raw)) })?;
        Ok(Duration::try_from_secs_f32(milliseconds / 1e3).unwrap_or_default())
    }
}
