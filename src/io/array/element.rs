//! The number types that arrays are stored in.

use std::fmt;

use half::f16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Bool,
    Unsigned,
    Signed,
    Float,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Element {
    pub kind: Kind,
    pub bytes: usize,
    big_endian: bool,
}

impl Element {
    pub const BYTE: Self = Self { kind: Kind::Unsigned, bytes: 1, big_endian: false };

    /// Nothing for a type that does not exist.
    pub fn new(kind: Kind, bytes: usize, big_endian: bool) -> Option<Self> {
        let exists = match kind {
            Kind::Bool => bytes == 1,
            Kind::Unsigned | Kind::Signed => matches!(bytes, 1 | 2 | 4 | 8),
            Kind::Float => matches!(bytes, 2 | 4 | 8),
        };
        exists.then_some(Self { kind, bytes, big_endian: big_endian && bytes > 1 })
    }

    pub fn decode(self, bytes: &[u8]) -> Vec<f64> {
        match (self.kind, self.bytes) {
            (Kind::Bool, _) => self.each(bytes, |[byte]| f64::from(byte.min(1))),
            (Kind::Unsigned, 1) => self.each(bytes, |word| u8::from_le_bytes(word).into()),
            (Kind::Unsigned, 2) => self.each(bytes, |word| u16::from_le_bytes(word).into()),
            (Kind::Unsigned, 4) => self.each(bytes, |word| u32::from_le_bytes(word).into()),
            (Kind::Unsigned, _) => self.each(bytes, |word| u64::from_le_bytes(word) as f64),
            (Kind::Signed, 1) => self.each(bytes, |word| i8::from_le_bytes(word).into()),
            (Kind::Signed, 2) => self.each(bytes, |word| i16::from_le_bytes(word).into()),
            (Kind::Signed, 4) => self.each(bytes, |word| i32::from_le_bytes(word).into()),
            (Kind::Signed, _) => self.each(bytes, |word| i64::from_le_bytes(word) as f64),
            (Kind::Float, 2) => self.each(bytes, |word| f16::from_le_bytes(word).into()),
            (Kind::Float, 4) => self.each(bytes, |word| f32::from_le_bytes(word).into()),
            (Kind::Float, _) => self.each(bytes, f64::from_le_bytes),
        }
    }

    fn each<const N: usize>(self, bytes: &[u8], from_little_endian: impl Fn([u8; N]) -> f64) -> Vec<f64> {
        let decode = |&(mut word): &[u8; N]| {
            if self.big_endian {
                word.reverse();
            }
            from_little_endian(word)
        };
        bytes.as_chunks().0.iter().map(decode).collect()
    }
}

/// NumPy's name for the type.
impl fmt::Display for Element {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bits = 8 * self.bytes;
        match self.kind {
            Kind::Bool => write!(f, "bool"),
            Kind::Unsigned => write!(f, "uint{bits}"),
            Kind::Signed => write!(f, "int{bits}"),
            Kind::Float => write!(f, "float{bits}"),
        }
    }
}
