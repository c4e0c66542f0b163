//! Independent ops that a backend may run as one.

use anyhow::{Result, ensure};

use super::{Op, Operands, Operation};

/// Two or more ops of one kind, none of which touches what another writes. A backend may run them in any order
/// or all at once, as a grouped matrix product does.
#[derive(Clone, Debug)]
pub struct Group {
    pub members: Vec<Op>,
}

impl Operation for Group {
    /// The plan refuses an output that overlaps another operand, which proves the members independent.
    fn operands(&self) -> Operands {
        Operands(self.members.iter().flat_map(Op::operands).collect())
    }

    fn check(&self) -> Result<()> {
        ensure!(self.members.len() >= 2, "a group has fewer than two members");
        for member in &self.members {
            ensure!(!matches!(member, Op::Group(_)), "a group holds a group");
            ensure!(member.name() == self.members[0].name(), "a group holds ops of two kinds");
            member.check()?;
        }
        Ok(())
    }

    fn flops(&self) -> u64 {
        self.members.iter().map(Op::flops).sum()
    }
}
