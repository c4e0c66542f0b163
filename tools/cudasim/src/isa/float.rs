//! Float arithmetic. Approximate instructions give the host's result, which is within their bounds.

use super::lanewise::Lanewise;
use super::rounding::{Exact, Limits, Rounding};
use super::{Class, Decoder, Op};
use crate::error::{Result, bail, ensure};
use crate::ptx::{Kind, Type};

#[inline(always)]
pub fn flush(value: f32, ftz: bool) -> f32 {
    if ftz & (value.abs() < f32::MIN_POSITIVE) { 0f32.copysign(value) } else { value }
}

/// The fast path: f32, rounded to nearest.
fn single(operands: Lanewise, ftz: bool, f: impl Fn(f32, f32, f32) -> f32 + Send + Sync + 'static) -> Op {
    if !ftz {
        return operands.single(f);
    }
    operands.single(
        #[inline(always)]
        move |a, b, c| flush(f(flush(a, true), flush(b, true), flush(c, true)), true),
    )
}

/// Any format, rounding and limits.
fn general(
    operands: Lanewise,
    ty: Type,
    rounding: Rounding,
    limits: Limits,
    f: impl Fn(f64, f64, f64) -> Exact + Send + Sync + 'static,
) -> Op {
    operands.scalar(move |[a, b, c, _]| {
        let element = |shift: u32| {
            let [a, b, c] = [a, b, c].map(|bits| limits.input(ty, bits >> shift));
            limits.output(ty, f(a, b, c).round(ty, rounding)) << shift
        };
        element(0) | if ty.packed { element(16) } else { 0 }
    })
}

/// A NaN loses to a number, and -0 is less than +0.
#[inline(always)]
fn minimum(a: f64, b: f64) -> f64 {
    if b.is_nan() | (a < b) | (a == b) & a.is_sign_negative() { a } else { b }
}

pub fn arithmetic(d: &mut Decoder, ty: Type) -> Result<Op> {
    let (arity, flops) = match d.name {
        "neg" | "abs" => (1, 0),
        "fma" | "mad" => (3, 2),
        "add" | "sub" | "mul" | "div" => (2, 1),
        _ => (2, 0),
    };
    (d.class, d.flops) = (Class::Float, flops << u32::from(ty.packed));
    if ty.kind == Kind::Bfloat {
        d.needs(if flops == 1 { 90 } else { 80 })?;
    }
    let operands = d.uniform(ty, arity)?;
    let rounding = Rounding::take(d).unwrap_or(Rounding::NearestEven);
    let limits = Limits::take(d);
    let keeps_nan = d.flag("NaN");
    if keeps_nan || limits.relu || ty.bits == 16 && matches!(d.name, "min" | "max") {
        d.needs(80)?;
    }
    if d.name == "div" {
        d.ignore(&["approx", "full"]);
    }
    let nearest = rounding == Rounding::NearestEven;
    let ftz = limits.ftz;
    let fast = ty == Type::F32 && nearest && !limits.sat && !keeps_nan;
    let slow = |f: fn(f64, f64, f64, Rounding) -> Exact| {
        general(operands, ty, rounding, limits, move |a, b, c| f(a, b, c, rounding))
    };
    Ok(match d.name {
        "add" if fast => single(operands, ftz, |a, b, _| a + b),
        "sub" if fast => single(operands, ftz, |a, b, _| a - b),
        "mul" if fast => single(operands, ftz, |a, b, _| a * b),
        "div" if fast => single(operands, ftz, |a, b, _| a / b),
        "fma" | "mad" if fast => single(operands, ftz, f32::mul_add),
        "neg" if fast => single(operands, ftz, |a, _, _| -a),
        "abs" if fast => single(operands, ftz, |a, _, _| a.abs()),
        "min" if fast => single(operands, ftz, |a, b, _| minimum(a.into(), b.into()) as f32),
        "max" if fast => single(operands, ftz, |a, b, _| -minimum((-a).into(), (-b).into()) as f32),
        "add" => slow(|a, b, _, rounding| Exact::sum(a, b, rounding)),
        "sub" => slow(|a, b, _, rounding| Exact::sum(a, -b, rounding)),
        "mul" => slow(|a, b, _, _| Exact(a * b, a.mul_add(b, -(a * b)))),
        "div" => slow(|a, b, _, _| Exact(a / b, (-(a / b)).mul_add(b, a) * b.signum())),
        // A product of two narrower floats is exact in f64.
        "fma" | "mad" if ty.bits < 64 => slow(|a, b, c, rounding| Exact::sum(a * b, c, rounding)),
        "fma" | "mad" => {
            ensure!(nearest, InvalidPtx, "an f64 fma with directed rounding is not supported");
            slow(|a, b, c, _| Exact(a.mul_add(b, c), 0.0))
        }
        "neg" => slow(|a, _, _, _| Exact(-a, 0.0)),
        "abs" => slow(|a, _, _, _| Exact(a.abs(), 0.0)),
        "copysign" => slow(|a, b, _, _| Exact(b.copysign(a), 0.0)),
        "min" | "max" => {
            let sign = if d.name == "min" { 1.0 } else { -1.0 };
            general(operands, ty, rounding, limits, move |a, b, _| {
                let is_nan = keeps_nan && (a.is_nan() || b.is_nan());
                Exact(if is_nan { f64::NAN } else { sign * minimum(sign * a, sign * b) }, 0.0)
            })
        }
        _ => bail!(InvalidPtx, "unknown instruction"),
    })
}

pub fn function(d: &mut Decoder) -> Result<Op> {
    let ty = d.take_type()?;
    ensure!(ty.is_float(), InvalidPtx, "unknown instruction: the type is not a float");
    if ty.kind == Kind::Bfloat {
        d.needs(90)?;
    }
    (d.class, d.flops) = (Class::Special, 1 << u32::from(ty.packed));
    let rounding = if matches!(d.name, "rcp" | "sqrt") { Rounding::take(d) } else { None };
    if rounding.is_none() {
        d.require(&["approx"])?;
    }
    let rounding = rounding.unwrap_or(Rounding::NearestEven);
    let ftz = d.flag("ftz");
    let operands = d.uniform(ty, 1)?;
    let fast = ty == Type::F32 && rounding == Rounding::NearestEven;
    let exact: fn(f64) -> Exact = match d.name {
        "rcp" if fast => return Ok(single(operands, ftz, |a, _, _| a.recip())),
        "sqrt" if fast => return Ok(single(operands, ftz, |a, _, _| a.sqrt())),
        "ex2" if fast => return Ok(single(operands, ftz, |a, _, _| a.exp2())),
        "rcp" => |a| Exact(a.recip(), (-a.recip()).mul_add(a, 1.0) * a.signum()),
        "sqrt" => |a| Exact(a.sqrt(), (-a.sqrt()).mul_add(a.sqrt(), a)),
        "rsqrt" => |a| Exact(a.sqrt().recip(), 0.0),
        "ex2" => |a| Exact(a.exp2(), 0.0),
        "lg2" => |a| Exact(a.log2(), 0.0),
        "sin" => |a| Exact(a.sin(), 0.0),
        "cos" => |a| Exact(a.cos(), 0.0),
        _ => |a| Exact(a.tanh(), 0.0),
    };
    Ok(general(operands, ty, rounding, Limits { ftz, ..Limits::default() }, move |a, _, _| exact(a)))
}
