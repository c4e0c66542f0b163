//! `cp.async` and its groups.

use super::access::sized;
use super::decoder::Address;
use super::lanewise::vectorised;
use super::{Class, Decoder, Op};
use crate::error::{Result, bail, ensure};
use crate::machine::shared::Accessor;
use crate::machine::{Machine, check_alignment, lanes, per_lane};
use crate::ptx::{Operand, Space, Type};

pub fn copy_async(d: &mut Decoder) -> Result<Op> {
    d.require(&["async"])?;
    d.needs(80)?;
    let form = d.require(&["commit_group", "wait_group", "wait_all", "ca", "cg"])?;
    if !matches!(form, "ca" | "cg") {
        d.class = Class::Barrier;
        let commits = form != "wait_group";
        let keep = if commits { (form == "wait_all").then_some(0) } else { Some(d.immediate()? as u32) };
        return Ok(Box::new(move |Machine { warp, shared, .. }, mask| {
            if commits {
                warp.copies.commit(mask);
            }
            if let Some(keep) = keep {
                warp.copies.wait(mask, keep, warp.first_thread, shared);
            }
            Ok(())
        }));
    }
    d.class = Class::CpAsync;
    d.require(&["shared", "shared::cta"])?;
    d.require(&["global"])?;
    d.ignore(&["L2::64B", "L2::128B", "L2::256B"]);
    let size = match d.statement.operands.get(2) {
        Some(Operand::Literal(size)) => size.bits(Type::B32) as usize,
        _ => bail!(InvalidPtx, "the size of a copy must be a constant"),
    };
    ensure!(
        size == 16 || form == "ca" && matches!(size, 4 | 8),
        InvalidPtx,
        "`.{form}` cannot copy {size} bytes"
    );
    let to = d.address(Space::Shared, size)?.0;
    let from = d.address(Space::Global, size)?.0;
    d.immediate()?;
    let length = match d.peek() {
        None => Length::Bytes(d.constant(size as u64).low),
        Some(operand) if d.is_predicate(operand) => Length::NoneIf(d.predicate()?),
        Some(_) => Length::Bytes(d.word()?),
    };
    Ok(sized!(size, copy_op(to, from, length)))
}

/// How much of a copy comes from its source. The rest is zeros.
enum Length {
    Bytes(u32),
    NoneIf(super::Predicate),
}

fn copy_op<const SIZE: usize>(to: Address, from: Address, length: Length) -> Op {
    vectorised(
        #[inline(always)]
        move |machine, mask| {
            let registers = &machine.warp.registers;
            let to = to.of(registers);
            let from = from.of(registers);
            let lengths = match length {
                Length::Bytes(row) => *registers.row(row),
                Length::NoneIf(skip) => {
                    let skipped = skip.holds(registers);
                    per_lane(|lane| if skipped & 1 << lane == 0 { SIZE as u32 } else { 0 })
                }
            };
            for lane in lanes(mask) {
                let (mut bytes, length) = ([0; SIZE], lengths[lane] as usize);
                if length == SIZE {
                    check_alignment(from[lane], SIZE)?;
                    machine.global.load(from[lane], &mut bytes)?;
                } else if length > 0 {
                    ensure!(
                        length < SIZE,
                        LaunchFailed,
                        "the source size {length} exceeds the copy's {SIZE} bytes"
                    );
                    check_alignment(from[lane], SIZE)?;
                    machine.global.load(from[lane], &mut bytes[..length])?;
                }
                check_alignment(to[lane], SIZE)?;
                machine.shared.store_async(
                    to[lane],
                    &bytes,
                    Accessor::thread(machine.warp.first_thread + lane),
                )?;
            }
            machine.warp.copies.issue(mask, per_lane(|lane| to[lane] as u32), SIZE);
            if let Some(traffic) = &mut machine.traffic {
                traffic.loads.request(&from, mask, |lane| lengths[lane] as usize);
                traffic.shared_request(&to, mask, SIZE);
            }
            Ok(())
        },
    )
}
