//! A Vulkan driver that passes every call on to lavapipe, except where it is told to fail as real GPUs do.
//!
//! It has no dependencies, so `tests/cli/faulty_gpu.rs` builds it with one call of `rustc`.
//!
//! | Variable | Effect |
//! |---|---|
//! | `FAULTY_SKIP=N` | Submission `N`, counted from 1, does no work but is reported as done, as Metal's are after a timeout |
//! | `FAULTY_SKIP_FROM=N` | The same for every submission from `N` on |
//! | `FAULTY_ONLY_BUFFER=K` | A skipped submission loses only its command buffer `K`, counted from 0 |
//! | `FAULTY_LARGEST_BUFFER=BYTES` | Larger storage buffers are refused for want of memory |
//! | `FAULTY_HEAP=BYTES` | The size that each heap reports |
//! | `FAULTY_DEVICE_TYPE=N` | The `VkPhysicalDeviceType` to pose as: 1 is integrated and 2 discrete |
//! | `FAULTY_TIMESTAMPS=0` | Every timestamp reads as zero |
//! | `FAULTY_COUNT=FILE` | Receives the number of submissions so far |
#![cfg(target_os = "linux")]

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

type Pointer = *mut c_void;
type Lookup = unsafe extern "C" fn(Pointer, *const c_char) -> Pointer;

const OUT_OF_DEVICE_MEMORY: i32 = -2;

unsafe extern "C" {
    fn dlopen(name: *const c_char, flags: c_int) -> Pointer;
    fn dlsym(library: Pointer, name: *const c_char) -> Pointer;
}

/// The addresses of lavapipe's own versions of the functions that are replaced here.
static ORIGINALS: Mutex<BTreeMap<CString, usize>> = Mutex::new(BTreeMap::new());
static SUBMISSIONS: AtomicU64 = AtomicU64::new(0);

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().expect("a setting is a whole number"))
}

/// # Safety
/// `F` is the pointer type of the function `name`.
unsafe fn exported<F>(name: &CStr) -> F {
    const RTLD_NOW: c_int = 2;
    // SAFETY: both names are C strings, the library is never closed, and `F` is the function's type.
    unsafe {
        let library = dlopen(c"libvulkan_lvp.so".as_ptr(), RTLD_NOW);
        assert!(!library.is_null(), "lavapipe is not installed");
        std::mem::transmute_copy(&dlsym(library, name.as_ptr()))
    }
}

/// # Safety
/// `F` is the pointer type of the function `name`, which the loader has looked up.
unsafe fn original<F>(name: &CStr) -> F {
    // SAFETY: `replace` stored that function's address.
    unsafe { std::mem::transmute_copy(&ORIGINALS.lock().unwrap()[name]) }
}

/// Looks `name` up in lavapipe, and returns our own function where we have one.
///
/// # Safety
/// `handle` and `name` are valid arguments of `lookup`.
unsafe fn replace(lookup: Lookup, handle: Pointer, name: *const c_char) -> Pointer {
    // SAFETY: the arguments are valid for `lookup`.
    let address = unsafe { lookup(handle, name) };
    // SAFETY: a lookup's name is a C string.
    let name = unsafe { CStr::from_ptr(name) }.to_bytes();
    let name = name.strip_suffix(b"KHR").unwrap_or(name);
    let ours = match name {
        _ if address.is_null() => return address,
        b"vkGetDeviceProcAddr" => get_device_proc_addr as Pointer,
        b"vkQueueSubmit" => queue_submit as Pointer,
        b"vkCreateBuffer" => create_buffer as Pointer,
        b"vkGetPhysicalDeviceProperties" => get_properties as Pointer,
        b"vkGetPhysicalDeviceProperties2" => get_properties_2 as Pointer,
        b"vkGetPhysicalDeviceMemoryProperties" => get_memory_properties as Pointer,
        b"vkCmdCopyQueryPoolResults" if setting("FAULTY_TIMESTAMPS") == Some(0) => do_nothing as Pointer,
        _ => return address,
    };
    ORIGINALS.lock().unwrap().insert(CString::new(name).unwrap(), address as usize);
    ours
}

/// # Safety
/// `version` points to the loader's version.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vk_icdNegotiateLoaderICDInterfaceVersion(version: *mut u32) -> i32 {
    // SAFETY: the type is the one that the loader's interface states, and the argument is passed on as it is.
    unsafe {
        exported::<unsafe extern "C" fn(*mut u32) -> i32>(c"vk_icdNegotiateLoaderICDInterfaceVersion")(
            version,
        )
    }
}

/// # Safety
/// `instance` is null or live, and `name` is a C string.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vk_icdGetInstanceProcAddr(instance: Pointer, name: *const c_char) -> Pointer {
    // SAFETY: the function is a `Lookup`, and these are its own arguments.
    unsafe { replace(exported(c"vk_icdGetInstanceProcAddr"), instance, name) }
}

unsafe extern "C" fn get_device_proc_addr(device: Pointer, name: *const c_char) -> Pointer {
    // SAFETY: the function is a `Lookup`, and these are its own arguments.
    unsafe { replace(original(c"vkGetDeviceProcAddr"), device, name) }
}

/// `VkSubmitInfo`.
#[repr(C)]
#[derive(Clone, Copy)]
struct SubmitInfo {
    kind: i32,
    next: Pointer,
    wait_count: u32,
    waits: Pointer,
    wait_stages: Pointer,
    buffer_count: u32,
    buffers: *const Pointer,
    signal_count: u32,
    signals: Pointer,
}

/// A skipped submission still signals its semaphores and its fence.
unsafe extern "C" fn queue_submit(queue: Pointer, count: u32, infos: *const SubmitInfo, fence: u64) -> i32 {
    let number = SUBMISSIONS.fetch_add(1, Ordering::Relaxed) + 1;
    if let Some(path) = std::env::var_os("FAULTY_COUNT") {
        std::fs::write(path, number.to_string()).unwrap();
    }
    // SAFETY: Vulkan's caller passes `count` structures.
    let mut infos: Vec<_> = (0..count as usize).map(|index| unsafe { *infos.add(index) }).collect();
    let is_skipped = setting("FAULTY_SKIP") == Some(number)
        || setting("FAULTY_SKIP_FROM").is_some_and(|first| number >= first);
    let is_kept = |index: &u32| setting("FAULTY_ONLY_BUFFER").is_some_and(|only| only != u64::from(*index));
    let mut lists = Vec::new();
    for info in infos.iter_mut().filter(|_| is_skipped) {
        // SAFETY: the structure names `buffer_count` command buffers.
        let buffer = |index: u32| unsafe { *info.buffers.add(index as usize) };
        let kept: Vec<_> = (0..info.buffer_count).filter(is_kept).map(buffer).collect();
        info.buffer_count = kept.len() as u32;
        info.buffers = kept.as_ptr();
        lists.push(kept);
    }
    type Submit = unsafe extern "C" fn(Pointer, u32, *const SubmitInfo, u64) -> i32;
    // SAFETY: the type is Vulkan's, and `lists` keeps alive the shorter lists of command buffers.
    unsafe { original::<Submit>(c"vkQueueSubmit")(queue, count, infos.as_ptr(), fence) }
}

/// The start of `VkBufferCreateInfo`.
#[repr(C)]
struct BufferInfo {
    kind: i32,
    next: Pointer,
    flags: u32,
    size: u64,
    usage: u32,
}

unsafe extern "C" fn create_buffer(
    device: Pointer,
    info: *const BufferInfo,
    allocator: Pointer,
    buffer: Pointer,
) -> i32 {
    const STORAGE: u32 = 0x20;
    // SAFETY: Vulkan's caller passes a structure that starts with these fields.
    let BufferInfo { size, usage, .. } = unsafe { info.read() };
    if usage & STORAGE != 0 && setting("FAULTY_LARGEST_BUFFER").is_some_and(|largest| size > largest) {
        return OUT_OF_DEVICE_MEMORY;
    }
    type Create = unsafe extern "C" fn(Pointer, *const BufferInfo, Pointer, Pointer) -> i32;
    // SAFETY: the type is Vulkan's, and the arguments are passed on as they are.
    unsafe { original::<Create>(c"vkCreateBuffer")(device, info, allocator, buffer) }
}

/// The start of `VkPhysicalDeviceProperties`.
#[repr(C)]
struct Properties {
    versions_and_ids: [u32; 4],
    device_type: u32,
}

/// The start of `VkPhysicalDeviceProperties2`.
#[repr(C)]
struct Properties2 {
    kind: i32,
    next: Pointer,
    properties: Properties,
}

/// `VkPhysicalDeviceMemoryProperties`.
#[repr(C)]
struct MemoryProperties {
    type_count: u32,
    types: [[u32; 2]; 32],
    heap_count: u32,
    heaps: [Heap; 16],
}

#[repr(C)]
struct Heap {
    size: u64,
    flags: u32,
}

/// Lets lavapipe answer a query about a physical device.
///
/// # Safety
/// The function `name` takes a device and a place for a structure that starts as `T`, and these are its arguments.
unsafe fn query<'a, T>(name: &CStr, device: Pointer, answer: *mut T) -> &'a mut T {
    // SAFETY: the type and the arguments are the function's, and it fills the structure.
    unsafe {
        original::<unsafe extern "C" fn(Pointer, *mut T)>(name)(device, answer);
        &mut *answer
    }
}

fn pose(properties: &mut Properties) {
    properties.device_type = setting("FAULTY_DEVICE_TYPE").map_or(properties.device_type, |kind| kind as u32);
}

unsafe extern "C" fn get_properties(device: Pointer, answer: *mut Properties) {
    // SAFETY: this stands in for that function, so the arguments are its own.
    pose(unsafe { query(c"vkGetPhysicalDeviceProperties", device, answer) });
}

unsafe extern "C" fn get_properties_2(device: Pointer, answer: *mut Properties2) {
    // SAFETY: this stands in for that function, so the arguments are its own.
    pose(&mut unsafe { query(c"vkGetPhysicalDeviceProperties2", device, answer) }.properties);
}

unsafe extern "C" fn get_memory_properties(device: Pointer, answer: *mut MemoryProperties) {
    // SAFETY: this stands in for that function, so the arguments are its own.
    let memory = unsafe { query(c"vkGetPhysicalDeviceMemoryProperties", device, answer) };
    for heap in &mut memory.heaps[..memory.heap_count as usize] {
        heap.size = setting("FAULTY_HEAP").unwrap_or(heap.size);
    }
}

/// It leaves the buffer that should have received the timestamps at its first zeros.
extern "C" fn do_nothing() {}
