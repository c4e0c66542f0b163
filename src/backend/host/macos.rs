//! Free memory on macOS.

use std::ffi::{CStr, c_char, c_int, c_void};

unsafe extern "C" {
    fn sysctlbyname(
        name: *const c_char,
        old: *mut c_void,
        old_size: *mut usize,
        new: *mut c_void,
        new_size: usize,
    ) -> c_int;
}

/// A setting of the kernel that is an integer of up to 64 bits.
fn integer(name: &CStr) -> Option<u64> {
    let mut bytes = [0; 8];
    let mut size = bytes.len();
    // SAFETY: `name` is a C string, the kernel writes at most `size` bytes to `bytes`, and no new value is given.
    let status =
        unsafe { sysctlbyname(name.as_ptr(), bytes.as_mut_ptr().cast(), &mut size, std::ptr::null_mut(), 0) };
    (status == 0).then(|| u64::from_le_bytes(bytes))
}

/// The share of memory that the system calls free, as `memory_pressure` prints it. If it does not tell, half is assumed.
pub fn free_bytes() -> Option<u64> {
    let percent = integer(c"kern.memorystatus_level").filter(|level| (1..=100).contains(level)).unwrap_or(50);
    Some(integer(c"hw.memsize")? / 100 * percent)
}
