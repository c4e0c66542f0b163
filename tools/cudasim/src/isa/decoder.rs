//! Reads one statement's modifiers and operands. Whatever a family leaves unread is an error.

use super::{Class, Instruction};
use crate::error::{Result, bail, ensure, error};
use crate::machine::{Mask, Registers, Slot, truth};
use crate::ptx::{Body, Operand, Space, Statement, Target, Type};
use std::collections::HashMap;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Special {
    Thread(usize),
    BlockSize(usize),
    Block(usize),
    GridSize(usize),
    Lane,
    Warp,
    /// The lanes below, at and above this one.
    LaneMask(bool, bool, bool),
    DynamicShared,
}

impl Special {
    fn parse(name: &str) -> Option<Self> {
        let (name, axis) = name.split_once('.').unwrap_or((name, ""));
        let axis = ["x", "y", "z"].iter().position(|&other| other == axis);
        Some(match name {
            "%tid" => Self::Thread(axis?),
            "%ntid" => Self::BlockSize(axis?),
            "%ctaid" => Self::Block(axis?),
            "%nctaid" => Self::GridSize(axis?),
            "%laneid" => Self::Lane,
            "%warpid" => Self::Warp,
            "%lanemask_lt" => Self::LaneMask(true, false, false),
            "%lanemask_le" => Self::LaneMask(true, true, false),
            "%lanemask_eq" => Self::LaneMask(false, true, false),
            "%lanemask_ge" => Self::LaneMask(false, true, true),
            "%lanemask_gt" => Self::LaneMask(false, false, true),
            "%dynamic_smem_size" => Self::DynamicShared,
            _ => return None,
        })
    }
}

/// What a warp's register file must hold before it starts.
pub struct Inputs {
    pub rows: u32,
    pub constants: HashMap<u32, u32>,
    pub specials: HashMap<Special, u32>,
    /// The bytes of the narrowest access that may reach shared memory.
    pub narrowest_shared_access: usize,
}

impl Inputs {
    pub fn new(rows: u32) -> Self {
        let constants = HashMap::from([(0, Slot::ZERO.low)]);
        Self { rows, constants, specials: HashMap::new(), narrowest_shared_access: 16 }
    }
}

#[derive(Clone, Copy)]
pub struct Predicate {
    pub row: u32,
    pub negated: bool,
}

impl Predicate {
    #[inline(always)]
    pub fn holds(self, registers: &Registers) -> Mask {
        truth(registers.row(self.row)) ^ Mask::from(self.negated).wrapping_neg()
    }
}

#[derive(Clone, Copy)]
pub struct Address {
    base: Slot,
    offset: u64,
    /// Addresses in the small spaces wrap at 32 bits.
    wrap: u64,
}

impl Address {
    #[inline(always)]
    pub fn of(self, registers: &Registers) -> [u64; 32] {
        let mut addresses = registers.wide(self.base);
        addresses.iter_mut().for_each(|address| *address = address.wrapping_add(self.offset) & self.wrap);
        addresses
    }
}

pub struct Decoder<'a> {
    pub name: &'a str,
    pub class: Class,
    pub flops: u32,
    pub statement: &'a Statement<'a>,
    modifiers: Vec<&'a str>,
    operands: &'a [Operand<'a>],
    body: &'a Body<'a>,
    slots: &'a [Slot],
    target: Target,
    inputs: &'a mut Inputs,
}

impl<'a> Decoder<'a> {
    pub fn decode(
        statement: &'a Statement<'a>,
        body: &'a Body<'a>,
        slots: &'a [Slot],
        target: Target,
        inputs: &'a mut Inputs,
    ) -> Result<Instruction> {
        let mut modifiers: Vec<_> = statement.opcode.split('.').collect();
        let name = modifiers.remove(0);
        let operands = &statement.operands[..];
        let class = Class::Integer;
        let mut d =
            Self { name, class, flops: 0, statement, modifiers, operands, body, slots, target, inputs };
        let action = super::action(&mut d)?;
        ensure!(
            d.modifiers.is_empty(),
            InvalidPtx,
            "unknown instruction: `.{}` does not fit",
            d.modifiers[0]
        );
        ensure!(d.operands.is_empty(), InvalidPtx, "too many operands");
        let guard = statement.guard.as_ref().map(|guard| d.predicate_of(guard)).transpose()?;
        Ok(Instruction { action, guard, class: d.class, flops: d.flops, line: statement.line })
    }

    pub fn needs(&self, target: u32) -> Result {
        ensure!(
            self.target.arch >= target,
            InvalidPtx,
            "needs sm_{target}, but the target is {}",
            self.target
        );
        Ok(())
    }

    /// For instructions that one architecture has and later ones lack.
    pub fn needs_exactly(&self, arch: u32) -> Result {
        let needed = Target { arch, is_specific: true };
        ensure!(self.target == needed, InvalidPtx, "needs {needed}, but the target is {}", self.target);
        Ok(())
    }

    /// Removes the first modifier that has a `meaning`, and returns that.
    pub fn take<T>(&mut self, meaning: impl Fn(&'a str) -> Option<T>) -> Option<T> {
        let (index, found) =
            self.modifiers.iter().enumerate().find_map(|(i, name)| Some((i, meaning(name)?)))?;
        self.modifiers.remove(index);
        Some(found)
    }

    pub fn one_of(&mut self, names: &[&str]) -> Option<&'a str> {
        self.take(|name| names.contains(&name).then_some(name))
    }

    pub fn flag(&mut self, name: &str) -> bool {
        self.one_of(&[name]).is_some()
    }

    pub fn require(&mut self, names: &[&str]) -> Result<&'a str> {
        self.one_of(names)
            .ok_or_else(|| error!(InvalidPtx, "unknown instruction: expected .{}", names.join(" or .")))
    }

    /// Drops modifiers that change nothing here, such as cache hints.
    pub fn ignore(&mut self, names: &[&str]) {
        self.modifiers.retain(|name| !names.contains(name));
    }

    pub fn take_type(&mut self) -> Result<Type> {
        self.take(Type::parse).ok_or_else(|| error!(InvalidPtx, "unknown instruction: expected a type"))
    }

    pub fn take_space(&mut self) -> Space {
        let space = self.take(|name| match name {
            "global" | "const" => Some(Space::Global),
            "shared" | "shared::cta" => Some(Space::Shared),
            "local" => Some(Space::Local),
            "param" | "param::entry" | "param::func" => Some(Space::Param),
            _ => None,
        });
        space.unwrap_or(Space::Generic)
    }

    pub fn peek(&self) -> Option<&'a Operand<'a>> {
        self.operands.first()
    }

    pub fn operand(&mut self) -> Result<&'a Operand<'a>> {
        self.operands.split_off_first().ok_or_else(|| error!(InvalidPtx, "too few operands"))
    }

    fn register(&self, id: usize, ty: Type) -> Result<Slot> {
        let width = self.body.registers[id].width();
        ensure!(
            width >= ty.width() && (width == 1) == (ty == Type::PRED),
            InvalidPtx,
            "a {width}-bit register stands where {} bits are needed",
            ty.width()
        );
        Ok(self.slots[id])
    }

    pub fn constant(&mut self, value: u64) -> Slot {
        let Inputs { rows, constants, .. } = &mut *self.inputs;
        let [low, high] = [value as u32, (value >> 32) as u32]
            .map(|word| *constants.entry(word).or_insert_with(|| fresh(rows)));
        Slot { low, high }
    }

    pub fn source_of(&mut self, operand: &Operand, ty: Type) -> Result<Slot> {
        match *operand {
            Operand::Register(id) => self.register(id, ty),
            Operand::Literal(literal) => Ok(self.constant(literal.bits(ty))),
            Operand::Name(name) => {
                let Some(special) = Special::parse(name) else { bail!(InvalidPtx, "unknown name `{name}`") };
                let Inputs { rows, specials, .. } = &mut *self.inputs;
                Ok(Slot { low: *specials.entry(special).or_insert_with(|| fresh(rows)), ..Slot::ZERO })
            }
            _ => match self.variable_address(operand) {
                Some(address) => Ok(self.constant(address)),
                None => bail!(InvalidPtx, "expected a register or a constant"),
            },
        }
    }

    fn variable_address(&self, operand: &Operand) -> Option<u64> {
        match operand {
            Operand::Variable(_, address) => Some(*address),
            Operand::DynamicShared => Some(self.body.shared_bytes as u64),
            Operand::Offset(base, offset) => Some(self.variable_address(base)?.wrapping_add(*offset)),
            _ => None,
        }
    }

    pub fn dest_of(&mut self, operand: &Operand, ty: Type) -> Result<Slot> {
        match *operand {
            Operand::Register(id) => self.register(id, ty),
            Operand::Name("_") => Ok(Slot::SINK),
            _ => bail!(InvalidPtx, "the destination is not a declared register"),
        }
    }

    fn predicate_of(&mut self, operand: &Operand) -> Result<Predicate> {
        Ok(match *operand {
            Operand::Negated(id) => Predicate { row: self.register(id, Type::PRED)?.low, negated: true },
            _ => Predicate { row: self.source_of(operand, Type::PRED)?.low, negated: false },
        })
    }

    pub fn source(&mut self, ty: Type) -> Result<Slot> {
        self.operand().and_then(|operand| self.source_of(operand, ty))
    }

    /// The row of a 32-bit source.
    pub fn word(&mut self) -> Result<u32> {
        Ok(self.source(Type::B32)?.low)
    }

    pub fn dest(&mut self, ty: Type) -> Result<Slot> {
        self.operand().and_then(|operand| self.dest_of(operand, ty))
    }

    /// A destination, and the predicate after its `|` if there is one.
    pub fn dest_pair(&mut self, ty: Type) -> Result<(Slot, Option<Slot>)> {
        Ok(match self.operand()? {
            Operand::Pair(pair) => (self.dest_of(&pair[0], ty)?, Some(self.dest_of(&pair[1], Type::PRED)?)),
            single => (self.dest_of(single, ty)?, None),
        })
    }

    pub fn predicate(&mut self) -> Result<Predicate> {
        self.operand().and_then(|operand| self.predicate_of(operand))
    }

    pub fn is_predicate(&self, operand: &Operand) -> bool {
        matches!(*operand, Operand::Register(id) | Operand::Negated(id) if self.body.registers[id] == Type::PRED)
    }

    pub fn immediate(&mut self) -> Result<u64> {
        let Operand::Literal(literal) = self.operand()? else { bail!(InvalidPtx, "expected a constant") };
        Ok(literal.bits(Type::B32))
    }

    fn elements(&mut self, count: usize) -> Result<&'a [Operand<'a>]> {
        let items = match self.operand()? {
            Operand::Vector(items) => items,
            single => std::slice::from_ref(single),
        };
        ensure!(items.len() == count, InvalidPtx, "expected {count} registers, found {}", items.len());
        Ok(items)
    }

    pub fn sources(&mut self, ty: Type, count: usize) -> Result<Vec<Slot>> {
        self.elements(count)?.iter().map(|item| self.source_of(item, ty)).collect()
    }

    pub fn dests(&mut self, ty: Type, count: usize) -> Result<Vec<Slot>> {
        self.elements(count)?.iter().map(|item| self.dest_of(item, ty)).collect()
    }

    /// The address of a `size`-byte access, and the space that it truly points into.
    pub fn address(&mut self, space: Space, size: usize) -> Result<(Address, Space)> {
        let Operand::Offset(base, offset) = self.operand()? else { bail!(InvalidPtx, "expected an address") };
        let space = match **base {
            Operand::Variable(space, _) => space,
            Operand::DynamicShared => Space::Shared,
            _ => space,
        };
        if matches!(space, Space::Shared | Space::Generic) {
            self.inputs.narrowest_shared_access = self.inputs.narrowest_shared_access.min(size);
        }
        let wrap = if matches!(space, Space::Global | Space::Generic) { u64::MAX } else { u32::MAX.into() };
        Ok((Address { base: self.source_of(base, Type::B32)?, offset: *offset, wrap }, space))
    }
}

fn fresh(rows: &mut u32) -> u32 {
    *rows += 1;
    *rows - 1
}
