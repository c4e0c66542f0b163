//! How every kind of test says that it cannot run here.

use std::fmt::Display;
use std::io::Write;

/// Says that the running test is skipped, and why. In CI, where nothing may be missing, the test fails instead.
pub fn skip(reason: impl Display) {
    assert!(std::env::var_os("CI").is_none(), "a test cannot run: {reason:#}");
    let thread = std::thread::current();
    // The harness hides what a passing test prints with `eprintln!`, but not what it writes itself.
    let line = format!("SKIPPED {}: {reason:#}\n", thread.name().unwrap_or_default());
    std::io::stderr().write_all(line.as_bytes()).unwrap();
}
