//! Everything that the process's driver holds, and the work that it can be given.

use super::Handle;
use super::backlog::{Point, Work};
use super::capture::{Capture, Event, Stream};
use crate::config::Config;
use crate::counters;
use crate::error::{Result, bail, ensure, error};
use crate::exec::Launch;
use crate::kernel::Kernel;
use crate::machine::global::GlobalMemory;
use crate::ptx::Module;
use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

static DRIVER: OnceLock<Mutex<Driver>> = OnceLock::new();

thread_local! {
    /// The devices of this thread's stack of contexts.
    pub static CONTEXTS: RefCell<Vec<u32>> = const { RefCell::new(Vec::new()) };
}

pub fn initialise() -> Result {
    let config = Config::from_env()?;
    ensure!(!config.is_mismatched, DriverMismatch, "CUDASIM_DRIVER_MISMATCH is set");
    ensure!(config.devices > 0, NoDevice, "CUDASIM_DEVICES is 0");
    DRIVER.get_or_init(|| {
        Mutex::new(Driver {
            retained: HashMap::new(),
            memory: GlobalMemory::new(config.is_sampling),
            config,
            pinned: HashMap::new(),
            modules: Table::new("module"),
            functions: Table::new("function"),
            streams: Table::new("stream"),
            events: Table::new("event"),
            captures: Table::new("capture"),
            graphs: Table::new("graph"),
            executables: Table::new("executable graph"),
        })
    });
    Ok(())
}

pub fn lock() -> Result<MutexGuard<'static, Driver>> {
    let Some(driver) = DRIVER.get() else { bail!(NotInitialized, "cuInit has not been called") };
    Ok(driver.lock().unwrap_or_else(PoisonError::into_inner))
}

/// Objects by handle. No handle is used twice, so a stale one is always caught.
pub struct Table<T> {
    kind: &'static str,
    pub items: HashMap<Handle, T>,
}

impl<T> Table<T> {
    fn new(kind: &'static str) -> Self {
        Self { kind, items: HashMap::new() }
    }

    pub fn insert(&mut self, item: T) -> Handle {
        static NEXT: AtomicUsize = AtomicUsize::new(1 << 32);
        let handle = NEXT.fetch_add(16, Relaxed);
        self.items.insert(handle, item);
        handle
    }

    pub fn get(&mut self, handle: Handle) -> Result<&mut T> {
        self.items
            .get_mut(&handle)
            .ok_or_else(|| error!(InvalidHandle, "{handle:#x} is not a live {}", self.kind))
    }

    pub fn remove(&mut self, handle: Handle) -> Result<T> {
        self.items
            .remove(&handle)
            .ok_or_else(|| error!(InvalidHandle, "{handle:#x} is not a live {}", self.kind))
    }
}

pub struct Function {
    pub kernel: Arc<Kernel>,
    pub module: Handle,
    pub dynamic_shared_limit: usize,
}

#[repr(align(256))]
#[derive(Clone)]
pub struct PinnedChunk(pub [u8; 256]);

pub struct Driver {
    pub config: Config,
    /// The reference count of each device's primary context.
    pub retained: HashMap<u32, usize>,
    pub memory: GlobalMemory,
    pub pinned: HashMap<usize, Vec<PinnedChunk>>,
    pub modules: Table<Module>,
    pub functions: Table<Function>,
    pub streams: Table<Stream>,
    pub events: Table<Event>,
    pub captures: Table<Capture>,
    pub graphs: Table<Vec<Work>>,
    pub executables: Table<Vec<Work>>,
}

impl Driver {
    pub fn current_device(&self) -> Result<u32> {
        let device = CONTEXTS.try_with(|stack| stack.borrow().last().copied()).ok().flatten();
        let live = device.filter(|device| self.retained.get(device).is_some_and(|&count| count > 0));
        live.ok_or_else(|| error!(InvalidContext, "this thread has no live current context"))
    }

    pub fn check_device(&self, ordinal: i32) -> Result<u32> {
        let device = u32::try_from(ordinal).ok().filter(|&device| device < self.config.devices);
        device.ok_or_else(|| error!(InvalidDevice, "there is no device {ordinal}"))
    }

    pub fn count(&self, event: &str, fields: impl FnOnce() -> String) -> Result {
        self.config.counters.as_ref().map_or(Ok(()), |path| counters::append(path, event, &fields()))
    }

    pub fn is_pinned(&self, host: *const u8) -> bool {
        self.pinned.values().any(|chunks| chunks.as_ptr_range().contains(&host.cast()))
    }

    /// The point after a late stream's work so far. Any other stream has finished its work.
    pub fn end_of(&self, stream: Handle) -> Option<Point> {
        Some(self.streams.items.get(&stream)?.backlog.as_ref()?.end())
    }

    pub fn launch(&self, launch: &Launch) -> Result {
        if self.config.broken_kernels.contains(&launch.kernel.name) {
            return Ok(());
        }
        let profiles = launch.run(&self.memory, self.config.counters.is_some(), self.config.is_sampling)?;
        self.count("launch", || counters::launch_fields(launch, &profiles))
    }
}

/// Runs work now, unless the stream is capturing or late. The caller must not hold the lock.
pub fn submit(stream: Handle, work: impl Fn() -> Result + Send + Sync + 'static) -> Result {
    {
        let mut driver = lock()?;
        driver.current_device()?;
        if let Some(capture) = driver.capture_for_work(stream)? {
            capture.record(stream, Arc::new(work));
            return Ok(());
        }
        if let Some(backlog) = driver.streams.items.get(&stream).and_then(|stream| stream.backlog.as_ref()) {
            backlog.push(Arc::new(work));
            return Ok(());
        }
    }
    work()
}

/// Runs all that a stream has been given. The caller must not hold the lock.
pub fn finish_stream(stream: Handle) -> Result {
    let end = lock()?.end_of(stream);
    end.map_or(Ok(()), |end| end.reach())
}

/// Runs all that the streams of the current device have been given. The caller must not hold the lock.
pub fn finish_device() -> Result {
    let driver = lock()?;
    let device = driver.current_device()?;
    let own = driver.streams.items.iter().filter(|(_, stream)| stream.device == device);
    let mut streams: Vec<Handle> = own.map(|(&handle, _)| handle).collect();
    drop(driver);
    // The order is fixed, so that a failure repeats.
    streams.sort_unstable();
    streams.into_iter().try_for_each(finish_stream)
}
