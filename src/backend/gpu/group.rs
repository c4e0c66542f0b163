//! A group of independent ops, as one launch for each kernel that they have in common.
//!
//! Every member is lowered as usual. Then their first launches are joined, then their second ones, and so on, which
//! keeps each member's own launches in order.

use std::cmp::Reverse;

use super::{Builder, Launch};
use crate::runtime::Op;

/// The variant in which members run one after another, on their ordinary kernels.
pub const APART: &str = "apart";

/// How many ops share the device while a member of `op` runs.
pub fn size(op: &Op, variant: Option<&str>) -> usize {
    if variant == Some(APART) { 1 } else { op.members().len() }
}

/// The member that decides the group's kernel variant.
pub fn largest_member(op: &Op) -> &Op {
    op.members().iter().min_by_key(|member| Reverse(member.flops())).unwrap_or(op)
}

/// `can_join` tells whether the backend can run a launch at once with others of its kernel.
pub fn lower(
    b: &mut Builder,
    members: &[Op],
    lower_member: impl Fn(&mut Builder, &Op),
    can_join: impl Fn(&Launch) -> bool,
) {
    if b.variant() == Some(APART) {
        return members.iter().for_each(|member| lower_member(b, member));
    }
    let mut members: Vec<&Op> = members.iter().collect();
    members.sort_by_key(|member| Reverse(member.flops()));
    let mut rounds: Vec<Vec<Launch>> = Vec::new();
    for member in members {
        lower_member(b, member);
        rounds.resize_with(rounds.len().max(b.launches.len()), Vec::new);
        for (round, launch) in rounds.iter_mut().zip(b.launches.drain(..)) {
            let is_alike =
                |other: &&mut Launch| other.kernel == launch.kernel && other.constants == launch.constants;
            match round.iter_mut().find(is_alike) {
                Some(first) if can_join(&launch) => first.siblings.push(launch),
                _ => round.push(launch),
            }
        }
    }
    b.launches = rounds.concat();
}
