//! The embedded PTX, loaded a family at a time, and launches with their arguments packed.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ffi::{CString, c_void};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context as _, Result, ensure};
use cudarc::driver::sys::{self, CUdeviceptr};

use super::driver::{Context, Owned, Stream, call, output};
use crate::backend::gpu::Launch;
use crate::runtime::{Precision, Tensor};

/// One file of `kernels/ptx`.
struct Source {
    name: &'static str,
    precision: &'static str,
    /// It ends with a NUL.
    ptx: &'static str,
    kernels: &'static [Kernel],
}

struct Kernel {
    name: &'static str,
    threads: u32,
    dynamic_shared_bytes: u32,
    parameter_offsets: &'static [usize],
    parameter_bytes: usize,
}

static SOURCES: &[Source] = include!(concat!(env!("OUT_DIR"), "/ptx.rs"));

pub struct Kernels {
    context: Arc<Context>,
    precision: String,
    modules: Mutex<HashMap<&'static str, Arc<Owned<sys::CUmodule>>>>,
}

impl Kernels {
    pub fn new(context: &Arc<Context>, precision: Precision) -> Self {
        Self { context: context.clone(), precision: precision.to_string(), modules: Mutex::default() }
    }

    /// A kernel's name in the PTX ends with the values of its constants.
    fn find(&self, launch: &Launch) -> Result<(&'static Source, &'static Kernel)> {
        let name = launch
            .constants
            .iter()
            .fold(launch.kernel.to_owned(), |name, (_, value)| format!("{name}_{value}"));
        let at = |precision: &str| {
            let mut sources = SOURCES.iter().filter(|source| source.precision == precision);
            sources
                .find_map(|source| Some((source, source.kernels.iter().find(|kernel| kernel.name == name)?)))
        };
        at(&self.precision).or_else(|| at("f32")).with_context(|| format!("there is no CUDA kernel {name}"))
    }

    fn module(&self, source: &Source) -> Result<Arc<Owned<sys::CUmodule>>> {
        Ok(match self.modules.lock().unwrap_or_else(PoisonError::into_inner).entry(source.name) {
            Entry::Occupied(loaded) => loaded.get().clone(),
            Entry::Vacant(missing) => {
                // SAFETY: the text ends with a NUL.
                let load =
                    |module: &mut _| unsafe { call!(cuModuleLoadData(module, source.ptx.as_ptr().cast())) };
                let module = self.context.own(sys::cuModuleUnload, load);
                missing
                    .insert(Arc::new(module.with_context(|| format!("cannot load {}", source.name))?))
                    .clone()
            }
        })
    }

    pub fn prepare(&self, launch: &Launch, address: impl Fn(Tensor) -> Result<CUdeviceptr>) -> Result<Call> {
        let (source, kernel) = self.find(launch)?;
        let mut arguments = Vec::new();
        for buffer in &launch.buffers {
            arguments.extend(buffer.tensor.map_or(Ok(0), &address)?.to_ne_bytes());
        }
        arguments.extend(launch.scalars.iter().flat_map(|(_, bits)| bits.to_ne_bytes()));
        ensure!(
            arguments.len() == kernel.parameter_bytes,
            "the arguments do not fit the kernel {}",
            kernel.name
        );
        let (module, name) = (self.module(source)?, CString::new(kernel.name)?);
        self.context.enter()?;
        // SAFETY: the module is loaded, and the name is a C string.
        let function =
            output(|function| unsafe { call!(cuModuleGetFunction(function, module.raw, name.as_ptr())) })?;
        if kernel.dynamic_shared_bytes > 0 {
            let opt_in = sys::CUfunction_attribute::CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES;
            // SAFETY: the function is loaded.
            unsafe { call!(cuFuncSetAttribute(function, opt_in, kernel.dynamic_shared_bytes as i32)) }?;
        }
        Ok(Call { kernel, function, _module: module, blocks: launch.grid.groups().try_into()?, arguments })
    }
}

/// A launch that needs only a stream.
pub struct Call {
    kernel: &'static Kernel,
    function: sys::CUfunction,
    _module: Arc<Owned<sys::CUmodule>>,
    blocks: u32,
    arguments: Vec<u8>,
}

// SAFETY: a function's handle is not tied to a thread.
unsafe impl Send for Call {}

impl Call {
    /// # Safety
    /// The buffers that it was prepared with must live until it has run.
    pub unsafe fn launch(&self, stream: &Stream) -> Result<()> {
        let Kernel { name, threads, dynamic_shared_bytes: shared, parameter_offsets, .. } = *self.kernel;
        let pointer = |&offset: &usize| self.arguments[offset..].as_ptr() as *mut c_void;
        let mut pointers: Vec<_> = parameter_offsets.iter().map(pointer).collect();
        let (pointers, extra) = (pointers.as_mut_ptr(), std::ptr::null_mut());
        // SAFETY: the arguments have the parameters' sizes, and the driver copies them during the call.
        unsafe {
            call!(cuLaunchKernel(
                self.function,
                self.blocks,
                1,
                1,
                threads,
                1,
                1,
                shared,
                stream.raw,
                pointers,
                extra
            ))
        }
        .with_context(|| format!("cannot launch the kernel {name}"))
    }
}
