//! Integer arithmetic.

use super::{Decoder, Op};
use crate::error::{Result, bail, ensure};
use crate::machine::{lanes, per_lane};
use crate::ptx::Type;

/// The mathematical value of a register's bits.
pub fn value(ty: Type, bits: u64) -> i128 {
    if ty.is_signed() { (ty.extend(bits) as i64).into() } else { ty.extend(bits).into() }
}

pub fn clamp(ty: Type, value: i128) -> u64 {
    let lowest = if ty.is_signed() { -(1 << (ty.bits - 1)) } else { 0 };
    value.clamp(lowest, lowest + (1 << ty.bits) - 1) as u64
}

fn high_product(ty: Type, a: u64, b: u64) -> u64 {
    (value(ty, a).wrapping_mul(value(ty, b)) >> ty.bits) as u64
}

pub fn decode(d: &mut Decoder, ty: Type) -> Result<Op> {
    ensure!(ty.bits >= 16, InvalidPtx, "unknown instruction: the type is too narrow");
    let carry_out = d.flag("cc");
    if carry_out || matches!(d.name, "addc" | "subc" | "madc") {
        return with_carry(d, ty, carry_out);
    }
    if matches!(d.name, "mul" | "mad" | "mul24" | "mad24") {
        return multiply(d, ty);
    }
    let arity = match d.name {
        "neg" | "abs" => 1,
        "sad" => 3,
        _ => 2,
    };
    let operands = d.uniform(ty, arity)?;
    let narrow = ty.bits <= 32;
    let saturates = matches!(d.name, "add" | "sub") && d.flag("sat");
    let of = move |bits| value(ty, bits);
    Ok(match d.name {
        "add" if saturates => operands.scalar(move |[a, b, ..]| clamp(ty, of(a) + of(b))),
        "sub" if saturates => operands.scalar(move |[a, b, ..]| clamp(ty, of(a) - of(b))),
        "add" if narrow => operands.narrow(|a, b, _| a.wrapping_add(b)),
        "sub" if narrow => operands.narrow(|a, b, _| a.wrapping_sub(b)),
        "neg" if narrow => operands.narrow(|a, _, _| a.wrapping_neg()),
        "add" => operands.wide(|a, b, _| a.wrapping_add(b)),
        "sub" => operands.wide(|a, b, _| a.wrapping_sub(b)),
        "neg" => operands.wide(|a, _, _| a.wrapping_neg()),
        "min" | "max" if ty.bits == 32 => {
            let sign = u32::from(ty.is_signed()) << 31;
            let is_min = d.name == "min";
            operands.narrow(move |a, b, _| if (a ^ sign < b ^ sign) == is_min { a } else { b })
        }
        "min" => operands.scalar(move |[a, b, ..]| of(a).min(of(b)) as u64),
        "max" => operands.scalar(move |[a, b, ..]| of(a).max(of(b)) as u64),
        "abs" => operands.scalar(move |[a, ..]| of(a).unsigned_abs() as u64),
        "sad" => operands.scalar(move |[a, b, c, _]| c.wrapping_add(of(a).abs_diff(of(b)) as u64)),
        // Division by zero does not trap, and its result is unspecified.
        "div" | "rem" if ty.bits == 32 => {
            match (d.name, ty.is_signed()) {
                ("div", false) => operands.narrow(|a, b, _| a.checked_div(b).unwrap_or(!0)),
                (_, false) => operands.narrow(|a, b, _| a.checked_rem(b).unwrap_or(!0)),
                ("div", true) => operands
                    .narrow(|a, b, _| if b == 0 { !0 } else { (a as i32).wrapping_div(b as i32) as u32 }),
                (_, true) => operands
                    .narrow(|a, b, _| if b == 0 { !0 } else { (a as i32).wrapping_rem(b as i32) as u32 }),
            }
        }
        "div" => operands.scalar(move |[a, b, ..]| of(a).checked_div(of(b)).unwrap_or(-1) as u64),
        "rem" => operands.scalar(move |[a, b, ..]| of(a).checked_rem(of(b)).unwrap_or(-1) as u64),
        _ => bail!(InvalidPtx, "unknown instruction"),
    })
}

/// `mul` is `mad` with nothing to add.
fn multiply(d: &mut Decoder, ty: Type) -> Result<Op> {
    let part = d.require(&["lo", "hi", "wide"])?;
    ensure!(part != "wide" || ty.bits < 64, InvalidPtx, "unknown instruction: `.wide` needs 16 or 32 bits");
    let result = if part == "wide" { Type::new(ty.kind, ty.bits * 2) } else { ty };
    let operands = d.lanewise(result, &[ty, ty, result][..if d.name.starts_with("mad") { 3 } else { 2 }])?;
    if d.name.ends_with("24") {
        let ty = Type::new(ty.kind, 24);
        let shift = if part == "hi" { 16 } else { 0 };
        return Ok(operands
            .scalar(move |[a, b, c, _]| c.wrapping_add(((value(ty, a) * value(ty, b)) >> shift) as u64)));
    }
    let signed = |a: u32, b: u32| (i64::from(a as i32) * i64::from(b as i32)) as u64;
    let unsigned = |a: u32, b: u32| u64::from(a) * u64::from(b);
    Ok(match (part, ty.bits, ty.is_signed()) {
        ("lo", ..=32, _) => operands.narrow(|a, b, c| a.wrapping_mul(b).wrapping_add(c)),
        ("hi", 32, true) => operands.narrow(move |a, b, c| c.wrapping_add((signed(a, b) >> 32) as u32)),
        ("hi", 32, false) => operands.narrow(move |a, b, c| c.wrapping_add((unsigned(a, b) >> 32) as u32)),
        ("hi", ..) => operands.scalar(move |[a, b, c, _]| c.wrapping_add(high_product(ty, a, b))),
        (_, 32, true) => operands.wide(move |a, b, c| c.wrapping_add(signed(a as u32, b as u32))),
        (_, 32, false) => operands.wide(move |a, b, c| c.wrapping_add(unsigned(a as u32, b as u32))),
        _ => operands.wide(move |a, b, c| ty.extend(a).wrapping_mul(ty.extend(b)).wrapping_add(c)),
    })
}

fn with_carry(d: &mut Decoder, ty: Type, carry_out: bool) -> Result<Op> {
    let carry_in = d.name.ends_with('c');
    let subtracts = d.name.starts_with("sub");
    let high = if d.name.starts_with("mad") { Some(d.require(&["lo", "hi"])? == "hi") } else { None };
    let operands = d.uniform(ty, if high.is_some() { 3 } else { 2 })?;
    let unsigned = move |bits: u64| i128::from(bits & u64::MAX >> (64 - ty.bits));
    Ok(Box::new(move |machine, mask| {
        let warp = &mut machine.warp;
        let [a, b, c, _] = operands.sources.map(|slot| warp.registers.wide(slot));
        let totals = per_lane(|lane| {
            let (left, right) = match high {
                None => (a[lane], b[lane]),
                Some(false) => (a[lane].wrapping_mul(b[lane]), c[lane]),
                Some(true) => (high_product(ty, a[lane], b[lane]), c[lane]),
            };
            let right = unsigned(right) + i128::from(carry_in && warp.carry & 1 << lane != 0);
            unsigned(left) + if subtracts { -right } else { right }
        });
        if carry_out {
            let carries = lanes(mask).map(|lane| u32::from(totals[lane] >> ty.bits != 0) << lane);
            warp.carry = warp.carry & !mask | carries.sum::<u32>();
        }
        warp.registers.set_wide(operands.dest, mask, &totals.map(|total| total as u64));
        Ok(())
    }))
}
