//! Timing kernels and whole steps, and choosing kernel variants by their times.

mod checking;
mod timing;
mod tuning;
mod workload;

pub use checking::check;
pub use timing::{Peaks, Timing, kernel_benchmarks, time_case};
pub use tuning::{save_tuning, tune};
pub use workload::{Mode, Workload};
