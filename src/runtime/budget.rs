//! Fitting work into a limited amount of memory, before any of it is allocated.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};

use super::{Device, Plan};
use crate::advice;

/// A number of bytes. It parses from `4GiB`, `4G`, `1.5 GB`, `512m` and the like.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bytes(pub u64);

impl FromStr for Bytes {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let hint = || format!("`{text}` is not a size; write it as 4GiB, 4G, 4GB or 512M");
        let lower = text.trim().to_lowercase();
        let (number, unit) = lower.split_at(lower.find(char::is_alphabetic).unwrap_or(lower.len()));
        let power = unit.chars().next().and_then(|letter| "kmgt".find(letter)).map_or(0, |index| index + 1);
        let base: f64 = match (power, &unit[power.min(1)..]) {
            (_, "" | "b") if power == 0 => 1.0,
            (1.., "" | "i" | "ib") => 1024.0,
            (1.., "b") => 1000.0,
            _ => bail!(hint()),
        };
        let bytes = number.trim().parse::<f64>().ok().with_context(hint)? * base.powi(power as i32);
        ensure!(bytes >= 1.0, hint());
        Ok(Self(bytes as u64))
    }
}

impl fmt::Display for Bytes {
    /// Rounds up, so that a size which is said to be needed is enough.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog2() / 10).min(4);
        let value = (self.0 as f64 / 1024_f64.powi(power as i32) * 100.0).ceil() / 100.0;
        write!(f, "{value} {}", ["B", "KiB", "MiB", "GiB", "TiB"][power as usize])
    }
}

/// An allocation failed. The device is still usable, so the caller may plan again with less.
#[derive(Debug)]
pub struct OutOfMemory {
    pub wanted: Bytes,
}

impl fmt::Display for OutOfMemory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ways =
            advice::ways(&["lower <memory>", "lower <batch>", "stop other programs that use the device"]);
        write!(f, "out of memory: cannot allocate {}{ways}", self.wanted)
    }
}

impl std::error::Error for OutOfMemory {}

impl Device {
    /// Most of what was free, since the process needs some besides. Unlimited where the driver does not tell.
    pub(crate) fn default_budget(&self) -> u64 {
        self.info().free_bytes.map_or(u64::MAX, |free| free / 10 * 9)
    }

    /// The memory that compiling and running `plan` takes, with every array that it uses.
    pub(crate) fn footprint(&self, plan: &Plan) -> Result<u64> {
        let arrays = plan.buffers().map(|buffer| buffer.bytes()).fold(0, u64::saturating_add);
        Ok(arrays.saturating_add(self.backend().workspace_bytes(plan)?))
    }
}

/// The largest batch up to `wanted` and `largest` that fits in `budget`, and the bytes that it needs.
///
/// `needs` gives a batch's bytes, and fails for one that the device cannot run at all. The batch is then
/// evened out over the number of rounds that `wanted` takes.
pub fn largest_batch(
    wanted: usize,
    largest: usize,
    budget: u64,
    mut needs: impl FnMut(usize) -> Result<u64>,
) -> Result<(usize, u64)> {
    // Where a smaller batch can make room for it, a twentieth is left for the program and its data.
    let roomy = budget - budget / 20;
    let first_try = wanted.div_ceil(wanted.div_ceil(largest.max(1)));
    if let Some(bytes) = needs(first_try).ok().filter(|&bytes| bytes <= roomy) {
        return Ok((first_try, bytes));
    }
    let least = needs(1)?;
    let mut fitting = |batch| needs(batch).ok().filter(|&bytes| bytes <= roomy);
    ensure!(
        least <= budget,
        "this needs {} of memory even for one image at a time, and the budget is {}{}",
        Bytes(least),
        Bytes(budget),
        advice::ways(&["raise <memory>", "use a smaller model or image size"])
    );
    let mut best = 1;
    let mut best_bytes = least;
    let mut too_large = first_try;
    while too_large - best > 1 {
        let middle = best.midpoint(too_large);
        match fitting(middle) {
            Some(bytes) => {
                best = middle;
                best_bytes = bytes;
            }
            None => too_large = middle,
        }
    }
    let even = wanted.div_ceil(wanted.div_ceil(best));
    Ok(fitting(even).map_or((best, best_bytes), |bytes| (even, bytes)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_parse_as_people_write_them() {
        for (text, bytes) in
            [("4GiB", 4 << 30), ("4g", 4 << 30), ("1.5 GB", 1_500_000_000), ("512M", 512 << 20), ("90", 90)]
        {
            assert_eq!(text.parse::<Bytes>().unwrap(), Bytes(bytes));
        }
        for text in ["", "G", "-1G", "0", "4 gigs", "4é", "nan", "4ib"] {
            assert!(text.parse::<Bytes>().is_err(), "{text}");
        }
        assert_eq!(Bytes((3 << 29) + 1).to_string(), "1.51 GiB");
    }

    #[test]
    fn the_batch_is_the_evenest_that_fits() {
        let needs = |batch: usize| {
            ensure!(batch <= 100, "a tensor is too large");
            Ok(1000 + 10 * batch as u64)
        };
        assert_eq!(largest_batch(64, 999, 5000, needs).unwrap(), (64, 1640));
        assert_eq!(largest_batch(64, 999, 1300, needs).unwrap(), (22, 1220));
        assert_eq!(largest_batch(64, 999, 1660, needs).unwrap(), (32, 1320));
        assert_eq!(largest_batch(64, 999, 1010, needs).unwrap(), (1, 1010));
        assert_eq!(largest_batch(128, 999, 5000, needs).unwrap().0, 64);
        assert!(largest_batch(64, 999, 1000, needs).unwrap_err().to_string().contains("1010 B"));
    }
}
