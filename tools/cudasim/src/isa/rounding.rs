//! Float formats and the rounding modes. Every format embeds in f64, where the work is done.

use super::Decoder;
use crate::ptx::{Kind, Type};

#[derive(Clone, Copy, PartialEq)]
pub enum Rounding {
    NearestEven,
    NearestAway,
    Zero,
    Down,
    Up,
}

impl Rounding {
    /// Takes `.rn` and its relatives.
    pub fn take(d: &mut Decoder) -> Option<Self> {
        d.one_of(&["rn", "rna", "rz", "rm", "rp"]).map(Self::named)
    }

    /// Takes `.rni` and its relatives.
    pub fn take_integral(d: &mut Decoder) -> Option<Self> {
        d.one_of(&["rni", "rzi", "rmi", "rpi"]).map(|name| Self::named(&name[..2]))
    }

    fn named(name: &str) -> Self {
        match name {
            "rna" => Self::NearestAway,
            "rz" => Self::Zero,
            "rm" => Self::Down,
            "rp" => Self::Up,
            _ => Self::NearestEven,
        }
    }

    pub fn to_integral(self, value: f64) -> f64 {
        match self {
            Self::NearestEven => value.round_ties_even(),
            Self::NearestAway => value.round(),
            Self::Zero => value.trunc(),
            Self::Down => value.floor(),
            Self::Up => value.ceil(),
        }
    }

    fn shrinks(self, value: f64) -> bool {
        self == Self::Zero || self == if value < 0.0 { Self::Up } else { Self::Down }
    }
}

/// A real number: the f64 nearest to it, and a value with the sign of what that leaves out.
#[derive(Clone, Copy)]
pub struct Exact(pub f64, pub f64);

impl Exact {
    pub fn sum(a: f64, b: f64, rounding: Rounding) -> Self {
        // A sum that cancels is -0 when rounding down.
        let sum = if rounding == Rounding::Down { -(-a - b) } else { a + b };
        let part = sum - a;
        Self(sum, (a - (sum - part)) + (b - part))
    }

    /// The f64 on the other side of the real number, unless that is exact.
    fn neighbour(self) -> Option<f64> {
        (self.1.abs() > 0.0).then(|| if self.1 > 0.0 { self.0.next_up() } else { self.0.next_down() })
    }

    pub fn round(self, ty: Type, rounding: Rounding) -> u64 {
        match (self.neighbour(), rounding) {
            (None, _) => encode(ty, self.0, rounding),
            // An odd last bit stands for the remainder, so that rounding twice does no harm.
            (Some(other), _) if ty.bits < 64 => {
                encode(ty, if self.0.to_bits() & 1 == 0 { other } else { self.0 }, rounding)
            }
            (_, Rounding::NearestEven | Rounding::NearestAway) => self.0.to_bits(),
            (Some(other), _) => {
                if (other.abs() < self.0.abs()) == rounding.shrinks(self.0) { other } else { self.0 }
                    .to_bits()
            }
        }
    }
}

/// The bits of the exponent and of the fraction.
fn fields(ty: Type) -> (i32, i32) {
    match (ty.kind, ty.bits) {
        (Kind::Tf32, _) => (8, 10),
        (Kind::Bfloat, _) => (8, 7),
        (_, 16) => (5, 10),
        (_, 32) => (8, 23),
        _ => (11, 52),
    }
}

fn power_of_two(exponent: i32) -> f64 {
    f64::from_bits(((1023 + exponent) as u64) << 52)
}

#[inline(always)]
pub fn half_to_single(bits: u32) -> u32 {
    let magnitude = bits & 0x7fff;
    let single = match magnitude {
        ..0x400 => (magnitude as i32 as f32 / (1 << 24) as f32).to_bits(),
        0x400..0x7c00 => (magnitude << 13) + (112 << 23),
        _ => magnitude << 13 | 0x7f80_0000,
    };
    single | (bits & 0x8000) << 16
}

pub fn decode(ty: Type, bits: u64) -> f64 {
    let single = match (ty.kind, ty.bits) {
        (_, 64) => return f64::from_bits(bits),
        (_, 32) => bits as u32,
        (Kind::Bfloat, _) => (bits as u32) << 16,
        _ => half_to_single(bits as u32),
    };
    f32::from_bits(single).into()
}

pub fn is_subnormal(ty: Type, value: f64) -> bool {
    value != 0.0 && value.abs() < power_of_two(2 - (1 << (fields(ty).0 - 1)))
}

pub fn encode(ty: Type, value: f64, rounding: Rounding) -> u64 {
    if ty.bits == 64 {
        return value.to_bits();
    } else if value.is_nan() {
        return (1 << (ty.bits - 1)) - 1;
    } else if ty == Type::F32 && rounding == Rounding::NearestEven {
        return (value as f32).to_bits().into();
    }
    let (exponent_bits, fraction_bits) = fields(ty);
    let bias = (1 << (exponent_bits - 1)) - 1;
    let exponent = ((value.abs().to_bits() >> 52) as i32 - 1023).max(1 - bias);
    let steps = rounding.to_integral(value * power_of_two(fraction_bits - exponent.min(bias + 1))).abs();
    let infinity = ((1 << exponent_bits) - 1) << fraction_bits;
    let largest = infinity - u64::from(value.is_finite() && rounding.shrinks(value));
    let magnitude =
        (((exponent + bias - 1) as u64) << fraction_bits).saturating_add(steps as u64).min(largest);
    let bits = u64::from(value.is_sign_negative()) << (exponent_bits + fraction_bits) | magnitude;
    bits << (ty.bits as i32 - 1 - exponent_bits - fraction_bits)
}

/// The modifiers that float instructions apply to their inputs and their result.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Limits {
    pub ftz: bool,
    pub sat: bool,
    pub relu: bool,
}

impl Limits {
    pub fn take(d: &mut Decoder) -> Self {
        Self { ftz: d.flag("ftz"), sat: d.flag("sat"), relu: d.flag("relu") }
    }

    pub fn input(self, ty: Type, bits: u64) -> f64 {
        let value = decode(ty, bits);
        if self.ftz && is_subnormal(ty, value) { 0f64.copysign(value) } else { value }
    }

    pub fn output(self, ty: Type, bits: u64) -> u64 {
        if self == Self::default() {
            return bits;
        }
        match self.input(ty, bits) {
            value if self.sat && (value.is_nan() || value <= 0.0) || self.relu && value < 0.0 => 0,
            value => encode(ty, if self.sat { value.min(1.0) } else { value }, Rounding::NearestEven),
        }
    }
}
