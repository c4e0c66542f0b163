//! `mma`, `ldmatrix` and `movmatrix`. Lane `4g + t` is member `t` of group `g`.
//!
//! Every supported `mma` is a sum of m16n8k4 steps. In one step, a lane holds A[g][t] (`top`),
//! A[g + 8][t] (`bottom`) and B[t][g], and its four sums are C[g][2t], C[g][2t + 1], C[g + 8][2t] and
//! C[g + 8][2t + 1]. A register of 16-bit pairs feeds two steps, one with each half.

use super::access::word;
use super::lanewise::vectorised;
use super::rounding::half_to_single;
use super::{Action, Class, Decoder, Op};
use crate::error::{Result, bail};
use crate::machine::{ALL_LANES, Row, Slot, check_alignment, per_lane, shared::Accessor, window};
use crate::ptx::{Space, Type};

type Sums = [Row; 4];

fn portable_step(sums: &mut Sums, top: &Row, bottom: &Row, b: &Row) {
    for (index, row) in sums.iter_mut().enumerate() {
        let a = if index < 2 { top } else { bottom };
        for (lane, sum) in row.iter_mut().enumerate() {
            let group = lane / 4;
            let column = lane % 4 * 2 + index % 2;
            let add = |sum, k: usize| {
                f32::from_bits(a[4 * group + k]).mul_add(f32::from_bits(b[4 * column + k]), sum)
            };
            *sum = (0..4).fold(f32::from_bits(*sum), add).to_bits();
        }
    }
}

/// Gives the same bits as [`portable_step`].
///
/// # Safety
/// The host must have AVX2 and FMA.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
unsafe fn avx2_step(sums: &mut Sums, top: &Row, bottom: &Row, b: &Row) {
    use std::arch::x86_64::*;
    // SAFETY: the caller vouches for the features, and each pointer covers eight of a row's 32 words.
    unsafe {
        macro_rules! load {
            ($row:expr, $part:expr) => {
                _mm256_loadu_ps($row.as_ptr().add(8 * $part).cast())
            };
        }
        // Transposing puts row k of B in a vector: the even columns, then the odd ones.
        let [b0, b1, b2, b3] = [load!(b, 0), load!(b, 1), load!(b, 2), load!(b, 3)];
        let low = _mm256_unpacklo_ps(b0, b1);
        let high = _mm256_unpackhi_ps(b0, b1);
        let next_low = _mm256_unpacklo_ps(b2, b3);
        let next_high = _mm256_unpackhi_ps(b2, b3);
        let rows = [
            _mm256_shuffle_ps::<0x44>(low, next_low),
            _mm256_shuffle_ps::<0xee>(low, next_low),
            _mm256_shuffle_ps::<0x44>(high, next_high),
            _mm256_shuffle_ps::<0xee>(high, next_high),
        ];
        let mut columns = [[b0; 4]; 2];
        for k in 0..4 {
            columns[0][k] = _mm256_permute2f128_ps::<0x00>(rows[k], rows[k]);
            columns[1][k] = _mm256_permute2f128_ps::<0x11>(rows[k], rows[k]);
        }
        for (half, a) in [top, bottom].into_iter().enumerate() {
            for part in 0..4 {
                let a = load!(a, part);
                let a = [
                    _mm256_permute_ps::<0x00>(a),
                    _mm256_permute_ps::<0x55>(a),
                    _mm256_permute_ps::<0xaa>(a),
                    _mm256_permute_ps::<0xff>(a),
                ];
                for (parity, b) in columns.iter().enumerate() {
                    let row = &mut sums[2 * half + parity];
                    let mut sum = load!(row, part);
                    for k in 0..4 {
                        sum = _mm256_fmadd_ps(a[k], b[k], sum);
                    }
                    _mm256_storeu_ps(row.as_mut_ptr().add(8 * part).cast(), sum);
                }
            }
        }
    }
}

struct Fragments {
    d: Vec<Slot>,
    a: Vec<Slot>,
    b: Vec<Slot>,
    c: Vec<Slot>,
}

pub fn multiply(d: &mut Decoder) -> Result<Action> {
    for modifier in ["sync", "aligned", "row", "col", "f32", "f32"] {
        d.require(&[modifier])?;
    }
    let shape = d.require(&["m16n8k4", "m16n8k8", "m16n8k16"])?;
    let format = d.require(&["f16", "bf16", "tf32"])?;
    d.require(&[format])?;
    let (depth, b_registers) = match (shape, format) {
        ("m16n8k4", "tf32") => (4, 1),
        ("m16n8k8", "tf32") => (8, 2),
        ("m16n8k8", _) => (8, 1),
        ("m16n8k16", "f16" | "bf16") => (16, 2),
        _ => bail!(InvalidPtx, "unknown instruction: {format} has no shape {shape}"),
    };
    d.needs(if (depth, format) == (8, "f16") { 75 } else { 80 })?;
    (d.class, d.flops) = (Class::Mma, 2 * 16 * 8 * depth / 32);
    let fragments = Fragments {
        d: d.dests(Type::F32, 4)?,
        a: d.sources(Type::B32, 2 * b_registers)?,
        b: d.sources(Type::B32, b_registers)?,
        c: d.sources(Type::F32, 4)?,
    };
    let op = match format {
        // Tensor cores ignore the low bits, and do not round them.
        "tf32" => multiply_op::<1>(fragments, |bits, _| bits & !0x1fff),
        "bf16" => {
            multiply_op::<2>(fragments, |bits, half| if half == 0 { bits << 16 } else { bits & !0xffff })
        }
        _ => multiply_op::<2>(fragments, |bits, half| half_to_single(bits >> (16 * half))),
    };
    Ok(Action::Collective(op, None))
}

/// `widen` gives the f32 bits of one of a register's `ELEMENTS` values.
fn multiply_op<const ELEMENTS: usize>(
    Fragments { d, a, b, c }: Fragments,
    widen: impl Fn(u32, usize) -> u32 + Send + Sync + 'static,
) -> Op {
    #[cfg(target_arch = "x86_64")]
    let avx2 = super::lanewise::has_avx2();
    vectorised(
        #[inline(always)]
        move |machine, _| {
            let registers = &mut machine.warp.registers;
            let mut sums = [[0; 32]; 4];
            for (sum, c) in sums.iter_mut().zip(&c[..4]) {
                *sum = *registers.row(c.low);
            }
            for (a, b) in a.chunks_exact(2).zip(&b) {
                let top = registers.row(a[0].low);
                let bottom = registers.row(a[1].low);
                let b = registers.row(b.low);
                for element in 0..ELEMENTS {
                    let top = per_lane(|lane| widen(top[lane], element));
                    let bottom = per_lane(|lane| widen(bottom[lane], element));
                    let b = per_lane(|lane| widen(b[lane], element));
                    #[cfg(target_arch = "x86_64")]
                    if avx2 {
                        // SAFETY: the host has both features.
                        unsafe { avx2_step(&mut sums, &top, &bottom, &b) };
                        continue;
                    }
                    portable_step(&mut sums, &top, &bottom, &b);
                }
            }
            for (d, sum) in d.iter().zip(sums) {
                registers.set_row(d.low, ALL_LANES, sum);
            }
            Ok(())
        },
    )
}

/// Transposes an 8×8 matrix of 16-bit values, of which a lane holds [g][2t] and [g][2t + 1].
#[inline(always)]
fn transposed(matrix: &Row) -> Row {
    per_lane(|lane| {
        let first = lane % 4 * 8 + lane / 8;
        let shift = lane / 4 % 2 * 16;
        matrix[first] >> shift & 0xffff | matrix[first + 4] >> shift << 16
    })
}

fn matrix_modifiers(d: &mut Decoder) -> Result {
    d.needs(75)?;
    ["sync", "aligned", "m8n8", "b16"].iter().try_for_each(|modifier| d.require(&[modifier]).map(drop))
}

pub fn load(d: &mut Decoder) -> Result<Action> {
    d.class = Class::Ldmatrix;
    matrix_modifiers(d)?;
    let count = usize::from(d.require(&["x1", "x2", "x4"])?.as_bytes()[1] - b'0');
    let transposes = d.flag("trans");
    let space = d.take_space();
    let dests = d.dests(Type::B32, count)?;
    let (address, space) = d.address(space, 16)?;
    let base = match space {
        Space::Shared => 0,
        Space::Generic => window(Space::Shared),
        _ => bail!(InvalidPtx, "ldmatrix reads only shared memory"),
    };
    let op = vectorised(
        #[inline(always)]
        move |machine, _| {
            let mut addresses = address.of(&machine.warp.registers);
            addresses.iter_mut().for_each(|address| *address = address.wrapping_sub(base));
            let by = Accessor::whole_warp(machine.warp.first_thread);
            for (dest, rows) in dests.iter().zip(addresses.chunks_exact(8)) {
                let mut matrix = [0; 32];
                for (group, &address) in matrix.chunks_exact_mut(4).zip(rows) {
                    check_alignment(address, 16)?;
                    let mut bytes = [0; 16];
                    machine.shared.load(address, by, &mut bytes)?;
                    (0..4).for_each(|index| group[index] = word(&bytes, index));
                }
                let matrix = if transposes { transposed(&matrix) } else { matrix };
                machine.warp.registers.set_row(dest.low, ALL_LANES, matrix);
            }
            if let Some(traffic) = &mut machine.traffic {
                traffic.shared_request(&addresses, ALL_LANES >> (32 - 8 * count), 16);
            }
            Ok(())
        },
    );
    Ok(Action::Collective(op, None))
}

pub fn transpose(d: &mut Decoder) -> Result<Action> {
    d.class = Class::Warp;
    matrix_modifiers(d)?;
    d.require(&["trans"])?;
    let dest = d.dest(Type::B32)?;
    let source = d.word()?;
    let op: Op = Box::new(move |machine, mask| {
        let registers = &mut machine.warp.registers;
        registers.set_row(dest.low, mask, transposed(registers.row(source)));
        Ok(())
    });
    Ok(Action::Collective(op, None))
}

#[cfg(all(test, target_arch = "x86_64"))]
mod tests {
    use super::*;

    #[test]
    fn both_steps_agree() {
        assert!(crate::isa::lanewise::has_avx2(), "this test needs a host with AVX2");
        let row = |seed: usize| per_lane(|lane| ((seed * 32 + lane) as f32).sin().to_bits());
        let mut portable = [0, 1, 2, 3].map(row);
        let mut fast = portable;
        portable_step(&mut portable, &row(4), &row(5), &row(6));
        // SAFETY: the features were checked above.
        unsafe { avx2_step(&mut fast, &row(4), &row(5), &row(6)) };
        assert_eq!(portable, fast);
    }
}
