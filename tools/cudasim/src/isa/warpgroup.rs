//! Hopper's `wgmma`, with both factors in shared memory and 16 bits wide.
//!
//! Four warps form a warpgroup, and each makes 16 of the product's 64 rows. Lane `4g + t` holds, for every 8 columns
//! from `8j` on, columns `8j + 2t` and `8j + 2t + 1` of row `g`, and then the same of row `g + 8`.

use super::lanewise::vectorised;
use super::rounding::half_to_single;
use super::{Action, Class, Decoder, Op};
use crate::error::{Result, bail, ensure, error};
use crate::machine::shared::Accessor;
use crate::machine::{Machine, Slot};
use crate::ptx::{Kind, Operand, Type};

const DEPTH: usize = 16;
const WARP_ROWS: usize = 16;
const MAX_COLUMNS: usize = 256;
/// The elements in a 16-byte chunk, and the lines in a swizzle pattern.
const CHUNK: usize = 8;

/// Where a factor lies in shared memory.
struct Descriptor {
    start: usize,
    leading_offset: usize,
    stride_offset: usize,
    /// The width of the swizzle pattern.
    line_bytes: usize,
}

impl Descriptor {
    fn decode(bits: u64) -> Result<Self> {
        let field = |shift: u32| (bits >> shift & 0x3fff) as usize * 16;
        let known_bits = 0x3fff | 0x3fff << 16 | 0x3fff << 32 | 3 << 62;
        // Triton emits neither of these forms, so nothing independent could check them.
        ensure!(
            bits & !known_bits == 0,
            NotSupported,
            "the descriptor {bits:#x} has a base offset or a reserved bit"
        );
        ensure!(bits >> 62 != 0, NotSupported, "a descriptor with no swizzle is not simulated");
        Ok(Self {
            start: field(0),
            leading_offset: field(16),
            stride_offset: field(32),
            line_bytes: 256 >> (bits >> 62),
        })
    }

    /// The address of the chunk that starts at element `along` of `line`. Lines are indices, or steps of the depth in
    /// a transposed factor.
    fn locate(&self, line: usize, along: usize) -> usize {
        let bytes = 2 * along;
        let linear = self.start
            + line / CHUNK * self.stride_offset
            + line % CHUNK * self.line_bytes
            + bytes / self.line_bytes * self.leading_offset
            + bytes % self.line_bytes;
        linear ^ (linear / 128 % (self.line_bytes / 16) * 16)
    }
}

struct Factor {
    descriptor: Slot,
    sign: f32,
    /// Whether neighbours in memory differ in their index, and not in their depth.
    is_transposed: bool,
    is_bfloat: bool,
}

impl Factor {
    /// The values of `count` indices from `first` on, by depth and then by index. It adds the chunks' addresses to `reads`.
    #[inline(always)]
    fn read(
        &self,
        machine: &mut Machine,
        first: usize,
        count: usize,
        reads: &mut Vec<u32>,
    ) -> Result<Vec<f32>> {
        let descriptors = machine.warp.registers.wide(self.descriptor);
        ensure!(
            descriptors == [descriptors[0]; 32],
            LaunchFailed,
            "the lanes of a wgmma have different descriptors"
        );
        let descriptor = Descriptor::decode(descriptors[0])?;
        let by = Accessor::whole_warp(machine.warp.first_thread);
        let mut values = vec![0.0; DEPTH * count];
        let (depth_step, index_step) = if self.is_transposed { (1, CHUNK) } else { (CHUNK, 1) };
        for depth in (0..DEPTH).step_by(depth_step) {
            for index in (0..count).step_by(index_step) {
                let (address, step) = if self.is_transposed {
                    (descriptor.locate(depth, first + index), 1)
                } else {
                    (descriptor.locate(first + index, depth), count)
                };
                let bytes = machine.shared.start_async_read(address, by)?;
                reads.push(address as u32);
                for (place, &pair) in bytes.as_chunks().0.iter().enumerate() {
                    let bits = u32::from(u16::from_le_bytes(pair));
                    let single = if self.is_bfloat { bits << 16 } else { half_to_single(bits) };
                    values[depth * count + index + place * step] = self.sign * f32::from_bits(single);
                }
            }
        }
        Ok(values)
    }
}

pub fn decode(d: &mut Decoder) -> Result<Action> {
    d.needs_exactly(90)?;
    d.require(&["sync"])?;
    d.require(&["aligned"])?;
    d.class = Class::Barrier;
    let op: Op = match d.require(&["mma_async", "fence", "commit_group", "wait_group"])? {
        "mma_async" => multiply(d)?,
        "fence" => Box::new(|machine, _| {
            machine.warp.products.fence();
            Ok(())
        }),
        "commit_group" => Box::new(|machine, _| {
            machine.warp.products.commit();
            Ok(())
        }),
        _ => {
            let keep = d.immediate()?;
            Box::new(move |Machine { warp, shared, .. }, _| {
                warp.products.wait(keep, &mut warp.registers, shared, Accessor::whole_warp(warp.first_thread))
            })
        }
    };
    Ok(Action::Collective(op, None))
}

fn multiply(d: &mut Decoder) -> Result<Op> {
    let columns = d.take(|name| name.strip_prefix("m64n")?.strip_suffix("k16")?.parse::<usize>().ok());
    let columns = columns.filter(|columns| columns.is_multiple_of(8) && (8..=MAX_COLUMNS).contains(columns));
    let columns =
        columns.ok_or_else(|| error!(InvalidPtx, "unknown instruction: expected the shape m64nNk16"))?;
    d.require(&["f32"])?;
    let format = d.require(&["f16", "bf16"])?;
    d.require(&[format])?;
    d.class = Class::Mma;
    d.flops = (2 * WARP_ROWS * columns * DEPTH / 32) as u32;

    let sum_rows: Vec<u32> = d.dests(Type::F32, columns / 2)?.iter().map(|slot| slot.low).collect();
    if let Some(Operand::Vector(_)) = d.peek() {
        bail!(InvalidPtx, "a wgmma whose first factor is in registers is not simulated");
    }
    let descriptors = [d.source(Type::new(Kind::Bits, 64))?, d.source(Type::new(Kind::Bits, 64))?];
    let accumulates = d.predicate()?;
    let signs = [d.immediate()?, d.immediate()?];
    let transposes = [d.immediate()?, d.immediate()?];
    let [a, b] = [0, 1].map(|side| Factor {
        descriptor: descriptors[side],
        sign: signs[side] as i32 as f32,
        is_transposed: transposes[side] != 0,
        is_bfloat: format == "bf16",
    });

    Ok(vectorised(
        #[inline(always)]
        move |machine, _| {
            let mut reads = Vec::with_capacity(2 * (WARP_ROWS + columns));
            let first_row = machine.warp.first_thread / 32 % 4 * WARP_ROWS;
            let a = a.read(machine, first_row, WARP_ROWS, &mut reads)?;
            let b = b.read(machine, 0, columns, &mut reads)?;
            let warp = &mut machine.warp;
            let keeps_sums = accumulates.holds(&warp.registers) != 0;
            let sums = warp.products.issue(&sum_rows, reads, &mut warp.registers)?;
            for row in 0..WARP_ROWS {
                let mut products = [0.0; MAX_COLUMNS];
                for (depth, b) in b.chunks_exact(columns).enumerate() {
                    let a = a[depth * WARP_ROWS + row];
                    products.iter_mut().zip(b).for_each(|(sum, &b)| *sum += a * b);
                }
                for (column, product) in products[..columns].iter().enumerate() {
                    let sum =
                        &mut sums[column / 8 * 4 + row / 8 * 2 + column % 2][row % 8 * 4 + column % 8 / 2];
                    *sum = (product + if keeps_sums { f32::from_bits(*sum) } else { 0.0 }).to_bits();
                }
            }
            Ok(())
        },
    ))
}
