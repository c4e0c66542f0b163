//! Loads and stores.

use super::decoder::Address;
use super::lanewise::vectorised;
use super::{Class, Decoder, Op};
use crate::error::{Result, bail};
use crate::machine::shared::Accessor;
use crate::machine::{
    ALL_LANES, Machine, Mask, Row, Slot, bounded, check_alignment, lanes, per_lane, space_of, window,
};
use crate::ptx::{Space, Type};

/// Cache hints and orderings, which change no value here.
pub const HINTS: &[&str] = &[
    "nc",
    "ca",
    "cg",
    "cs",
    "lu",
    "cv",
    "wb",
    "wt",
    "weak",
    "volatile",
    "relaxed",
    "acquire",
    "release",
    "acq_rel",
    "cta",
    "gpu",
    "sys",
    "L1::evict_normal",
    "L1::evict_unchanged",
    "L1::evict_first",
    "L1::evict_last",
    "L1::no_allocate",
    "L2::64B",
    "L2::128B",
    "L2::256B",
];

/// Up to 16 bytes of each lane, as four registers.
type Words = [Row; 4];

/// Calls `$function::<SIZE>` for a size known only at decoding.
macro_rules! sized {
    ($size:expr, $function:ident $arguments:tt) => {
        match $size {
            1 => $function::<1> $arguments,
            2 => $function::<2> $arguments,
            4 => $function::<4> $arguments,
            8 => $function::<8> $arguments,
            16 => $function::<16> $arguments,
            size => bail!(InvalidPtx, "unknown instruction: no access has {size} bytes"),
        }
    };
}
pub(super) use sized;

/// Splits a generic access by space. Each part has its lanes, and addresses within its space.
#[inline(always)]
pub fn for_each_space(
    space: Space,
    mut addresses: [u64; 32],
    mut remaining: Mask,
    mut access: impl FnMut(Space, &[u64; 32], Mask) -> Result,
) -> Result {
    while let Some(first) = lanes(remaining).next() {
        let mut part = space;
        let mut mask = remaining;
        if space == Space::Generic {
            part = space_of(addresses[first]);
            mask = lanes(remaining).map(|lane| Mask::from(space_of(addresses[lane]) == part) << lane).sum();
            lanes(mask).for_each(|lane| addresses[lane] -= window(part));
        }
        access(part, &addresses, mask)?;
        remaining &= !mask;
    }
    Ok(())
}

fn local_bytes<'a>(
    machine: &'a mut Machine,
    lane: usize,
    address: u64,
    size: usize,
) -> Result<&'a mut [Option<u8>]> {
    let frame = machine.warp.local.len() / 32;
    Ok(&mut machine.warp.local[lane * frame..][bounded("local", address, size, frame)?])
}

#[inline(always)]
fn read_lane<const SIZE: usize>(
    machine: &mut Machine,
    space: Space,
    lane: usize,
    address: u64,
    bytes: &mut [u8; SIZE],
) -> Result {
    check_alignment(address, SIZE)?;
    match space {
        Space::Shared => {
            machine.shared.load(address, Accessor::thread(machine.warp.first_thread + lane), bytes)?
        }
        Space::Global | Space::Generic => machine.global.load(address, bytes)?,
        Space::Param => {
            let range = bounded("parameter", address, SIZE, machine.parameters.len())?;
            bytes.copy_from_slice(&machine.parameters[range]);
        }
        Space::Local => {
            for (byte, held) in bytes.iter_mut().zip(local_bytes(machine, lane, address, SIZE)?) {
                let Some(held) = held else {
                    bail!(LaunchFailed, "read of unwritten local memory at offset {address}")
                };
                *byte = *held;
            }
        }
    }
    Ok(())
}

/// If lanes that agree in the bits `KEY` read the same shared address, reads each address once and says so.
/// Tiled products read like this all the time.
#[inline(always)]
fn broadcast<const SIZE: usize, const KEY: usize>(
    machine: &mut Machine,
    addresses: &[u64; 32],
    words: &mut Words,
) -> Result<bool> {
    if (0..32).fold(0, |bits, lane| bits | (addresses[lane] ^ addresses[lane & KEY])) != 0 {
        return Ok(false);
    }
    let (mut bytes, by) = ([[0; SIZE]; 32], Accessor::whole_warp(machine.warp.first_thread));
    for lane in (0..32).filter(|lane| lane & KEY == *lane) {
        check_alignment(addresses[lane], SIZE)?;
        machine.shared.load(addresses[lane], by, &mut bytes[lane])?;
    }
    (0..SIZE.div_ceil(4)).for_each(|index| words[index] = per_lane(|lane| word(&bytes[lane & KEY], index)));
    Ok(true)
}

#[inline(always)]
fn write_lane(machine: &mut Machine, space: Space, lane: usize, address: u64, bytes: &[u8]) -> Result {
    check_alignment(address, bytes.len())?;
    match space {
        Space::Shared => {
            machine.shared.store(address, bytes, Accessor::thread(machine.warp.first_thread + lane))
        }
        Space::Global | Space::Generic => machine.global.store(address, bytes),
        Space::Param => bail!(IllegalAddress, "a kernel's parameters are read-only"),
        Space::Local => {
            let held = local_bytes(machine, lane, address, bytes.len())?;
            held.iter_mut().zip(bytes).for_each(|(held, &byte)| *held = Some(byte));
            Ok(())
        }
    }
}

fn count(
    machine: &mut Machine,
    space: Space,
    addresses: &[u64; 32],
    mask: Mask,
    size: usize,
    is_store: bool,
) {
    match (&mut machine.traffic, space) {
        (Some(traffic), Space::Shared) => traffic.shared_request(addresses, mask, size),
        (Some(traffic), Space::Global) if is_store => traffic.stores.request(addresses, mask, |_| size),
        (Some(traffic), Space::Global) => traffic.loads.request(addresses, mask, |_| size),
        _ => {}
    }
}

fn element_type(d: &mut Decoder) -> Result<(Type, usize)> {
    d.ignore(HINTS);
    let count = d.one_of(&["v2", "v4"]).map_or(1, |name| if name == "v2" { 2 } else { 4 });
    Ok((d.take_type()?, count))
}

fn class(space: Space, shared: Class, global: Class) -> Class {
    match space {
        Space::Shared => shared,
        Space::Global | Space::Generic => global,
        Space::Local => Class::Local,
        Space::Param => Class::Param,
    }
}

pub fn load(d: &mut Decoder) -> Result<Op> {
    let ((ty, count), space) = (element_type(d)?, d.take_space());
    let dests = d.dests(ty, count)?;
    let (address, space) = d.address(space, ty.bytes() * count)?;
    d.class = class(space, Class::SharedLoad, Class::GlobalLoad);
    Ok(sized!(ty.bytes() * count, load_op(ty, dests, address, space)))
}

fn load_op<const SIZE: usize>(ty: Type, dests: Vec<Slot>, address: Address, space: Space) -> Op {
    vectorised(
        #[inline(always)]
        move |machine, mask| {
            let mut words: Words = [[0; 32]; 4];
            let addresses = address.of(&machine.warp.registers);
            // A parameter is nearly always the same for every lane, and is then read once.
            if space == Space::Param && addresses.iter().fold(0, |bits, a| bits | (a ^ addresses[0])) == 0 {
                let mut bytes = [0; SIZE];
                read_lane(machine, space, 0, addresses[0], &mut bytes)?;
                (0..SIZE.div_ceil(4)).for_each(|index| words[index] = [word(&bytes, index); 32]);
            } else if (SIZE, space, mask) == (16, Space::Shared, ALL_LANES)
                && (broadcast::<SIZE, 0b00011>(machine, &addresses, &mut words)?
                    || broadcast::<SIZE, 0b11100>(machine, &addresses, &mut words)?)
            {
                count(machine, space, &addresses, mask, SIZE, false);
            } else {
                let mut bytes = [[0; SIZE]; 32];
                for_each_space(
                    space,
                    addresses,
                    mask,
                    #[inline(always)]
                    |space, addresses, mask| {
                        for lane in lanes(mask) {
                            read_lane(machine, space, lane, addresses[lane], &mut bytes[lane])?;
                        }
                        count(machine, space, addresses, mask, SIZE, false);
                        Ok(())
                    },
                )?;
                (0..SIZE.div_ceil(4))
                    .for_each(|index| words[index] = per_lane(|lane| word(&bytes[lane], index)));
            }
            let registers = &mut machine.warp.registers;
            for (index, &dest) in dests.iter().enumerate() {
                let start = index * ty.width() as usize;
                let row = &words[start / 32];
                if ty.width() == 64 {
                    registers.set_row(dest.low, mask, *row);
                    registers.set_row(dest.high, mask, words[start / 32 + 1]);
                } else if ty.width() == 32 && !dest.is_wide() {
                    registers.set_row(dest.low, mask, *row);
                } else {
                    registers.set_wide(
                        dest,
                        mask,
                        &per_lane(|lane| ty.extend((row[lane] >> (start % 32)).into())),
                    );
                }
            }
            Ok(())
        },
    )
}

#[inline(always)]
pub fn word<const SIZE: usize>(bytes: &[u8; SIZE], index: usize) -> u32 {
    let mut word = [0; 4];
    word[..SIZE.min(4)].copy_from_slice(&bytes[4 * index..][..SIZE.min(4)]);
    u32::from_le_bytes(word)
}

pub fn store(d: &mut Decoder) -> Result<Op> {
    let ((ty, count), space) = (element_type(d)?, d.take_space());
    let (address, space) = d.address(space, ty.bytes() * count)?;
    let sources = d.sources(ty, count)?;
    d.class = class(space, Class::SharedStore, Class::GlobalStore);
    Ok(sized!(ty.bytes() * count, store_op(ty, sources, address, space)))
}

fn store_op<const SIZE: usize>(ty: Type, sources: Vec<Slot>, address: Address, space: Space) -> Op {
    vectorised(
        #[inline(always)]
        move |machine, mask| {
            let registers = &machine.warp.registers;
            let mut words: Words = [[0; 32]; 4];
            for (index, source) in sources.iter().enumerate() {
                let start = index * ty.width() as usize;
                let keep = !u32::MAX.unbounded_shl(ty.width());
                let pairs = words[start / 32].iter_mut().zip(registers.row(source.low));
                pairs.for_each(|(word, value)| *word |= (value & keep) << (start % 32));
                if ty.width() == 64 {
                    words[start / 32 + 1] = *registers.row(source.high);
                }
            }
            for_each_space(
                space,
                address.of(registers),
                mask,
                #[inline(always)]
                |space, addresses, mask| {
                    for lane in lanes(mask) {
                        let bytes = [0, 1, 2, 3].map(|index: usize| words[index][lane].to_le_bytes());
                        write_lane(machine, space, lane, addresses[lane], &bytes.as_flattened()[..SIZE])?;
                    }
                    count(machine, space, addresses, mask, SIZE, true);
                    Ok(())
                },
            )
        },
    )
}

pub fn prefetch(d: &mut Decoder) -> Result<Op> {
    d.class = Class::GlobalLoad;
    d.require(&["L1", "L2", "L2::evict_last", "L2::evict_normal"])?;
    d.take_space();
    d.address(Space::Global, 1)?;
    Ok(Box::new(|_, _| Ok(())))
}
