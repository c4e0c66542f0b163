//! Threads that share the tasks of one step.
//!
//! A small network's step lasts microseconds, so workers spin briefly between steps instead of sleeping.
//! Each thread starts on its own stretch of the tasks, which keeps an image in one core's cache from step to
//! step, and then helps the others. A worker that the system has descheduled is never waited for unless it
//! holds a task.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::advice;

/// How long a worker waits for the next step before it sleeps.
const SPIN: Duration = Duration::from_micros(300);

/// A counter with cache lines of its own, so that threads do not contend for its neighbours.
#[derive(Default)]
#[repr(align(128))]
struct Padded(AtomicUsize);

struct Job<'a> {
    tasks: usize,
    /// It takes the index of the task, and that of the thread.
    work: &'a (dyn Fn(usize, usize) + Sync),
}

struct Shared {
    /// The current [`Job`], or null between steps.
    job: AtomicPtr<()>,
    /// It rises whenever the workers are to look at `job` or `stopping`.
    generation: Padded,
    /// Workers that may be reading `job`.
    active: Padded,
    /// The next task of each thread's stretch.
    next: Vec<Padded>,
    stopping: AtomicBool,
}

impl Shared {
    /// Runs the tasks of this thread's own stretch, and then what is left of the others'.
    fn work(&self, job: &Job, thread: usize) {
        let threads = self.next.len();
        for owner in (thread..threads).chain(0..thread) {
            let end = job.tasks * (owner + 1) / threads;
            while self.next[owner].0.load(Relaxed) < end {
                let task = self.next[owner].0.fetch_add(1, Relaxed);
                if task < end {
                    (job.work)(task, thread);
                }
            }
        }
    }

    fn serve(&self, thread: usize) {
        let mut seen = 0;
        while !self.stopping.load(SeqCst) {
            spin_until(|| self.generation.0.load(SeqCst) != seen, std::thread::park);
            seen = self.generation.0.load(SeqCst);
            self.active.0.fetch_add(1, SeqCst);
            // SAFETY: `ThreadPool::run` keeps the job alive until it has cleared the pointer and seen no one active.
            if let Some(job) = unsafe { self.job.load(SeqCst).cast::<Job>().as_ref() } {
                let outcome =
                    std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| self.work(job, thread)));
                // The caller would otherwise wait for ever, or go on with a result that has a hole in it.
                outcome.unwrap_or_else(|_| std::process::abort());
            }
            self.active.0.fetch_sub(1, SeqCst);
        }
    }
}

/// Spins until `ready`. After [`SPIN`], it calls `rest` between spells of spinning.
fn spin_until(ready: impl Fn() -> bool, rest: fn()) {
    let mut started = None;
    for round in 1_usize.. {
        if ready() {
            return;
        }
        std::hint::spin_loop();
        if round % 128 == 0 {
            if started.get_or_insert_with(Instant::now).elapsed() > SPIN {
                rest()
            } else {
                std::thread::yield_now()
            }
        }
    }
}

pub struct ThreadPool {
    shared: Arc<Shared>,
    workers: Vec<JoinHandle<()>>,
}

/// Withdraws the job even when the caller's own task panics.
struct Published<'a>(&'a Shared);

impl Drop for Published<'_> {
    fn drop(&mut self) {
        self.0.job.store(std::ptr::null_mut(), SeqCst);
        spin_until(|| self.0.active.0.load(SeqCst) == 0, std::thread::yield_now);
    }
}

impl ThreadPool {
    pub fn new(threads: usize) -> Result<Self> {
        let shared = Arc::new(Shared {
            job: AtomicPtr::default(),
            generation: Padded::default(),
            active: Padded::default(),
            next: (0..threads).map(|_| Padded::default()).collect(),
            stopping: AtomicBool::new(false),
        });
        let mut pool = Self { shared, workers: Vec::new() };
        for thread in 1..threads {
            let shared = pool.shared.clone();
            let worker = std::thread::Builder::new().spawn(move || shared.serve(thread));
            let problem = || format!("cannot start {threads} threads{}", advice::ways(&["lower <threads>"]));
            pool.workers.push(worker.with_context(problem)?);
        }
        Ok(pool)
    }

    /// Calls `work(task, thread)` once for every task, and returns when all are done.
    pub fn run(&mut self, tasks: usize, work: &(dyn Fn(usize, usize) + Sync)) {
        if tasks == 1 || self.workers.is_empty() {
            return (0..tasks).for_each(|task| work(task, 0));
        }
        let shared = &*self.shared;
        let job = Job { tasks, work };
        for (thread, next) in shared.next.iter().enumerate() {
            next.0.store(tasks * thread / shared.next.len(), Relaxed);
        }
        let _published = Published(shared);
        shared.job.store(std::ptr::from_ref(&job).cast_mut().cast(), SeqCst);
        self.wake(tasks - 1);
        shared.work(&job, 0);
    }

    fn wake(&self, workers: usize) {
        self.shared.generation.0.fetch_add(1, SeqCst);
        self.workers.iter().take(workers).for_each(|worker| worker.thread().unpark());
    }
}

impl Drop for ThreadPool {
    fn drop(&mut self) {
        self.shared.stopping.store(true, SeqCst);
        self.wake(usize::MAX);
        self.workers.drain(..).for_each(|worker| drop(worker.join()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_task_runs_exactly_once() {
        let mut pool = ThreadPool::new(3).unwrap();
        for tasks in (0..2000).map(|round| round % 23) {
            let runs: Vec<_> = (0..tasks).map(|_| AtomicUsize::new(0)).collect();
            pool.run(tasks, &|task, _| _ = runs[task].fetch_add(1, Relaxed));
            assert!(runs.iter().all(|count| count.load(Relaxed) == 1));
        }
    }
}
