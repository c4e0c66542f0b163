//! Sums gradients across GPUs with NCCL, on a stream beside the backward pass.

use std::ffi::CStr;
use std::sync::Arc;

use anyhow::{Result, bail};
use cudarc::nccl::sys::{self, ncclResult_t};

use super::driver::{Event, Stream};
use super::memory::{Allocation, Queue};
use crate::runtime::{Array, Peers, Reducer};

pub struct Nccl {
    queue: Arc<Queue>,
    stream: Stream,
    link: Event,
    communicator: sys::ncclComm_t,
    /// What is being summed stays alive until the queue has been told to wait for it.
    pending: Vec<Array>,
}

fn check(result: ncclResult_t) -> Result<()> {
    if result == ncclResult_t::ncclSuccess {
        return Ok(());
    }
    // SAFETY: NCCL is loaded, and gives a static string.
    let text = unsafe { CStr::from_ptr(sys::ncclGetErrorString(result)) }.to_string_lossy();
    bail!("NCCL failed: {text}; another rank may have stopped, and NCCL_DEBUG=WARN tells more")
}

impl Nccl {
    /// `None` on every rank if any lacks NCCL or cannot join, as when two ranks share a GPU.
    pub fn connect(queue: &Arc<Queue>, peers: &dyn Peers) -> Result<Option<Self>> {
        let (stream, link) = (queue.context.stream()?, queue.context.event()?);
        let mut id = sys::ncclUniqueId { internal: [0; _] };
        // SAFETY: loading NCCL runs only its own initialisers, and `id` is a place for a result.
        let is_ready = unsafe {
            sys::is_culib_present() && (peers.rank() > 0 || check(sys::ncclGetUniqueId(&mut id)).is_ok())
        };
        if !peers.all(is_ready) {
            return Ok(None);
        }
        peers.broadcast(bytemuck::cast_slice_mut(&mut id.internal));
        let mut communicator = std::ptr::null_mut();
        // SAFETY: the device's context is current, and `communicator` is a place for a result.
        let joined =
            unsafe { sys::ncclCommInitRank(&mut communicator, peers.size() as i32, id, peers.rank() as i32) };
        let nccl = check(joined).ok().map(|()| Self {
            queue: queue.clone(),
            stream,
            link,
            communicator,
            pending: Vec::new(),
        });
        Ok(if peers.all(nccl.is_some()) { nccl } else { None })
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
        let (float, sum) = (sys::ncclDataType_t::ncclFloat32, sys::ncclRedOp_t::ncclSum);
        // SAFETY: the range was checked and `pending` keeps it alive. NCCL allows a sum in place.
        check(unsafe {
            sys::ncclAllReduce(
                address as _,
                address as _,
                count,
                float,
                sum,
                self.communicator,
                self.stream.raw.cast(),
            )
        })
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
        // SAFETY: the communicator is live, and is not used again.
        unsafe {
            if is_idle {
                sys::ncclCommDestroy(self.communicator)
            } else {
                sys::ncclCommAbort(self.communicator)
            }
        };
    }
}
