//! Moves and conversions.

use super::integer::{clamp, value};
use super::lanewise::{Lanewise, vectorised};
use super::rounding::{Exact, Limits, Rounding, encode, half_to_single};
use super::{Class, Decoder, Op};
use crate::error::{Result, bail, ensure};
use crate::machine::{Slot, per_lane, space_of, window};
use crate::ptx::{Kind, Operand, Type};

pub fn mov(d: &mut Decoder) -> Result<Op> {
    d.class = Class::Move;
    let ty = d.take_type()?;
    let part = |count: usize| {
        ensure!(matches!(count, 2 | 4) && ty.width() >= 16, InvalidPtx, "cannot split into {count} parts");
        Ok(Type::new(Kind::Bits, ty.width() / count as u32))
    };
    Ok(match &d.statement.operands[..] {
        [Operand::Vector(parts), _] => {
            let part = part(parts.len())?;
            let dests = d.dests(part, parts.len())?;
            let source = d.source(ty)?;
            vectorised(
                #[inline(always)]
                move |machine, mask| {
                    let registers = &mut machine.warp.registers;
                    let words = [*registers.row(source.low), *registers.row(source.high)];
                    for (index, dest) in dests.iter().enumerate() {
                        let start = index * part.bits as usize;
                        let word = &words[start / 32];
                        registers.set_row(dest.low, mask, per_lane(|lane| word[lane] >> (start % 32)));
                    }
                    Ok(())
                },
            )
        }
        [_, Operand::Vector(parts)] => {
            let part = part(parts.len())?;
            let mut operands = Lanewise { dest: d.dest(ty)?, sources: [Slot::ZERO; 4] };
            operands.sources[..parts.len()].copy_from_slice(&d.sources(part, parts.len())?);
            match (parts.len(), part.bits) {
                (2, 16) => operands.narrow(|low, high, _| low & 0xffff | high << 16),
                (2, 32) => operands.wide(|low, high, _| low & 0xffff_ffff | high << 32),
                _ => operands.scalar(move |parts| {
                    parts.iter().rev().fold(0, |whole, &bits| whole << part.bits | part.extend(bits))
                }),
            }
        }
        _ if ty.bits == 64 => d.uniform(ty, 1)?.wide(|a, _, _| a),
        _ => d.uniform(ty, 1)?.narrow(|a, _, _| a),
    })
}

/// `cvta` and `isspacep`.
pub fn address(d: &mut Decoder) -> Result<Op> {
    let space = d.take_space();
    if d.name == "isspacep" {
        let operands = d.lanewise(Type::PRED, &[Type::new(Kind::Unsigned, 64)])?;
        return Ok(operands.scalar(move |[address, ..]| (space_of(address) == space).into()));
    }
    d.class = Class::Convert;
    let offset = if d.flag("to") { window(space).wrapping_neg() } else { window(space) };
    let ty = d.take_type()?;
    Ok(d.uniform(ty, 1)?.wide(move |address, _, _| address.wrapping_add(offset)))
}

#[inline(always)]
fn single_to_bfloat(bits: u32) -> u32 {
    if f32::from_bits(bits).is_nan() { 0x7fff } else { bits.wrapping_add(0x7fff + (bits >> 16 & 1)) >> 16 }
}

/// Rounds to nearest, with ties to even.
#[inline(always)]
fn single_to_half(bits: u32) -> u32 {
    let magnitude = bits & 0x7fff_ffff;
    let half = match magnitude {
        // Adding 0.5 leaves a value's multiple of 2^-24, the subnormal step, in the mantissa.
        ..0x3880_0000 => (f32::from_bits(magnitude) + 0.5).to_bits() - 0.5f32.to_bits(),
        0x3880_0000..0x4780_0000 => (magnitude - (112 << 23) + 0xfff + (magnitude >> 13 & 1)) >> 13,
        0x4780_0000..=0x7f80_0000 => 0x7c00,
        _ => return 0x7fff,
    };
    half | bits >> 16 & 0x8000
}

pub fn convert(d: &mut Decoder) -> Result<Op> {
    d.class = Class::Convert;
    let to = d.take_type()?;
    let from = d.take_type()?;
    let integral = Rounding::take_integral(d);
    let rounding = Rounding::take(d);
    let limits = Limits::take(d);
    if to.kind == Kind::Bfloat || from.kind == Kind::Bfloat {
        d.needs(if to == Type::F32 || from == Type::F32 { 80 } else { 90 })?;
    } else if to.packed || to.kind == Kind::Tf32 || limits.relu {
        d.needs(80)?;
    }
    let operands = d.lanewise(to, &[from, from][..1 + usize::from(to.packed)])?;
    if limits == Limits::default()
        && integral.is_none()
        && let Some(op) = common_conversion(operands, to, from, rounding)
    {
        return Ok(op);
    }
    let rounding = rounding.unwrap_or(Rounding::NearestEven);
    // `.ftz` concerns only the f32 side.
    let [input, output] = [from, to].map(|ty| Limits { ftz: limits.ftz && ty == Type::F32, ..limits });
    Ok(match (from.is_float(), to.is_float()) {
        (false, false) => operands.scalar(move |[a, ..]| clamp(to, value(from, a))),
        (false, true) => operands.scalar(move |[a, ..]| {
            let whole = value(from, a);
            let nearest = value(from, a) as f64;
            output.output(to, Exact(nearest, (whole - nearest as i128) as f64).round(to, rounding))
        }),
        (true, false) => {
            let Some(integral) = integral else {
                bail!(InvalidPtx, "unknown instruction: no integer rounding")
            };
            operands.scalar(move |[a, ..]| match integral.to_integral(input.input(from, a)) {
                nan if nan.is_nan() && (from.bits == 64 || to.bits == 64) => 1 << (to.bits - 1),
                whole => clamp(to, whole as i128),
            })
        }
        (true, true) => operands.scalar(move |[a, b, ..]| {
            let element = |bits| {
                let value = input.input(from, bits);
                output
                    .output(to, encode(to, integral.map_or(value, |mode| mode.to_integral(value)), rounding))
            };
            if to.packed { element(a) << 16 | element(b) } else { element(a) }
        }),
    })
}

/// The conversions that kernels make in their inner loops.
fn common_conversion(operands: Lanewise, to: Type, from: Type, rounding: Option<Rounding>) -> Option<Op> {
    let nearest = rounding == Some(Rounding::NearestEven);
    if !to.is_float() && !from.is_float() {
        return Some(operands.wide(move |a, _, _| to.extend(from.extend(a))));
    }
    Some(match (to.kind, to.width(), from.kind, from.width()) {
        (Kind::Bfloat, 16, Kind::Float, 32) if nearest => operands.narrow(|a, _, _| single_to_bfloat(a)),
        (Kind::Bfloat, 32, Kind::Float, 32) if nearest => {
            operands.narrow(|high, low, _| single_to_bfloat(high) << 16 | single_to_bfloat(low))
        }
        (Kind::Float, 16, Kind::Float, 32) if nearest => operands.narrow(|a, _, _| single_to_half(a)),
        (Kind::Float, 32, Kind::Float, 32) if nearest && to.packed => {
            operands.narrow(|high, low, _| single_to_half(high) << 16 | single_to_half(low))
        }
        (Kind::Tf32, _, Kind::Float, 32) if rounding == Some(Rounding::NearestAway) => {
            operands.narrow(|a, _, _| if f32::from_bits(a).is_nan() { !0 >> 1 } else { a + 0x1000 } & !0x1fff)
        }
        _ if to != Type::F32 => return None,
        (.., Kind::Bfloat, 16) => operands.narrow(|a, _, _| a << 16),
        (.., Kind::Float, 16) => operands.narrow(|a, _, _| half_to_single(a)),
        (.., Kind::Signed, 32) if nearest => operands.narrow(|a, _, _| (a as i32 as f32).to_bits()),
        (.., Kind::Unsigned, 32) if nearest => operands.narrow(|a, _, _| (a as f32).to_bits()),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn halves_round_as_the_half_crate_does() {
        // Every tie is a multiple of 2^12, so this meets each tie and both of its neighbours.
        let near_ties =
            (0..=u32::MAX).step_by(1 << 12).flat_map(|bits| [bits.wrapping_sub(1), bits, bits + 1]);
        for bits in near_ties.filter(|&bits| !f32::from_bits(bits).is_nan()) {
            let expected = half::f16::from_f32(f32::from_bits(bits)).to_bits();
            assert_eq!(single_to_half(bits), u32::from(expected), "{bits:#x}");
        }
    }
}
