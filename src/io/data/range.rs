//! Which stored values of an array stand for black and white.

use anyhow::{Result, bail};

use super::arrays::Part;
use crate::io::array::Element;
use crate::report;

/// Resampled or normalised floats overshoot their range by rounding.
const SLACK: f64 = 1e-3;
/// How far a float32 of k/255 may lie from k, in levels.
const LEVEL_TOLERANCE: f64 = 1e-4;
const BYTE_RANGE: [f64; 2] = [0.0, 255.0];

/// The range, and whether every value lies on one of 256 levels in it. Fails on a value that is not finite.
pub fn resolve(parts: &[Part], given: &[f64]) -> Result<([f64; 2], bool)> {
    let given = <[f64; 2]>::try_from(given).ok();
    let element = parts[0].element;
    if parts.iter().all(|part| part.element == Element::U8) && given.is_none_or(|range| range == BYTE_RANGE) {
        // Masks and binarised digits come as bytes of 0 and 1.
        let binary = given.is_none() && all_values(parts, |value| value <= 1.0)?;
        return Ok((if binary { [0.0, 1.0] } else { BYTE_RANGE }, true));
    }
    let [least, most] = extremes(parts)?;
    let within =
        |[low, high]: [f64; 2]| least >= low - SLACK * (high - low) && most <= high + SLACK * (high - low);
    let on_levels = |[low, high]: [f64; 2]| {
        let scale = 255.0 / (high - low);
        all_values(parts, |value| {
            let level = ((value - low) * scale).clamp(0.0, 255.0);
            (level - f64::from((level + 0.5) as u8)).abs() <= LEVEL_TOLERANCE
        })
    };
    let found = format!("its {element} values run from {} to {}", least as f32, most as f32);
    let range = match given {
        Some(range @ [low, high]) => {
            if !within(range) {
                report::warn(format!("clipping the data to --range {low},{high}: {found}"));
            }
            range
        }
        None if within([0.0, 1.0]) => [0.0, 1.0],
        None if within([-1.0, 1.0]) && element.is_float() && least < -0.25 => [-1.0, 1.0],
        None if within(BYTE_RANGE) && (most >= 200.0 || (most >= 64.0 && on_levels(BYTE_RANGE)?)) => {
            BYTE_RANGE
        }
        None if element.with_big_endian(false) == Element::U16 && most >= 32768.0 => [0.0, 65535.0],
        None => bail!(
            "{found}, so black and white are unclear; name them with --range LOW,HIGH, such as --range={},{}",
            least.floor(),
            most.ceil().max(least.floor() + 1.0)
        ),
    };
    if given.is_none() {
        report::note(format!(
            "taking {} as black and {} as white; --range LOW,HIGH sets others",
            range[0], range[1]
        ));
    }
    Ok((range, on_levels(range)?))
}

fn extremes(parts: &[Part]) -> Result<[f64; 2]> {
    let [mut least, mut most] = [f64::MAX, f64::MIN];
    for part in parts {
        for index in 0..part.shape.n {
            for value in part.values(index)? {
                if !value.is_finite() {
                    bail!("{} holds {value}; replace values that are not finite", part.describe(index));
                }
                least = if value < least { value } else { least };
                most = if value > most { value } else { most };
            }
        }
    }
    Ok([least, most])
}

fn all_values(parts: &[Part], test: impl Fn(f64) -> bool) -> Result<bool> {
    for part in parts {
        for index in 0..part.shape.n {
            if !part.values(index)?.into_iter().all(&test) {
                return Ok(false);
            }
        }
    }
    Ok(true)
}
