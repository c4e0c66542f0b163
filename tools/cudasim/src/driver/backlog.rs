//! The work that a late stream has been given and has not run.
//!
//! Under `CUDASIM_STREAMS=late` nothing runs until the host waits for it, or for work that comes after it by an
//! event. That is the latest order that CUDA allows, so a missing wait gives a wrong result.

use crate::error::Result;
use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

/// What a stream runs, or a graph stores. It takes the driver's lock itself.
pub type Work = Arc<dyn Fn() -> Result + Send + Sync>;

#[derive(Default)]
struct Progress {
    pending: VecDeque<Work>,
    submitted: u64,
    finished: u64,
    /// Whether some host thread is running this stream's work.
    is_running: bool,
}

#[derive(Default)]
pub struct Backlog {
    progress: Mutex<Progress>,
    advanced: Condvar,
}

impl Backlog {
    fn progress(&self) -> MutexGuard<'_, Progress> {
        self.progress.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn push(&self, work: Work) {
        let mut progress = self.progress();
        progress.pending.push_back(work);
        progress.submitted += 1;
    }

    /// The point after all the work given so far.
    pub fn end(self: &Arc<Self>) -> Point {
        Point { backlog: self.clone(), position: self.progress().submitted }
    }
}

/// A place in a stream's order.
#[derive(Clone)]
pub struct Point {
    backlog: Arc<Backlog>,
    position: u64,
}

impl Point {
    /// Runs all that comes before this point. The caller must not hold the driver's lock.
    pub fn reach(&self) -> Result {
        let backlog = &self.backlog;
        loop {
            let must_wait =
                |progress: &mut Progress| progress.is_running && progress.finished < self.position;
            let waited = backlog.advanced.wait_while(backlog.progress(), must_wait);
            let mut progress = waited.unwrap_or_else(PoisonError::into_inner);
            if progress.finished >= self.position {
                return Ok(());
            }
            let work = progress.pending.pop_front().expect("unfinished work that nobody runs is pending");
            progress.is_running = true;
            drop(progress);

            let outcome = work();
            let mut progress = backlog.progress();
            progress.is_running = false;
            progress.finished += 1;
            backlog.advanced.notify_all();
            outcome?;
        }
    }
}
