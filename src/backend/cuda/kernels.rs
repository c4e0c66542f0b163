//! The embedded PTX, loaded a family at a time, and launches with their arguments packed.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ffi::{CString, c_void};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context as _, Result, ensure};
use cudarc::driver::sys::{self, CUdeviceptr};

use super::driver::{Owned, Stream, call, output};
use super::memory::{Allocation, Queue};
use super::target::Target;
use crate::backend::gpu::Launch;
use crate::runtime::{Memory, Precision, Tensor};

/// How many sets of blocks in one launch can each leave a sum to their last block, as `kernels/cuda/arrival.cuh` has it.
pub const MEETINGS: usize = 4096;

/// One file of `kernels/ptx`.
struct Source {
    name: &'static str,
    precision: &'static str,
    /// The oldest that it runs on: 80 for sm_80.
    architecture: u64,
    /// Whether it runs on no later one, as a module for sm_90a does not.
    is_specific: bool,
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

/// A kernel's name in the PTX ends with the values of its constants.
fn name_of(launch: &Launch) -> String {
    launch.constants.iter().fold(launch.kernel.to_owned(), |name, (_, value)| format!("{name}_{value}"))
}

impl Source {
    fn runs_on(&self, architecture: u64) -> bool {
        if self.is_specific { self.architecture == architecture } else { self.architecture <= architecture }
    }

    fn kernel(&self, name: &str) -> Option<&'static Kernel> {
        self.kernels.iter().find(|kernel| kernel.name == name)
    }
}

/// The newest build of a kernel that the GPU runs. A precision takes from `f32` the kernels that it has no file for.
fn find(name: &str, target: Target) -> Result<(&'static Source, &'static Kernel)> {
    let at = |precision: Precision| {
        let precision = precision.to_string();
        let usable = SOURCES
            .iter()
            .filter(|source| source.precision == precision && source.runs_on(target.architecture));
        usable
            .filter_map(|source| Some((source, source.kernel(name)?)))
            .max_by_key(|(source, _)| source.architecture)
    };
    at(target.precision)
        .or_else(|| at(Precision::F32))
        .with_context(|| format!("there is no CUDA kernel {name}"))
}

/// Whether `group.cu` has a form of this kernel, which runs many of its launches at once.
pub fn has_group_form(kernel: &str) -> bool {
    let name = format!("{kernel}_group");
    SOURCES.iter().any(|source| source.kernel(&name).is_some())
}

/// The name of the kernel that runs a launch with its siblings.
pub fn entry_point(launch: &Launch) -> String {
    name_of(launch) + if launch.siblings.is_empty() { "" } else { "_group" }
}

pub struct Kernels {
    queue: Arc<Queue>,
    target: Target,
    modules: Mutex<HashMap<&'static str, Arc<Owned<sys::CUmodule>>>>,
}

impl Kernels {
    pub fn new(queue: &Arc<Queue>, target: Target) -> Self {
        Self { queue: queue.clone(), target, modules: Mutex::default() }
    }

    fn module(&self, source: &Source) -> Result<Arc<Owned<sys::CUmodule>>> {
        Ok(match self.modules.lock().unwrap_or_else(PoisonError::into_inner).entry(source.name) {
            Entry::Occupied(loaded) => loaded.get().clone(),
            Entry::Vacant(missing) => {
                // SAFETY: `build/ptx.rs` ends every text with a NUL, and the text is static.
                let load =
                    |module: &mut _| unsafe { call!(cuModuleLoadData(module, source.ptx.as_ptr().cast())) };
                let module = self.queue.context.own(sys::cuModuleUnload, load);
                missing
                    .insert(Arc::new(module.with_context(|| format!("cannot load {}", source.name))?))
                    .clone()
            }
        })
    }

    /// A launch's own arguments, as its kernel's parameters lie in memory.
    fn pack(&self, launch: &Launch, address: impl Fn(Tensor) -> Result<CUdeviceptr>) -> Result<Vec<u8>> {
        let (_, kernel) = find(&name_of(launch), self.target)?;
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
        Ok(arguments)
    }

    /// Uploads the `Member` of `group.cu` for a launch and for each of its siblings.
    fn member_table(
        &self,
        launch: &Launch,
        address: impl Fn(Tensor) -> Result<CUdeviceptr>,
    ) -> Result<Allocation> {
        let mut bytes = Vec::new();
        for member in launch.members() {
            bytes.extend((member.grid.groups() as u64).to_ne_bytes());
            bytes.extend(self.pack(member, &address)?);
            bytes.resize(bytes.len().next_multiple_of(size_of::<CUdeviceptr>()), 0);
        }
        let table = Allocation::new(&self.queue, bytes.len() as u64)?;
        table.upload(0, &bytemuck::pod_collect_to_vec(&bytes))?;
        Ok(table)
    }

    pub fn prepare(&self, launch: &Launch, address: impl Fn(Tensor) -> Result<CUdeviceptr>) -> Result<Call> {
        let (source, kernel) = find(&entry_point(launch), self.target)?;
        let table =
            if launch.siblings.is_empty() { None } else { Some(self.member_table(launch, &address)?) };
        let arguments = match &table {
            Some(table) => table.address().to_ne_bytes().to_vec(),
            None => self.pack(launch, address)?,
        };
        let module = self.module(source)?;
        let name = CString::new(kernel.name)?;
        self.queue.context.enter()?;
        // SAFETY: the module is loaded, and the name is a C string.
        let function =
            output(|function| unsafe { call!(cuModuleGetFunction(function, module.raw, name.as_ptr())) })?;
        if kernel.dynamic_shared_bytes > 0 {
            let opt_in = sys::CUfunction_attribute::CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES;
            // SAFETY: `module` keeps the function loaded, and its context is current.
            unsafe { call!(cuFuncSetAttribute(function, opt_in, kernel.dynamic_shared_bytes as i32)) }?;
        }
        let blocks = launch.members().map(|member| member.grid.groups()).max().unwrap_or(0).try_into()?;
        let rows = launch.members().count().try_into()?;
        Ok(Call { kernel, function, blocks, rows, arguments, _module: module, _table: table })
    }
}

/// A launch that needs only a stream.
pub struct Call {
    kernel: &'static Kernel,
    function: sys::CUfunction,
    blocks: u32,
    /// The grid has a row for each member of a group.
    rows: u32,
    arguments: Vec<u8>,
    _module: Arc<Owned<sys::CUmodule>>,
    _table: Option<Allocation>,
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
        // SAFETY: the arguments have the parameters' sizes, and the driver copies them during the call.
        unsafe {
            call!(cuLaunchKernel(
                self.function,
                self.blocks,
                self.rows,
                1,
                threads,
                1,
                1,
                shared,
                stream.raw,
                pointers.as_mut_ptr(),
                std::ptr::null_mut()
            ))
        }
        .with_context(|| format!("cannot launch the kernel {name}"))
    }
}
