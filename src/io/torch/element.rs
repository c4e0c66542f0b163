//! The number types that tensors in files have.

use half::{bf16, f16};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Element {
    F64,
    F32,
    F16,
    Bf16,
    I64,
    I32,
    I16,
    I8,
    U8,
    Bool,
}

/// Each type, in the order above, with its storage class in PyTorch, and its name in NumPy.
const NAMES: [(Element, &str, Option<&str>); 10] = [
    (Element::F64, "DoubleStorage", Some("f8")),
    (Element::F32, "FloatStorage", Some("f4")),
    (Element::F16, "HalfStorage", Some("f2")),
    (Element::Bf16, "BFloat16Storage", None),
    (Element::I64, "LongStorage", Some("i8")),
    (Element::I32, "IntStorage", Some("i4")),
    (Element::I16, "ShortStorage", Some("i2")),
    (Element::I8, "CharStorage", Some("i1")),
    (Element::U8, "ByteStorage", Some("u1")),
    (Element::Bool, "BoolStorage", Some("b1")),
];

impl Element {
    pub fn of_storage(class: &str) -> Option<Self> {
        NAMES.iter().find(|names| names.1 == class).map(|names| names.0)
    }

    pub fn of_numpy(dtype: &str) -> Option<Self> {
        NAMES.iter().find(|names| names.2 == Some(dtype)).map(|names| names.0)
    }

    pub fn storage_class(self) -> &'static str {
        NAMES[self as usize].1
    }

    pub fn bytes(self) -> usize {
        match self {
            Self::F64 | Self::I64 => 8,
            Self::F32 | Self::I32 => 4,
            Self::F16 | Self::Bf16 | Self::I16 => 2,
            Self::I8 | Self::U8 | Self::Bool => 1,
        }
    }

    /// The value at the start of `bytes`.
    pub fn decode(self, bytes: &[u8], is_big_endian: bool) -> f64 {
        let (bytes, append) =
            (bytes[..self.bytes()].iter(), |bits: u64, &byte: &u8| bits << 8 | u64::from(byte));
        let bits = if is_big_endian { bytes.fold(0, append) } else { bytes.rfold(0, append) };
        match self {
            Self::F64 => f64::from_bits(bits),
            Self::F32 => f32::from_bits(bits as u32).into(),
            Self::F16 => f16::from_bits(bits as u16).into(),
            Self::Bf16 => bf16::from_bits(bits as u16).into(),
            Self::I64 => bits as i64 as f64,
            Self::I32 => (bits as i32).into(),
            Self::I16 => (bits as i16).into(),
            Self::I8 => (bits as i8).into(),
            Self::U8 | Self::Bool => bits as f64,
        }
    }
}
