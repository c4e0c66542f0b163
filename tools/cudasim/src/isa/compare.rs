//! Comparison and selection.

use super::float::flush;
use super::integer::value;
use super::lanewise::Lanewise;
use super::rounding::{Limits, Rounding, decode, encode, is_subnormal};
use super::{Class, Decoder, Op};
use crate::error::{Result, ensure};
use crate::machine::{Slot, per_lane};
use crate::ptx::{Kind, Type};

/// The outcomes that satisfy a comparison.
#[derive(Clone, Copy)]
struct Condition {
    less: bool,
    equal: bool,
    greater: bool,
    unordered: bool,
}

impl Condition {
    fn take(d: &mut Decoder) -> Result<Self> {
        let name = d.require(&[
            "eq", "ne", "lt", "le", "gt", "ge", "lo", "ls", "hi", "hs", "equ", "neu", "ltu", "leu", "gtu",
            "geu", "num", "nan",
        ])?;
        let stem = &name[..2];
        Ok(Self {
            less: matches!(stem, "ne" | "lt" | "le" | "lo" | "ls" | "nu"),
            equal: matches!(stem, "eq" | "le" | "ge" | "ls" | "hs" | "nu"),
            greater: matches!(stem, "ne" | "gt" | "ge" | "hi" | "hs" | "nu"),
            unordered: name.ends_with('u') || name == "nan",
        })
    }

    #[inline(always)]
    fn holds<T: PartialOrd>(self, a: T, b: T) -> bool {
        let less = a < b;
        let equal = a == b;
        let greater = a > b;
        less & self.less
            | equal & self.equal
            | greater & self.greater
            | !(less | equal | greater) & self.unordered
    }
}

/// `setp` and `set`.
pub fn compare(d: &mut Decoder) -> Result<Op> {
    d.class = Class::Compare;
    let result = if d.name == "set" { d.take_type()? } else { Type::PRED };
    let ty = d.take_type()?;
    let condition = Condition::take(d)?;
    let ftz = d.flag("ftz");
    if ty.kind == Kind::Bfloat {
        d.needs(90)?;
    }
    let combine = d.one_of(&["and", "or", "xor"]);
    let (dest, second) = d.dest_pair(result)?;
    let a = d.source(ty)?;
    let b = d.source(ty)?;
    let operands = Lanewise { dest, sources: [a, b, Slot::ZERO, Slot::ZERO] };
    if combine.is_none() && second.is_none() && result == Type::PRED {
        if ty == Type::F32 {
            let input = move |bits| flush(f32::from_bits(bits), ftz);
            return Ok(operands.narrow(move |a, b, _| condition.holds(input(a), input(b)).into()));
        } else if !ty.is_float() && ty.bits <= 32 {
            let key = move |bits: u32| (bits << (32 - ty.bits) ^ u32::from(!ty.is_signed()) << 31) as i32;
            return Ok(operands.narrow(move |a, b, _| condition.holds(key(a), key(b)).into()));
        } else if !ty.is_float() {
            let key = move |bits: u64| (bits ^ u64::from(!ty.is_signed()) << 63) as i64;
            return Ok(operands.wide(move |a, b, _| condition.holds(key(a), key(b)).into()));
        }
    }

    let other = combine.map(|_| d.predicate()).transpose()?;
    let combine: fn(bool, bool) -> bool = match combine {
        Some("and") => |a, b| a & b,
        Some("xor") => |a, b| a ^ b,
        _ => |a, b| a | b,
    };
    let limits = Limits { ftz, ..Limits::default() };
    let holds = move |a, b| match ty.is_float() {
        true => condition.holds(limits.input(ty, a), limits.input(ty, b)),
        false => condition.holds(value(ty, a), value(ty, b)),
    };
    let halves = ty.packed && result != Type::PRED;
    let ones = u64::MAX >> (64 - if halves { 16 } else { result.bits });
    let yes = if result.is_float() { encode(result, 1.0, Rounding::NearestEven) } else { ones };
    Ok(Box::new(move |machine, mask| {
        let registers = &mut machine.warp.registers;
        let a = registers.wide(a);
        let b = registers.wide(b);
        let other = other.map_or(0, |other| other.holds(registers));
        let outcome = |lane: usize, holds| yes * u64::from(combine(holds, other & 1 << lane != 0));
        let first = per_lane(|lane| outcome(lane, holds(a[lane], b[lane])));
        let rest = per_lane(|lane| {
            outcome(
                lane,
                if ty.packed { holds(a[lane] >> 16, b[lane] >> 16) } else { !holds(a[lane], b[lane]) },
            )
        });
        let values = if halves { per_lane(|lane| first[lane] | rest[lane] << 16) } else { first };
        registers.set_wide(dest, mask, &values);
        registers.set_wide(second.unwrap_or(Slot::SINK), mask, &rest);
        Ok(())
    }))
}

pub fn select(d: &mut Decoder) -> Result<Op> {
    d.class = Class::Compare;
    let ty = d.take_type()?;
    let operands = d.lanewise(ty, &[ty, ty, Type::PRED])?;
    Ok(match ty.bits {
        64 => operands.wide(|a, b, on| if on != 0 { a } else { b }),
        _ => operands.narrow(|a, b, on| if on != 0 { a } else { b }),
    })
}

pub fn test(d: &mut Decoder) -> Result<Op> {
    d.class = Class::Compare;
    let ty = d.take_type()?;
    ensure!(ty.is_float(), InvalidPtx, "unknown instruction: the type is not a float");
    let holds: fn(f64, bool) -> bool =
        match d.require(&["finite", "infinite", "number", "notanumber", "normal", "subnormal"])? {
            "finite" => |value, _| value.is_finite(),
            "infinite" => |value, _| value.is_infinite(),
            "number" => |value, _| !value.is_nan(),
            "notanumber" => |value, _| value.is_nan(),
            "normal" => |value, subnormal| value.is_finite() && !subnormal,
            _ => |_, subnormal| subnormal,
        };
    Ok(d.lanewise(Type::PRED, &[ty])?.scalar(move |[a, ..]| {
        let value = decode(ty, a);
        holds(value, is_subnormal(ty, value)).into()
    }))
}
