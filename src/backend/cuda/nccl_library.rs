//! The few functions of NCCL that we call, loaded at run time.
//!
//! cudarc never looks for `libnccl.so.2`, which is the only name that pip and PyTorch install.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::LazyLock;

use anyhow::{Result, ensure};

pub const NAMES: [&CStr; 2] = [c"libnccl.so.2", c"libnccl.so"];
/// `ncclFloat32` and `ncclSum`.
pub const FLOAT32: c_int = 7;
pub const SUM: c_int = 0;

pub type Communicator = *mut c_void;
/// An `ncclResult_t`, which is 0 for success.
type Status = c_int;

/// `ncclUniqueId`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct UniqueId(pub [u8; 128]);

pub struct Library {
    get_version: unsafe extern "C" fn(*mut c_int) -> Status,
    get_error_string: unsafe extern "C" fn(Status) -> *const c_char,
    pub get_unique_id: unsafe extern "C" fn(*mut UniqueId) -> Status,
    pub comm_init_rank: unsafe extern "C" fn(*mut Communicator, c_int, UniqueId, c_int) -> Status,
    pub all_reduce: unsafe extern "C" fn(u64, u64, usize, c_int, c_int, Communicator, *mut c_void) -> Status,
    pub comm_destroy: unsafe extern "C" fn(Communicator) -> Status,
    pub comm_abort: unsafe extern "C" fn(Communicator) -> Status,
}

impl Library {
    /// `None` if it is not installed. Once loaded, it stays for the life of the process.
    pub fn get() -> Option<&'static Self> {
        static LIBRARY: LazyLock<Option<Library>> =
            LazyLock::new(|| NAMES.into_iter().find_map(Library::load));
        LIBRARY.as_ref()
    }

    #[cfg(target_os = "linux")]
    fn load(name: &CStr) -> Option<Self> {
        const RTLD_NOW: c_int = 2;
        unsafe extern "C" {
            fn dlopen(name: *const c_char, flags: c_int) -> *mut c_void;
            fn dlsym(library: *mut c_void, name: *const c_char) -> *mut c_void;
        }

        /// # Safety
        /// `library` is open and stays so, and `F` is the pointer type of its function `name`.
        unsafe fn function<F>(library: *mut c_void, name: &CStr) -> Option<F> {
            // SAFETY: `library` is open, and an address that is not null is that of a function of type `F`.
            unsafe {
                let address = dlsym(library, name.as_ptr());
                (!address.is_null()).then(|| std::mem::transmute_copy(&address))
            }
        }

        // SAFETY: loading NCCL runs only its own initialisers, it is never closed, and each field has the type that
        // `nccl.h` gives its function throughout version 2.
        unsafe {
            let library = std::ptr::NonNull::new(dlopen(name.as_ptr(), RTLD_NOW))?.as_ptr();
            Some(Self {
                get_version: function(library, c"ncclGetVersion")?,
                get_error_string: function(library, c"ncclGetErrorString")?,
                get_unique_id: function(library, c"ncclGetUniqueId")?,
                comm_init_rank: function(library, c"ncclCommInitRank")?,
                all_reduce: function(library, c"ncclAllReduce")?,
                comm_destroy: function(library, c"ncclCommDestroy")?,
                comm_abort: function(library, c"ncclCommAbort")?,
            })
        }
    }

    /// NCCL exists only for Linux.
    #[cfg(not(target_os = "linux"))]
    fn load(_name: &CStr) -> Option<Self> {
        None
    }

    pub fn version(&self) -> Result<String> {
        let mut code = 0;
        // SAFETY: `code` is a place for the result.
        self.check(unsafe { (self.get_version)(&mut code) })?;
        // Until 2.8, the major version counted thousands.
        let unit = if code < 10_000 { 1000 } else { 10_000 };
        Ok(format!("{}.{}.{}", code / unit, code % unit / 100, code % 100))
    }

    pub fn check(&self, status: Status) -> Result<()> {
        // SAFETY: NCCL gives a static C string for any status.
        let text = || unsafe { CStr::from_ptr((self.get_error_string)(status)) }.to_string_lossy();
        ensure!(
            status == 0,
            "NCCL failed: {}; another rank may have stopped, and NCCL_DEBUG=WARN tells more",
            text()
        );
        Ok(())
    }
}
