//! A stand-in for NCCL's all-reduce. Ranks exchange files in a temporary folder named by their id.

use super::state::{lock, submit};
use super::{Out, non_null, put, report};
use crate::error::{Code, Result, ensure, error};
use std::ffi::c_char;
use std::hash::{BuildHasher, RandomState};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

const FLOAT32: u32 = 7;
const SUM: u32 = 0;
const AVERAGE: u32 = 4;
const PATIENCE: Duration = Duration::from_secs(600);

#[repr(C)]
pub struct UniqueId(pub [u8; 128]);

pub struct Communicator {
    folder: PathBuf,
    rank: i32,
    /// Each rank's process, to notice when one has died.
    processes: Vec<u32>,
    rounds: AtomicU64,
    is_closed: AtomicBool,
}

impl Communicator {
    /// Sends `bytes` to every rank, and returns what each sent. A file has one reader, who removes it.
    fn exchange(&self, bytes: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        let round = self.rounds.fetch_add(1, Relaxed);
        let ranks = self.processes.len() as i32;
        let letter = |from: i32, to: i32| self.folder.join(format!("{round}-{from}-{to}"));
        for to in 0..ranks {
            let draft = letter(self.rank, to).with_extension("part");
            fs::write(&draft, bytes)?;
            fs::rename(draft, letter(self.rank, to))?;
        }
        let start = Instant::now();
        let receive = |from: i32| loop {
            let has_left = self.has_left(from);
            match fs::read(letter(from, self.rank)) {
                Ok(bytes) => break fs::remove_file(letter(from, self.rank)).map(|()| bytes),
                Err(_) if has_left || self.is_closed.load(Relaxed) || start.elapsed() > PATIENCE => {
                    break Err(io::Error::other(format!("rank {from} does not answer")));
                }
                Err(_) => thread::sleep(Duration::from_millis(1)),
            }
        };
        (0..ranks).map(receive).collect()
    }

    fn has_left(&self, rank: i32) -> bool {
        let process = self.processes[rank as usize];
        let is_dead =
            || fs::read_to_string(format!("/proc/{process}/stat")).map_or(true, |stat| stat.contains(") Z "));
        self.folder.join(format!("left-{rank}")).exists() || process != 0 && is_dead()
    }

    fn all_reduce(&self, from: u64, to: u64, count: usize, divisor: f32) -> Result {
        let mut bytes = vec![0; 4 * count];
        lock()?.memory.read_back(from, &mut bytes)?;
        let parts =
            self.exchange(&bytes).map_err(|cause| error!(Unknown, "the all-reduce failed: {cause}"))?;
        ensure!(parts.iter().all(|part| part.len() == bytes.len()), InvalidValue, "the ranks' counts differ");
        for (index, out) in bytes.as_chunks_mut().0.iter_mut().enumerate() {
            let sum: f32 = parts.iter().map(|part| f32::from_le_bytes(part.as_chunks().0[index])).sum();
            *out = (sum / divisor).to_le_bytes();
        }
        let driver = lock()?;
        driver.memory.store(to, &bytes)?;
        driver.count("all_reduce", || format!("\"bytes\":{}", bytes.len()))
    }
}

/// Runs a call, and gives its outcome as an `ncclResult_t`.
fn nccl(function: &str, call: impl FnOnce() -> Result) -> u32 {
    match report(function, call) {
        0 => 0,
        code if code == Code::Unknown as u32 => 2,
        code if code == Code::InvalidValue as u32 => 4,
        _ => 1,
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn ncclGetVersion(version: Out<i32>) -> u32 {
    nccl("ncclGetVersion", || put(version, 21805))
}

#[unsafe(no_mangle)]
pub extern "C" fn ncclGetErrorString(result: u32) -> *const c_char {
    let text = match result {
        0 => c"no error",
        1 => c"unhandled cuda error",
        2 => c"unhandled system error",
        4 => c"invalid argument",
        _ => c"unknown result code",
    };
    text.as_ptr()
}

#[unsafe(no_mangle)]
pub extern "C" fn ncclGetUniqueId(id: Out<UniqueId>) -> u32 {
    let mut bytes = [0; 128];
    bytes[..8].copy_from_slice(&RandomState::new().hash_one(std::process::id()).to_le_bytes());
    nccl("ncclGetUniqueId", || put(id, UniqueId(bytes)))
}

#[unsafe(no_mangle)]
pub extern "C" fn ncclCommInitRank(
    out: Out<*const Communicator>,
    ranks: i32,
    id: UniqueId,
    rank: i32,
) -> u32 {
    nccl("ncclCommInitRank", || {
        ensure!((0..ranks).contains(&rank), InvalidValue, "there is no rank {rank} among {ranks}");
        let name = u64::from_le_bytes(id.0.as_chunks().0[0]);
        let mut communicator = Communicator {
            folder: std::env::temp_dir().join(format!("cudasim-nccl-{name:016x}")),
            rank,
            processes: vec![0; ranks as usize],
            rounds: AtomicU64::new(0),
            is_closed: AtomicBool::new(false),
        };
        let greetings = fs::create_dir_all(&communicator.folder)
            .and_then(|()| communicator.exchange(&std::process::id().to_le_bytes()))
            .map_err(|cause| error!(Unknown, "the ranks cannot meet: {cause}"))?;
        communicator.processes =
            greetings.into_iter().map(|bytes| bytes.try_into().map_or(0, u32::from_le_bytes)).collect();
        put(out, Arc::into_raw(Arc::new(communicator)))
    })
}

/// # Safety
/// `communicator` must be null, or live and from [`ncclCommInitRank`].
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ncclAllReduce(
    from: u64,
    to: u64,
    count: usize,
    datatype: u32,
    operation: u32,
    communicator: *const Communicator,
    stream: super::Handle,
) -> u32 {
    nccl("ncclAllReduce", || {
        non_null(communicator)?;
        let is_known = datatype == FLOAT32 && matches!(operation, SUM | AVERAGE);
        ensure!(is_known, InvalidValue, "only the sum and the average of f32 are simulated");
        // SAFETY: the pointer came from `Arc::into_raw`, and the caller's reference is still counted.
        let communicator = unsafe {
            Arc::increment_strong_count(communicator);
            Arc::from_raw(communicator)
        };
        let divisor = if operation == SUM { 1.0 } else { communicator.processes.len() as f32 };
        submit(stream, move || communicator.all_reduce(from, to, count, divisor))
    })
}

/// # Safety
/// `communicator` must be null, or live and from [`ncclCommInitRank`]. It is dead afterwards.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ncclCommDestroy(communicator: *const Communicator) -> u32 {
    if !communicator.is_null() {
        // SAFETY: the pointer came from `Arc::into_raw`, and the caller gives up its reference.
        let communicator = unsafe { Arc::from_raw(communicator) };
        communicator.is_closed.store(true, Relaxed);
        // Tidying is best effort: two ranks that leave at once may both try it.
        let _ = fs::write(communicator.folder.join(format!("left-{}", communicator.rank)), "");
        if (0..communicator.processes.len() as i32).all(|rank| communicator.has_left(rank)) {
            let _ = fs::remove_dir_all(&communicator.folder);
        }
    }
    0
}

/// # Safety
/// As for [`ncclCommDestroy`].
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ncclCommAbort(communicator: *const Communicator) -> u32 {
    // SAFETY: the contracts are the same.
    unsafe { ncclCommDestroy(communicator) }
}
