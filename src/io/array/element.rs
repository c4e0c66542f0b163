//! The number types that arrays and tensors are stored in.

use std::fmt;

use half::{bf16, f16};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Bool,
    Unsigned,
    Signed,
    /// IEEE 754.
    Float,
    /// The upper half of a float32.
    BFloat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Element {
    kind: Kind,
    bytes: usize,
    big_endian: bool,
}

impl Element {
    pub const BOOL: Self = Self::little_endian(Kind::Bool, 1);
    pub const U8: Self = Self::little_endian(Kind::Unsigned, 1);
    pub const U16: Self = Self::little_endian(Kind::Unsigned, 2);
    pub const I8: Self = Self::little_endian(Kind::Signed, 1);
    pub const I16: Self = Self::little_endian(Kind::Signed, 2);
    pub const I32: Self = Self::little_endian(Kind::Signed, 4);
    pub const I64: Self = Self::little_endian(Kind::Signed, 8);
    pub const BF16: Self = Self::little_endian(Kind::BFloat, 2);
    pub const F16: Self = Self::little_endian(Kind::Float, 2);
    pub const F32: Self = Self::little_endian(Kind::Float, 4);
    pub const F64: Self = Self::little_endian(Kind::Float, 8);

    const fn little_endian(kind: Kind, bytes: usize) -> Self {
        Self { kind, bytes, big_endian: false }
    }

    /// A little-endian type, or `None` if there is no such type.
    pub fn new(kind: Kind, bytes: usize) -> Option<Self> {
        let exists = match kind {
            Kind::Bool => bytes == 1,
            Kind::Unsigned | Kind::Signed => matches!(bytes, 1 | 2 | 4 | 8),
            Kind::Float => matches!(bytes, 2 | 4 | 8),
            Kind::BFloat => bytes == 2,
        };
        exists.then_some(Self::little_endian(kind, bytes))
    }

    /// The type that NumPy writes as `code`, such as `f4` or `>i2`.
    pub fn of_numpy(code: &str) -> Option<Self> {
        let (letter, bytes) = code.trim_start_matches(['<', '>', '|', '=']).split_at_checked(1)?;
        let kind = match letter {
            "b" => Kind::Bool,
            "u" => Kind::Unsigned,
            "i" => Kind::Signed,
            "f" => Kind::Float,
            _ => return None,
        };
        Some(Self::new(kind, bytes.parse().ok()?)?.with_big_endian(code.starts_with('>')))
    }

    /// NumPy's code for the type, or `None` for bfloat16, which it lacks.
    pub fn numpy_code(self) -> Option<String> {
        let letter = match self.kind {
            Kind::Bool => 'b',
            Kind::Unsigned => 'u',
            Kind::Signed => 'i',
            Kind::Float => 'f',
            Kind::BFloat => return None,
        };
        Some(format!("{}{letter}{}", if self.big_endian { '>' } else { '<' }, self.bytes))
    }

    pub fn with_big_endian(self, big_endian: bool) -> Self {
        Self { big_endian: big_endian && self.bytes > 1, ..self }
    }

    pub fn bytes(self) -> usize {
        self.bytes
    }

    pub fn is_float(self) -> bool {
        matches!(self.kind, Kind::Float | Kind::BFloat)
    }

    /// The value at the start of `bytes`.
    #[inline(always)]
    pub fn value(self, bytes: &[u8]) -> f64 {
        match (self.kind, self.bytes) {
            (Kind::Bool, _) => bytes[0].min(1).into(),
            (Kind::Unsigned, 1) => bytes[0].into(),
            (Kind::Unsigned, 2) => u16::from_le_bytes(self.word(bytes)).into(),
            (Kind::Unsigned, 4) => u32::from_le_bytes(self.word(bytes)).into(),
            (Kind::Unsigned, _) => u64::from_le_bytes(self.word(bytes)) as f64,
            (Kind::Signed, 1) => i8::from_le_bytes(self.word(bytes)).into(),
            (Kind::Signed, 2) => i16::from_le_bytes(self.word(bytes)).into(),
            (Kind::Signed, 4) => i32::from_le_bytes(self.word(bytes)).into(),
            (Kind::Signed, _) => i64::from_le_bytes(self.word(bytes)) as f64,
            (Kind::Float, 2) => f16::from_le_bytes(self.word(bytes)).into(),
            (Kind::Float, 4) => f32::from_le_bytes(self.word(bytes)).into(),
            (Kind::Float, _) => f64::from_le_bytes(self.word(bytes)),
            (Kind::BFloat, _) => bf16::from_le_bytes(self.word(bytes)).into(),
        }
    }

    /// Every value in `bytes`.
    pub fn decode(self, bytes: &[u8]) -> Vec<f64> {
        // The commonest types get loops of their own, in which the type is a constant and the code vectorises.
        match self {
            Self::U8 => bytes.iter().map(|&byte| byte.into()).collect(),
            Self::F32 => bytes.chunks_exact(4).map(|word| Self::F32.value(word)).collect(),
            _ => bytes.chunks_exact(self.bytes).map(|word| self.value(word)).collect(),
        }
    }

    /// The first `N` bytes, in little-endian order.
    #[inline(always)]
    fn word<const N: usize>(self, bytes: &[u8]) -> [u8; N] {
        let mut word = [0; N];
        word.copy_from_slice(&bytes[..N]);
        if self.big_endian {
            word.reverse();
        }
        word
    }
}

/// The name that NumPy and PyTorch give the type.
impl fmt::Display for Element {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bits = 8 * self.bytes;
        match self.kind {
            Kind::Bool => write!(f, "bool"),
            Kind::Unsigned => write!(f, "uint{bits}"),
            Kind::Signed => write!(f, "int{bits}"),
            Kind::Float => write!(f, "float{bits}"),
            Kind::BFloat => write!(f, "bfloat{bits}"),
        }
    }
}
