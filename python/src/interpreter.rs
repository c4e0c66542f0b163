//! Runs work without the interpreter's lock, and carries messages, Ctrl-C and exceptions across it.

use std::cell::{Cell, RefCell};
use std::io::ErrorKind;
use std::time::{Duration, Instant};

use anyhow::Result;
use pyo3::exceptions::{PyFileNotFoundError, PyValueError};
use pyo3::prelude::*;
use score_engine::{ProgressDisplay, Reporter, WrongCall};

pyo3::import_exception!(score_engine._report, EngineError);

/// Taking the lock can mean waiting for another thread, so signals and progress take it only this often.
const POLL: Duration = Duration::from_millis(100);

thread_local! {
    /// What Python raised during this thread's work. It asks the work to stop, and is raised once that has.
    static RAISED: RefCell<Option<PyErr>> = const { RefCell::new(None) };
    static LAST_POLL: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// Runs `work` on this thread, while other threads may run Python.
pub fn run<T: Send>(py: Python<'_>, work: impl FnOnce() -> Result<T> + Send) -> PyResult<T> {
    // A callback may call the engine in turn, which must not take what the outer work is to raise.
    let outer = RAISED.take();
    let result = py.detach(work);
    match RAISED.replace(outer) {
        Some(raised) => Err(raised),
        None => result.map_err(exception_of),
    }
}

/// Calls into Python from within [`run`]. If that raises, the work is asked to stop.
pub fn call<T>(code: impl FnOnce(Python<'_>) -> PyResult<T>) -> Option<T> {
    let keep = |error| RAISED.with_borrow_mut(|raised| *raised = raised.take().or(Some(error)));
    Python::attach(code).map_err(keep).ok()
}

pub fn has_raised() -> bool {
    RAISED.with_borrow(Option::is_some)
}

fn exception_of(error: anyhow::Error) -> PyErr {
    let text = format!("{error:#}");
    let kind =
        error.chain().find_map(|cause| cause.downcast_ref::<std::io::Error>()).map(std::io::Error::kind);
    if error.is::<WrongCall>() {
        PyValueError::new_err(text)
    } else if kind == Some(ErrorKind::NotFound) {
        PyFileNotFoundError::new_err(text)
    } else {
        EngineError::new_err(text)
    }
}

fn report_module(py: Python<'_>) -> PyResult<Bound<'_, PyModule>> {
    py.import("score_engine._report")
}

pub struct PythonReporter;

impl Reporter for PythonReporter {
    fn note(&self, text: &str) {
        call(|py| report_module(py)?.call_method1("note", (text,)).map(drop));
    }

    fn warn(&self, text: &str) {
        call(|py| report_module(py)?.call_method1("warn", (text,)).map(drop));
    }

    fn progress(&self, what: &str, done: u64, total: u64) -> Option<Box<dyn ProgressDisplay>> {
        let line = call(|py| Ok(report_module(py)?.call_method1("Progress", (what, done, total))?.unbind()))?;
        Some(Box::new(Progress { line, last_update: Instant::now() }))
    }

    fn is_interrupted(&self) -> bool {
        if LAST_POLL.get().is_none_or(|last| last.elapsed() > POLL) {
            call(|py| py.check_signals());
            LAST_POLL.set(Some(Instant::now()));
        }
        has_raised()
    }
}

struct Progress {
    line: Py<PyAny>,
    last_update: Instant,
}

impl ProgressDisplay for Progress {
    fn update(&mut self, done: f64, details: &str) {
        if self.last_update.elapsed() > POLL {
            call(|py| self.line.call_method1(py, "update", (done, details)).map(drop));
            self.last_update = Instant::now();
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        call(|py| self.line.call_method0(py, "close").map(drop));
    }
}
