//! Turns a function of one lane into an instruction over 32.

use super::{Decoder, Op};
use crate::error::Result;
use crate::machine::{Machine, Mask, Slot, lanes, per_lane};
use crate::ptx::Type;

#[cfg(target_arch = "x86_64")]
pub fn has_avx2() -> bool {
    is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma")
}

/// Boxes an op, compiled for AVX2 where the host has it. Mark the closure `#[inline(always)]`.
pub fn vectorised(op: impl Fn(&mut Machine, Mask) -> Result + Send + Sync + 'static) -> Op {
    #[cfg(target_arch = "x86_64")]
    if has_avx2() {
        // A closure inherits the features of the function that holds it.
        #[target_feature(enable = "avx2,fma")]
        fn with_avx2(op: impl Fn(&mut Machine, Mask) -> Result + Send + Sync + 'static) -> Op {
            Box::new(move |machine, mask| op(machine, mask))
        }
        // SAFETY: the host has both features.
        return unsafe { with_avx2(op) };
    }
    Box::new(op)
}

/// A destination and up to four sources. Missing sources read as zero.
#[derive(Clone, Copy)]
pub struct Lanewise {
    pub dest: Slot,
    pub sources: [Slot; 4],
}

impl Decoder<'_> {
    pub fn lanewise(&mut self, dest: Type, sources: &[Type]) -> Result<Lanewise> {
        let mut operands = Lanewise { dest: self.dest(dest)?, sources: [Slot::ZERO; 4] };
        for (slot, &ty) in operands.sources.iter_mut().zip(sources) {
            *slot = self.source(ty)?;
        }
        Ok(operands)
    }

    /// A destination and `count` sources of one type.
    pub fn uniform(&mut self, ty: Type, count: usize) -> Result<Lanewise> {
        self.lanewise(ty, &[ty; 4][..count])
    }
}

impl Lanewise {
    /// The fastest form, for values of at most 32 bits.
    pub fn narrow(self, f: impl Fn(u32, u32, u32) -> u32 + Send + Sync + 'static) -> Op {
        vectorised(
            #[inline(always)]
            move |machine, mask| {
                let (registers, [a, b, c, _]) = (&mut machine.warp.registers, self.sources);
                let a = registers.row(a.low);
                let b = registers.row(b.low);
                let c = registers.row(c.low);
                let mut values = [0; 32];
                for lane in 0..32 {
                    values[lane] = f(a[lane], b[lane], c[lane]);
                }
                registers.set_row(self.dest.low, mask, values);
                Ok(())
            },
        )
    }

    pub fn single(self, f: impl Fn(f32, f32, f32) -> f32 + Send + Sync + 'static) -> Op {
        self.narrow(
            #[inline(always)]
            move |a, b, c| f(f32::from_bits(a), f32::from_bits(b), f32::from_bits(c)).to_bits(),
        )
    }

    /// For values of any width.
    pub fn wide(self, f: impl Fn(u64, u64, u64) -> u64 + Send + Sync + 'static) -> Op {
        vectorised(
            #[inline(always)]
            move |machine, mask| {
                let (registers, [a, b, c, _]) = (&mut machine.warp.registers, self.sources);
                let a = registers.wide(a);
                let b = registers.wide(b);
                let c = registers.wide(c);
                registers.set_wide(self.dest, mask, &per_lane(|lane| f(a[lane], b[lane], c[lane])));
                Ok(())
            },
        )
    }

    /// For what is rare or would not vectorise. All such ops share one loop.
    pub fn scalar(self, f: impl Fn([u64; 4]) -> u64 + Send + Sync + 'static) -> Op {
        self.scalar_loop(Box::new(f))
    }

    fn scalar_loop(self, f: Box<dyn Fn([u64; 4]) -> u64 + Send + Sync>) -> Op {
        Box::new(move |machine, mask| {
            let registers = &mut machine.warp.registers;
            let [a, b, c, d] = self.sources.map(|slot| registers.wide(slot));
            let mut values = [0; 32];
            lanes(mask).for_each(|lane| values[lane] = f([a[lane], b[lane], c[lane], d[lane]]));
            registers.set_wide(self.dest, mask, &values);
            Ok(())
        })
    }
}
