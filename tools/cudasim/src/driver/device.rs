//! Initialisation, devices and contexts.

use super::state::{self, CONTEXTS, Driver};
use super::{Handle, Out, non_null, put};
use crate::config::{Config, DEFAULT_SHARED_LIMIT, MAX_BLOCK, MAX_GRID, MAX_THREADS};
use crate::error::{Result, bail, ensure, error};
use std::ffi::{CStr, c_char};

/// A device has one context, whose handle is this plus the ordinal.
const FIRST_CONTEXT: Handle = 0x1000;

fn context_of(device: u32) -> Handle {
    FIRST_CONTEXT + device as Handle
}

fn device_of(driver: &Driver, context: Handle) -> Result<u32> {
    let device = context.checked_sub(FIRST_CONTEXT).filter(|&device| device < driver.config.devices as usize);
    device.map(|device| device as u32).ok_or_else(|| error!(InvalidContext, "{context:#x} is not a context"))
}

fn release(driver: &mut Driver, device: u32) -> Result {
    let count = driver.retained.entry(device).or_default();
    ensure!(*count > 0, InvalidContext, "the context is not retained");
    *count -= 1;
    Ok(())
}

/// Features that the simulator lacks read as 0.
fn attribute(config: &Config, device: u32, attribute: u32) -> Result<u32> {
    let card = config.card;
    Ok(match attribute {
        1 => MAX_THREADS,
        2..=4 => MAX_BLOCK[attribute as usize - 2],
        5..=7 => MAX_GRID[attribute as usize - 5],
        8 => DEFAULT_SHARED_LIMIT as u32,
        9 | 12 | 82 => 65536, // constant bytes; registers of a block and of a multiprocessor
        10 => 32,             // warp size
        13 => card.clock_khz,
        16 => config.multiprocessors,
        31 | 41 => 1, // concurrent kernels; unified addressing
        36 => card.memory_clock_khz,
        37 => card.bus_bits,
        38 => card.l2_bytes,
        39 => card.threads,
        75 => config.arch_of(device) / 10,
        76 => config.arch_of(device) % 10,
        81 => card.shared_bytes,
        97 => config.shared_limit() as u32,
        106 => card.blocks,
        111 => card.reserved_shared_bytes,
        0 | 150.. => bail!(InvalidValue, "there is no device attribute {attribute}"),
        _ => 0,
    })
}

fn uuid(device: u32) -> [u8; 16] {
    let mut bytes = *b"cudasim\0\0\0\0\0\0\0\0\0";
    bytes[12..].copy_from_slice(&device.to_be_bytes());
    bytes
}

fn describe(code: u32) -> Result<(&'static CStr, &'static CStr)> {
    crate::error::describe(code).ok_or_else(|| error!(InvalidValue, "unknown error code {code}"))
}

export! {
    fn cuInit(flags: u32) {
        ensure!(flags == 0, InvalidValue, "the flags must be 0");
        state::initialise()
    }
    fn cuDriverGetVersion(version: Out<u32>) {
        put(version, Config::from_env()?.driver_version)
    }
    fn cuGetErrorName(code: u32, name: Out<*const c_char>) {
        put(name, describe(code)?.0.as_ptr())
    }
    fn cuGetErrorString(code: u32, text: Out<*const c_char>) {
        put(text, describe(code)?.1.as_ptr())
    }
    fn cuDeviceGetCount(count: Out<u32>) |driver| {
        put(count, driver.config.devices)
    }
    fn cuDeviceGet(device: Out<u32>, ordinal: i32) |driver| {
        put(device, driver.check_device(ordinal)?)
    }
    fn cuDeviceGetName(name: *mut u8, capacity: i32, device: i32) |driver| {
        let device = driver.check_device(device)?;
        non_null(name)?;
        ensure!(capacity > 0, InvalidValue, "there is no room for the name");
        let mut text = format!("cudasim sm_{}", driver.config.arch_of(device));
        text.truncate(capacity as usize - 1);
        text.push('\0');
        // SAFETY: the caller's buffer holds `capacity` bytes.
        unsafe { name.copy_from(text.as_ptr(), text.len()) };
        Ok(())
    }
    fn cuDeviceGetUuid(out: Out<[u8; 16]>, device: i32) |driver| {
        put(out, uuid(driver.check_device(device)?))
    }
    fn cuDeviceGetUuid_v2(out: Out<[u8; 16]>, device: i32) |driver| {
        put(out, uuid(driver.check_device(device)?))
    }
    fn cuDeviceGetAttribute(value: Out<u32>, which: u32, device: i32) |driver| {
        put(value, attribute(&driver.config, driver.check_device(device)?, which)?)
    }
    fn cuDeviceTotalMem_v2(bytes: Out<usize>, device: i32) |driver| {
        driver.check_device(device)?;
        put(bytes, driver.config.memory)
    }
    fn cuDevicePrimaryCtxRetain(context: Out<Handle>, device: i32) |driver| {
        let device = driver.check_device(device)?;
        *driver.retained.entry(device).or_default() += 1;
        put(context, context_of(device))
    }
    fn cuDevicePrimaryCtxRelease_v2(device: i32) |driver| {
        let device = driver.check_device(device)?;
        release(driver, device)
    }
    fn cuCtxSetCurrent(context: Handle) |driver| {
        let device = (context != 0).then(|| device_of(driver, context)).transpose()?;
        CONTEXTS.with_borrow_mut(|stack| {
            stack.pop();
            stack.extend(device);
        });
        Ok(())
    }
    fn cuCtxPushCurrent_v2(context: Handle) |driver| {
        let device = device_of(driver, context)?;
        CONTEXTS.with_borrow_mut(|stack| stack.push(device));
        Ok(())
    }
    fn cuCtxPopCurrent_v2(context: Out<Handle>) |_, device| {
        CONTEXTS.with_borrow_mut(Vec::pop);
        context.map_or(Ok(()), |context| put(Some(context), context_of(device)))
    }
    fn cuCtxGetCurrent(context: Out<Handle>) |_| {
        put(context, CONTEXTS.with_borrow(|stack| stack.last().copied()).map_or(0, context_of))
    }
    fn cuCtxGetDevice(out: Out<u32>) |_, device| {
        put(out, device)
    }
    fn cuCtxSynchronize() {
        state::lock()?.forbid_while_capturing(None)?;
        state::finish_device()?;
        state::lock()?.count("synchronize", || "\"on\":\"context\"".to_owned())
    }
}
