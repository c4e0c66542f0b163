//! Logic, shifts and bit fields. A predicate is 0 or 1 in each lane.

use super::integer::value;
use super::{Decoder, Op};
use crate::error::{Result, ensure};
use crate::ptx::{Kind, Type};

const WORD: Type = Type::B32;

pub fn decode(d: &mut Decoder) -> Result<Op> {
    let ty = d.take_type()?;
    ensure!(!ty.is_float(), InvalidPtx, "unknown instruction: the type is a float");
    let narrow = ty.bits <= 32;
    let width = u64::from(ty.bits);
    let unsigned = Type::new(Kind::Bits, ty.bits);
    Ok(match d.name {
        "and" if narrow => d.uniform(ty, 2)?.narrow(|a, b, _| a & b),
        "or" if narrow => d.uniform(ty, 2)?.narrow(|a, b, _| a | b),
        "xor" if narrow => d.uniform(ty, 2)?.narrow(|a, b, _| a ^ b),
        "and" => d.uniform(ty, 2)?.wide(|a, b, _| a & b),
        "or" => d.uniform(ty, 2)?.wide(|a, b, _| a | b),
        "xor" => d.uniform(ty, 2)?.wide(|a, b, _| a ^ b),
        "not" if narrow => d.uniform(ty, 1)?.narrow(move |a, _, _| a ^ u32::MAX >> (32 - ty.bits)),
        "not" => d.uniform(ty, 1)?.scalar(|[a, ..]| !a),
        "cnot" => d.uniform(ty, 1)?.scalar(move |[a, ..]| u64::from(ty.extend(a) == 0)),
        "lop3" => {
            let operands = d.uniform(ty, 3)?;
            let table = d.immediate()? as u32;
            let pick = |on: u32, yes: u32, no: u32| on & yes | !on & no;
            let t: [u32; 8] = std::array::from_fn(|index| (table >> index & 1).wrapping_neg());
            operands.narrow(move |a, b, c| {
                let given_a = |i: usize| pick(b, pick(c, t[i + 3], t[i + 2]), pick(c, t[i + 1], t[i]));
                pick(a, given_a(4), given_a(0))
            })
        }
        "shl" | "shr" => shift(d, ty)?,
        "shf" => {
            let left = d.require(&["l", "r"])? == "l";
            let clamps = d.require(&["clamp", "wrap"])? == "clamp";
            d.uniform(ty, 3)?.narrow(move |low, high, count| {
                let count = if clamps { count.min(32) } else { count % 32 };
                ((u64::from(high) << 32 | u64::from(low)) >> if left { 32 - count } else { count }) as u32
            })
        }
        "bfe" => {
            d.lanewise(ty, &[ty, WORD, WORD])?.scalar(move |[a, start, length, _]| match length & 0xff {
                0 => 0,
                length => {
                    let field = (value(ty, a) >> (start & 0xff).min(64)) as u64;
                    Type::new(ty.kind, length.min(width) as u32).extend(field)
                }
            })
        }
        "bfi" => d.lanewise(ty, &[ty, ty, WORD, WORD])?.scalar(|[field, base, start, length]| {
            let start = start as u32 & 0xff;
            let length = length as u32 & 0xff;
            let mask = (!u64::MAX.unbounded_shl(length)).unbounded_shl(start);
            base & !mask | field.unbounded_shl(start) & mask
        }),
        "prmt" => d.uniform(ty, 3)?.narrow(permute),
        "popc" => d.lanewise(WORD, &[ty])?.scalar(move |[a, ..]| unsigned.extend(a).count_ones().into()),
        "clz" => d.lanewise(WORD, &[ty])?.scalar(move |[a, ..]| width - significant_bits(unsigned.extend(a))),
        "brev" => d.uniform(ty, 1)?.scalar(move |[a, ..]| a.reverse_bits() >> (64 - width)),
        _ => {
            let as_shift = d.flag("shiftamt");
            d.lanewise(WORD, &[ty])?.scalar(move |[a, ..]| {
                let a = value(ty, a);
                match significant_bits(if a < 0 { !a } else { a } as u64) {
                    0 => u64::MAX,
                    bits if as_shift => width - bits,
                    bits => bits - 1,
                }
            })
        }
    })
}

fn significant_bits(value: u64) -> u64 {
    (64 - value.leading_zeros()).into()
}

/// Counts beyond the width shift everything out.
fn shift(d: &mut Decoder, ty: Type) -> Result<Op> {
    let operands = d.lanewise(ty, &[ty, WORD])?;
    Ok(match (d.name, ty.bits, ty.is_signed()) {
        ("shl", ..=32, _) => operands.narrow(|a, count, _| a.unbounded_shl(count)),
        ("shl", ..) => operands.wide(|a, count, _| a.unbounded_shl(count as u32)),
        (_, 32, false) => operands.narrow(|a, count, _| a.unbounded_shr(count)),
        (_, 32, true) => operands.narrow(|a, count, _| ((a as i32) >> count.min(31)) as u32),
        (.., false) => operands.wide(move |a, count, _| ty.extend(a).unbounded_shr(count as u32)),
        (.., true) => {
            operands.wide(move |a, count, _| (ty.extend(a) as i64 >> (count as u32).min(63)) as u64)
        }
    })
}

#[inline(always)]
fn permute(a: u32, b: u32, selectors: u32) -> u32 {
    (0..4).fold(0, |result, index| {
        let selector = selectors >> (4 * index);
        let byte = (if selector & 4 == 0 { a } else { b }) >> (8 * (selector & 3)) & 0xff;
        result | (if selector & 8 == 0 { byte } else { (byte >> 7) * 0xff }) << (8 * index)
    })
}
