//! Sums gradients across GPUs with NCCL, on a stream beside the backward pass.

use std::sync::Arc;

use anyhow::Result;

use super::driver::{Event, Stream};
use super::memory::{Allocation, Queue};
use super::nccl_library::{Communicator, FLOAT32, Library, NAMES, SUM, UniqueId};
use crate::runtime::{Array, OwnReducer, Peers, Reducer};

struct Nccl {
    library: &'static Library,
    queue: Arc<Queue>,
    stream: Stream,
    link: Event,
    communicator: Communicator,
    /// What is being summed stays alive until the queue has been told to wait for it.
    pending: Vec<Array>,
}

/// Joining waits for every rank, with no time limit. So the ranks first agree that all of them will.
pub fn connect(queue: &Arc<Queue>, peers: &dyn Peers) -> Result<OwnReducer> {
    let gpus = peers.all_gather(&queue.context.uuid()?);
    if let Some(reason) = obstacle(&gpus) {
        return Ok(OwnReducer::Absent(reason));
    }
    let library = match agree(peers, Library::get().ok_or_else(missing_library)) {
        Ok(library) => library,
        Err(reason) => return Ok(OwnReducer::Absent(reason)),
    };
    let stream = queue.context.stream()?;
    let link = queue.context.event()?;
    let mut id = UniqueId([0; _]);
    // SAFETY: `id` is a place for the result.
    let status = if peers.rank() == 0 { unsafe { (library.get_unique_id)(&mut id) } } else { 0 };
    let joined = agree(peers, library.check(status)).and_then(|()| {
        let ids = peers.all_gather(&id.0);
        id.0.copy_from_slice(&ids[0]);
        let mut communicator = std::ptr::null_mut();
        // SAFETY: making the stream left the device's context current, and `communicator` is a place for the result.
        let status = unsafe {
            (library.comm_init_rank)(&mut communicator, gpus.len() as i32, id, peers.rank() as i32)
        };
        let nccl = || Nccl { library, queue: queue.clone(), stream, link, communicator, pending: Vec::new() };
        agree(peers, library.check(status).map(|()| nccl()))
    });
    Ok(match joined {
        Ok(nccl) => {
            OwnReducer::Present { name: format!("NCCL {}", library.version()?), reducer: Box::new(nccl) }
        }
        Err(reason) => OwnReducer::Absent(reason),
    })
}

/// Why NCCL cannot join these GPUs, of which each rank has one.
fn obstacle(gpus: &[Vec<u8>]) -> Option<String> {
    gpus.iter().enumerate().find_map(|(rank, gpu)| {
        let earlier = gpus[..rank].iter().position(|other| other == gpu)?;
        Some(format!("ranks {earlier} and {rank} share a GPU, which NCCL does not allow"))
    })
}

fn missing_library() -> anyhow::Error {
    let name = NAMES[0].to_string_lossy();
    anyhow::anyhow!("{name} cannot be loaded; `pip install nvidia-nccl-cu12` has it, for LD_LIBRARY_PATH")
}

/// `outcome` if every rank succeeded, and otherwise the first rank's failure, on all of them.
fn agree<T>(peers: &dyn Peers, outcome: Result<T>) -> Result<T, String> {
    let own = outcome
        .as_ref()
        .err()
        .map(|error| format!("on rank {}, {error:#}", peers.rank()))
        .unwrap_or_default();
    match peers.all_gather(own.as_bytes()).into_iter().find(|failure| !failure.is_empty()) {
        Some(failure) => Err(String::from_utf8_lossy(&failure).into_owned()),
        None => outcome.map_err(|_| own),
    }
}

impl Reducer for Nccl {
    fn start(&mut self, array: &Array) -> Result<()> {
        let count = array.shape().elements();
        let address = array.buffer().memory_as::<Allocation>()?.floats(array.offset(), count);
        array.buffer().mark_changed();
        self.pending.push(array.clone());
        self.queue.context.enter()?;
        self.stream.follow(&self.queue.stream, &self.link)?;
        let stream = self.stream.raw.cast();
        // SAFETY: the range was checked and `pending` keeps it alive. NCCL allows a sum in place.
        let status = unsafe {
            (self.library.all_reduce)(address, address, count, FLOAT32, SUM, self.communicator, stream)
        };
        self.library.check(status)
    }

    fn finish(&mut self) -> Result<()> {
        self.queue.context.enter()?;
        self.queue.stream.follow(&self.stream, &self.link)?;
        self.pending.clear();
        Ok(())
    }
}

impl Drop for Nccl {
    fn drop(&mut self) {
        // Sums that are unfinished may be waiting for a rank that has died.
        let is_idle =
            self.pending.is_empty() && self.queue.context.enter().is_ok() && self.link.wait().is_ok();
        let end = if is_idle { self.library.comm_destroy } else { self.library.comm_abort };
        // SAFETY: the communicator is live, and is not used again.
        unsafe { end(self.communicator) };
    }
}
