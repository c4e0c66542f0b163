//! The exported C interface. Work runs during the call that submits it, unless its stream has a `backlog`.
//!
//! Each function has the contract that NVIDIA's manual gives it: its pointers are null or valid.

/// Exports functions whose bodies return a [`Result`]. `|driver|` needs `cuInit`, and
/// `|driver, device|` also needs a current context.
macro_rules! export {
    ($(fn $name:ident($($argument:ident: $ty:ty),*) $(|$driver:pat_param $(, $device:pat_param)?|)? $body:block)*) => {$(
        /// # Safety
        /// Pointers must be null or valid, as the driver's manual describes.
        #[unsafe(no_mangle)]
        pub unsafe extern "C" fn $name($($argument: $ty),*) -> u32 {
            super::report(stringify!($name), || {
                $(
                    let mut guard = super::state::lock()?;
                    $(let $device = guard.current_device()?;)?
                    let $driver = &mut *guard;
                )?
                $body
            })
        }
    )*};
}

mod backlog;
mod capture;
mod device;
mod memory;
mod module;
mod nccl;
mod state;
mod stream;

pub use {device::*, memory::*, module::*, nccl::*, stream::*};

use crate::error::{Result, ensure, error};
use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Names a context, module, function, stream, event, graph or communicator.
pub type Handle = usize;

thread_local! {
    static LAST_ERROR: RefCell<String> = const { RefCell::new(String::new()) };
}

/// What this thread's latest failed call printed.
pub fn last_error() -> String {
    LAST_ERROR.with_borrow(String::clone)
}

fn report(function: &str, call: impl FnOnce() -> Result) -> u32 {
    let outcome = catch_unwind(AssertUnwindSafe(call));
    let Err(error) = outcome.unwrap_or_else(|_| Err(error!(Unknown, "the simulator has a bug"))) else {
        return 0;
    };
    let message = format!("cudasim: {function}: {}", error.message);
    eprintln!("{message}");
    // The slot is gone when a thread's destructors call the driver.
    let _ = LAST_ERROR.try_with(|last| last.replace(message));
    error.code as u32
}

/// Where a call leaves a result. It has the ABI of a nullable pointer.
pub type Out<'a, T> = Option<&'a mut T>;

fn put<T>(out: Out<T>, value: T) -> Result {
    *out.ok_or_else(|| error!(InvalidValue, "a pointer for a result is null"))? = value;
    Ok(())
}

fn non_null<T>(pointer: *const T) -> Result {
    ensure!(!pointer.is_null(), InvalidValue, "a pointer is null");
    Ok(())
}
