//! Atomics and fences.

use super::access::{HINTS, for_each_space};
use super::integer::value;
use super::rounding::{Rounding, decode, encode};
use super::{Class, Decoder, Op};
use crate::error::{Result, bail, ensure};
use crate::machine::{Slot, check_alignment, lanes, shared::Accessor};
use crate::ptx::{Space, Type};
use std::sync::atomic::{self, Ordering};

pub fn fence(d: &mut Decoder) -> Result<Op> {
    d.class = Class::Barrier;
    if d.flag("proxy") {
        d.needs(90)?;
        d.require(&["async"])?;
        d.ignore(&["shared::cta"]);
        return Ok(Box::new(|machine, _| {
            machine.shared.fence_proxy(machine.warp.first_thread);
            Ok(())
        }));
    }
    d.ignore(&["sc", "acq_rel"]);
    d.require(&["cta", "gl", "gpu", "sys"])?;
    Ok(Box::new(|_, _| {
        atomic::fence(Ordering::SeqCst);
        Ok(())
    }))
}

/// A new value from the old one and an operand.
pub fn combiner(name: &str) -> fn(Type, u64, u64) -> u64 {
    match name {
        "and" => |_, old, b| old & b,
        "or" => |_, old, b| old | b,
        "xor" => |_, old, b| old ^ b,
        "min" => |ty, old, b| value(ty, old).min(value(ty, b)) as u64,
        "max" => |ty, old, b| value(ty, old).max(value(ty, b)) as u64,
        "inc" => |ty, old, b| if old >= ty.extend(b) { 0 } else { old + 1 },
        "dec" => |ty, old, b| if old == 0 || old > ty.extend(b) { b } else { old - 1 },
        "add" => |ty, old, b| {
            let sum =
                |shift| encode(ty, decode(ty, old >> shift) + decode(ty, b >> shift), Rounding::NearestEven);
            match (ty.is_float(), ty.packed) {
                (false, _) => old.wrapping_add(b),
                (true, false) => sum(0),
                (true, true) => sum(0) | sum(16) << 16,
            }
        },
        _ => |_, _, b| b,
    }
}

/// `atom`, and `red`, which returns nothing.
pub fn atomic(d: &mut Decoder) -> Result<Op> {
    d.class = Class::Atomic;
    d.ignore(HINTS);
    d.flag("noftz");
    let name = d.require(&["and", "or", "xor", "min", "max", "inc", "dec", "add", "exch", "cas"])?;
    let ty = d.take_type()?;
    let space = d.take_space();
    let combine = combiner(name);
    let size = ty.bytes();
    ensure!(size >= 2, InvalidPtx, "unknown instruction: the type is too narrow");
    let dest = if d.name == "atom" { d.dest(ty)? } else { Slot::SINK };
    let (address, space) = d.address(space, size)?;
    let expected = if name == "cas" { Some(d.source(ty)?) } else { None };
    let source = d.source(ty)?;
    Ok(Box::new(move |machine, mask| {
        let registers = &mut machine.warp.registers;
        let operands = registers.wide(source);
        let expected = expected.map(|slot| registers.wide(slot));
        let mut olds = [0; 32];
        let _exclusive = machine.global.lock();
        for_each_space(space, address.of(registers), mask, |space, addresses, mask| {
            for lane in lanes(mask) {
                let update = |old| match expected {
                    Some(expected) if ty.extend(expected[lane]) != ty.extend(old) => old,
                    _ => combine(ty, old, operands[lane]),
                };
                let address = addresses[lane];
                let by = Accessor::thread(machine.warp.first_thread + lane);
                check_alignment(address, size)?;
                olds[lane] = match space {
                    Space::Shared => machine.shared.update(address, size, by, update)?,
                    Space::Global => {
                        let mut bytes = [0; 8];
                        machine.global.load(address, &mut bytes[..size])?;
                        let old = u64::from_le_bytes(bytes);
                        machine.global.store(address, &update(old).to_le_bytes()[..size])?;
                        old
                    }
                    _ => bail!(IllegalAddress, "an atomic needs global or shared memory"),
                };
            }
            Ok(())
        })?;
        registers.set_wide(dest, mask, &olds);
        Ok(())
    }))
}
