//! Modules, functions and launches.

use super::state::{Function, lock, submit};
use super::{Handle, Out, non_null, put};
use crate::config::{DEFAULT_SHARED_LIMIT, MAX_THREADS};
use crate::error::{Result, bail, ensure};
use crate::exec::Launch;
use crate::kernel::Kernel;
use crate::ptx::Module;
use std::ffi::{CStr, c_char};
use std::sync::Arc;

const MAX_PARAMETER_BYTES: usize = 32764;

/// # Safety
/// `pointer` must be null or a C string.
unsafe fn text(pointer: *const c_char) -> Result<String> {
    non_null(pointer)?;
    // SAFETY: the caller vouches for the string.
    Ok(unsafe { CStr::from_ptr(pointer) }.to_string_lossy().into_owned())
}

fn load(out: Out<Handle>, text: String) -> Result {
    let mut driver = lock()?;
    let device = driver.current_device()?;
    let mut module = Module::parse(text)?;
    let version = module.version;
    let newest = driver.config.newest_ptx();
    let arch = driver.config.arch_of(device);
    ensure!(
        version <= newest,
        UnsupportedPtxVersion,
        "the PTX has version {}.{}, but this driver reads up to {}.{}",
        version.0,
        version.1,
        newest.0,
        newest.1
    );
    ensure!(
        module.target.runs_on(arch),
        InvalidPtx,
        "the PTX targets {}, but the device is sm_{arch}",
        module.target
    );
    for (variable, address) in &mut module.globals {
        *address = driver.memory.allocate(variable.size, device)?;
        driver.memory.fill(*address, &[0], variable.size)?;
        driver.memory.store(*address, &variable.initial)?;
    }
    put(out, driver.modules.insert(module))
}

/// # Safety
/// `arguments` must hold a pointer to a value for each of the kernel's parameters.
unsafe fn gather(kernel: &Kernel, arguments: *const *const u8) -> Result<Vec<u8>> {
    let mut bytes = vec![0; kernel.parameters.last().map_or(0, |last| last.end)];
    for (index, range) in kernel.parameters.iter().enumerate() {
        non_null(arguments)?;
        // SAFETY: the caller vouches for the array.
        let value = unsafe { *arguments.add(index) };
        non_null(value)?;
        // SAFETY: the caller vouches that the value has its parameter's size.
        bytes[range.clone()].copy_from_slice(unsafe { std::slice::from_raw_parts(value, range.len()) });
    }
    Ok(bytes)
}

export! {
    fn cuModuleLoadData(module: Out<Handle>, image: *const c_char) {
        // SAFETY: a PTX image is a C string.
        load(module, unsafe { text(image) }?)
    }
    fn cuModuleLoadDataEx(module: Out<Handle>, image: *const c_char, _count: u32, _options: usize, _values: usize) {
        // SAFETY: a PTX image is a C string.
        load(module, unsafe { text(image) }?)
    }
    fn cuModuleUnload(module: Handle) |driver, _| {
        driver.functions.items.retain(|_, function| function.module != module);
        driver.modules.remove(module)?.globals.iter().try_for_each(|&(_, address)| driver.memory.free(address))
    }
    fn cuModuleGetFunction(out: Out<Handle>, module: Handle, name: *const c_char) |driver, _| {
        // SAFETY: the name is a C string.
        let name = unsafe { text(name) }?;
        let mut known = driver.functions.items.iter();
        if let Some((&handle, _)) = known.find(|(_, known)| known.module == module && known.kernel.name == name) {
            return put(out, handle);
        }
        let kernel = Arc::new(Kernel::decode(driver.modules.get(module)?, &name)?);
        let Some(dynamic_shared_limit) = DEFAULT_SHARED_LIMIT.checked_sub(kernel.shared_bytes) else {
            bail!(InvalidPtx, "kernel {name}: its static shared memory is past the limit of 48 KiB")
        };
        let fits = kernel.parameters.last().is_none_or(|last| last.end <= MAX_PARAMETER_BYTES);
        ensure!(fits, InvalidPtx, "kernel {name}: its parameters are past the limit of {MAX_PARAMETER_BYTES} bytes");
        put(out, driver.functions.insert(Function { kernel, module, dynamic_shared_limit }))
    }
    fn cuFuncSetAttribute(function: Handle, attribute: u32, value: i32) |driver| {
        let Function { kernel, dynamic_shared_limit, .. } = driver.functions.get(function)?;
        let room = driver.config.shared_limit() - kernel.shared_bytes;
        match attribute {
            8 if (0..=room as i32).contains(&value) => *dynamic_shared_limit = value as usize,
            8 => bail!(InvalidValue, "kernel {}: {value} shared bytes are past the limit of {room}", kernel.name),
            // The preferred split between shared memory and cache is only a hint.
            9 if (-1..=100).contains(&value) => {}
            _ => bail!(InvalidValue, "function attribute {attribute} cannot be set to {value}"),
        }
        Ok(())
    }
    fn cuFuncGetAttribute(out: Out<u32>, attribute: u32, function: Handle) |driver| {
        let Function { kernel, module, dynamic_shared_limit } = driver.functions.get(function)?;
        let required = kernel.required_block.map(|block| block.iter().product());
        put(out, match attribute {
            0 => required.or(kernel.max_threads).unwrap_or(MAX_THREADS),
            1 => kernel.shared_bytes as u32,
            3 => kernel.local_bytes as u32,
            5 => driver.modules.get(*module)?.target.arch,
            6 => driver.config.card.arch,
            8 => *dynamic_shared_limit as u32,
            // Constant bytes, registers and cache settings are known only to an assembler.
            2 | 4 | 7 | 9 => 0,
            _ => bail!(InvalidValue, "there is no function attribute {attribute}"),
        })
    }
    fn cuLaunchKernel(
        function: Handle, grid_x: u32, grid_y: u32, grid_z: u32, block_x: u32, block_y: u32, block_z: u32,
        shared: u32, stream: Handle, arguments: *const *const u8, extra: *const usize
    ) {
        ensure!(extra.is_null(), NotSupported, "pass the parameters in `kernelParams`, not in `extra`");
        let mut driver = lock()?;
        let Function { kernel, dynamic_shared_limit, .. } = driver.functions.get(function)?;
        let launch = Launch {
            kernel: kernel.clone(),
            grid: [grid_x, grid_y, grid_z],
            block: [block_x, block_y, block_z],
            dynamic_shared: shared as usize,
            // SAFETY: the caller passes one pointer for each parameter.
            parameters: unsafe { gather(kernel, arguments) }?,
        };
        let place = format!("kernel {}, line {}", kernel.name, kernel.line);
        let limit = *dynamic_shared_limit;
        launch.check_limits(limit).and_then(|()| driver.capture_for_work(stream)).map_err(|error| error.at(place))?;
        drop(driver);
        submit(stream, move || lock()?.launch(&launch))
    }
}
