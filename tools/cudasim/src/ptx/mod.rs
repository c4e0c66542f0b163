//! PTX text to statements whose names are resolved.

mod body;
mod lexer;
mod module;
mod variable;

pub use body::Body;
pub use module::{Module, Target};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Bits,
    Unsigned,
    Signed,
    Float,
    Bfloat,
    Tf32,
    Predicate,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Type {
    pub kind: Kind,
    /// The width of one element.
    pub bits: u32,
    /// Two 16-bit floats in one register.
    pub packed: bool,
}

impl Type {
    pub const PRED: Self = Self::new(Kind::Predicate, 1);
    pub const B32: Self = Self::new(Kind::Bits, 32);
    pub const F32: Self = Self::new(Kind::Float, 32);

    pub const fn new(kind: Kind, bits: u32) -> Self {
        Self { kind, bits, packed: false }
    }

    pub fn parse(name: &str) -> Option<Self> {
        let (kind, bits) = match name {
            "pred" => return Some(Self::PRED),
            "tf32" => (Kind::Tf32, "32"),
            "bf16" | "bf16x2" => (Kind::Bfloat, "16"),
            "f16" | "f16x2" | "f32" | "f64" => (Kind::Float, &name[1..3]),
            "b8" | "b16" | "b32" | "b64" => (Kind::Bits, &name[1..]),
            "u8" | "u16" | "u32" | "u64" => (Kind::Unsigned, &name[1..]),
            "s8" | "s16" | "s32" | "s64" => (Kind::Signed, &name[1..]),
            _ => return None,
        };
        Some(Self { kind, bits: bits.parse().ok()?, packed: name.ends_with("x2") })
    }

    /// The width of the whole value in bits.
    pub fn width(self) -> u32 {
        self.bits << u32::from(self.packed)
    }

    pub fn bytes(self) -> usize {
        self.width() as usize / 8
    }

    pub fn is_float(self) -> bool {
        matches!(self.kind, Kind::Float | Kind::Bfloat | Kind::Tf32)
    }

    pub fn is_signed(self) -> bool {
        self.kind == Kind::Signed
    }

    /// Widens a value of this type to 64 bits. Registers may hold anything above their type's width.
    #[inline(always)]
    pub fn extend(self, value: u64) -> u64 {
        let sign = u64::from(self.is_signed()) << (self.bits - 1);
        ((value & (u64::MAX >> (64 - self.bits))) ^ sign).wrapping_sub(sign)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Space {
    Generic,
    Global,
    Shared,
    Local,
    Param,
}

#[derive(Clone, Copy, Debug)]
pub enum Literal {
    Integer(u64),
    Single(u32),
    Double(f64),
}

impl Literal {
    pub fn bits(self, ty: Type) -> u64 {
        match (self, ty.is_float(), ty.width()) {
            (Self::Integer(value), _, 1) => u64::from(value != 0),
            (Self::Integer(value), ..) => value,
            (Self::Single(bits), true, 64) => f64::from(f32::from_bits(bits)).to_bits(),
            (Self::Single(bits), ..) => bits.into(),
            (Self::Double(value), _, 64) => value.to_bits(),
            (Self::Double(value), ..) => (value as f32).to_bits().into(),
        }
    }
}

#[derive(Clone, Debug)]
pub enum Operand<'a> {
    /// An index into [`Body::registers`].
    Register(usize),
    /// `!p`
    Negated(usize),
    Literal(Literal),
    /// The address of a variable in its space.
    Variable(Space, u64),
    /// The start of dynamic shared memory.
    DynamicShared,
    /// A special register, `_`, or a name that was never declared.
    Name(&'a str),
    /// `{a, b}`
    Vector(Vec<Operand<'a>>),
    /// `a|p`
    Pair(Vec<Operand<'a>>),
    /// `[base + offset]`, or `variable + offset` as a value.
    Offset(Box<Operand<'a>>, u64),
}

impl Operand<'_> {
    pub fn visit_registers(&self, visit: &mut impl FnMut(usize)) {
        match self {
            Self::Register(id) | Self::Negated(id) => visit(*id),
            Self::Vector(items) | Self::Pair(items) => {
                items.iter().for_each(|item| item.visit_registers(visit))
            }
            Self::Offset(base, _) => base.visit_registers(visit),
            _ => {}
        }
    }
}

pub struct Statement<'a> {
    pub line: u32,
    /// With its modifiers, as in `ld.global.v4.f32`.
    pub opcode: &'a str,
    pub guard: Option<Operand<'a>>,
    pub operands: Vec<Operand<'a>>,
    /// The statements that a branch may jump to.
    pub targets: Vec<usize>,
}

impl Statement<'_> {
    /// Whether the next statement may follow this one.
    pub fn falls_through(&self) -> bool {
        self.guard.is_some()
            || (self.targets.is_empty() && !matches!(self.opcode, "ret" | "ret.uni" | "exit" | "trap"))
    }
}
