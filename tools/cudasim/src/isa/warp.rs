//! Branches, barriers, and exchanges between the lanes of a warp.

use super::atomic::combiner;
use super::lanewise::vectorised;
use super::{Action, Barrier, Class, Decoder, Op, Reduction};
use crate::error::{Result, bail};
use crate::machine::{Mask, lanes, per_lane};
use crate::ptx::Type;

/// What a shuffle reads from a lane that takes no part. It is a NaN, so that any use shows.
const UNDEFINED: u32 = u32::MAX;

pub fn control(d: &mut Decoder) -> Result<Action> {
    d.class = Class::Control;
    d.flag("uni");
    let targets = &d.statement.targets;
    Ok(match (d.name, &targets[..]) {
        ("bra", &[target]) => Action::Branch(target),
        ("brx", _) if d.flag("idx") => Action::Switch(d.word()?, targets.clone()),
        ("ret" | "exit", _) => Action::Exit,
        ("trap", _) => Action::Compute(Box::new(|_, _| bail!(LaunchFailed, "trap or failed assertion"))),
        _ => bail!(InvalidPtx, "unknown instruction"),
    })
}

pub fn barrier(d: &mut Decoder) -> Result<Action> {
    d.class = Class::Barrier;
    d.ignore(&["cta", "aligned"]);
    let reduces = d.require(&["sync", "red"])? == "red";
    if d.flag("warp") {
        return Ok(Action::WarpBarrier(d.word()?));
    }
    let dest = reduces.then(|| d.take_type().and_then(|ty| d.dest(ty))).transpose()?;
    let id = d.word()?;
    let threads = d.peek().filter(|next| !d.is_predicate(next)).map(|_| d.word()).transpose()?;
    let reduction = match dest {
        None => None,
        Some(dest) => Some(Reduction {
            dest: dest.low,
            vote: d.predicate()?,
            result: match d.require(&["popc", "and", "or"])? {
                "popc" => |votes, _| votes,
                "and" => |votes, threads| (votes == threads).into(),
                _ => |votes, _| (votes > 0).into(),
            },
        }),
    };
    Ok(Action::Barrier(Barrier { id, threads, reduction }))
}

pub fn shuffle(d: &mut Decoder) -> Result<Action> {
    d.class = Class::Warp;
    d.require(&["sync"])?;
    d.require(&["b32"])?;
    let mode = d.require(&["up", "down", "bfly", "idx"])?.as_bytes()[0];
    let (dest, in_range) = d.dest_pair(Type::B32)?;
    let source = d.word()?;
    let selector = d.word()?;
    let bounds = d.word()?;
    let members = d.word()?;
    let op = vectorised(
        #[inline(always)]
        move |machine, mask| {
            let registers = &mut machine.warp.registers;
            let values = registers.row(source);
            let selectors = registers.row(selector);
            let bounds = registers.row(bounds);
            let (mut result, mut valid) = ([0; 32], [0; 32]);
            for lane in 0..32 {
                let own = lane as i32;
                let selector = selectors[lane] as i32 & 31;
                let bounds = bounds[lane] as i32;
                let segment = bounds >> 8 & 31;
                let limit = own & segment | bounds & 31 & !segment;
                let other = match mode {
                    b'u' => own - selector,
                    b'd' => own + selector,
                    b'b' => own ^ selector,
                    _ => own & segment | selector & !segment,
                };
                let is_valid = if mode == b'u' { other >= limit } else { other <= limit };
                let from = if is_valid { other } else { own } as usize % 32;
                result[lane] = if mask & 1 << from != 0 { values[from] } else { UNDEFINED };
                valid[lane] = is_valid.into();
            }
            registers.set_row(dest.low, mask, result);
            if let Some(in_range) = in_range {
                registers.set_row(in_range.low, mask, valid);
            }
            Ok(())
        },
    );
    Ok(Action::Collective(op, Some(members)))
}

pub fn vote(d: &mut Decoder) -> Result<Action> {
    d.class = Class::Warp;
    d.require(&["sync"])?;
    let result: fn(Mask, Mask) -> u32 = match d.require(&["all", "any", "uni", "ballot"])? {
        "all" => |votes, voters| (votes == voters).into(),
        "any" => |votes, _| (votes != 0).into(),
        "uni" => |votes, voters| (votes == 0 || votes == voters).into(),
        _ => |votes, _| votes,
    };
    let ty = d.take_type()?;
    let dest = d.dest(ty)?;
    let vote = d.predicate()?;
    let members = d.word()?;
    let op: Op = Box::new(move |machine, mask| {
        let registers = &mut machine.warp.registers;
        let votes = vote.holds(registers) & mask;
        let members = *registers.row(members);
        registers.set_row(
            dest.low,
            mask,
            per_lane(|lane| result(votes & members[lane], mask & members[lane])),
        );
        Ok(())
    });
    Ok(Action::Collective(op, Some(members)))
}

pub fn reduce(d: &mut Decoder) -> Result<Action> {
    d.class = Class::Warp;
    d.needs(80)?;
    d.require(&["sync"])?;
    let combine = combiner(d.require(&["add", "min", "max", "and", "or", "xor"])?);
    let ty = d.take_type()?;
    d.needs(if ty.is_float() { 100 } else { 80 })?;
    let dest = d.dest(ty)?;
    let source = d.source(ty)?;
    let members = d.word()?;
    let op: Op = Box::new(move |machine, mask| {
        let registers = &mut machine.warp.registers;
        let values = registers.wide(source);
        let members = *registers.row(members);
        let total = |lane: usize| {
            lanes(mask & members[lane]).map(|other| values[other]).reduce(|a, b| combine(ty, a, b))
        };
        registers.set_wide(dest, mask, &per_lane(|lane| total(lane).unwrap_or(0)));
        Ok(())
    });
    Ok(Action::Collective(op, Some(members)))
}

pub fn active_mask(d: &mut Decoder) -> Result<Op> {
    d.class = Class::Warp;
    d.require(&["b32"])?;
    let dest = d.dest(Type::B32)?;
    Ok(Box::new(move |machine, mask| {
        machine.warp.registers.set_row(dest.low, mask, [mask; 32]);
        Ok(())
    }))
}
