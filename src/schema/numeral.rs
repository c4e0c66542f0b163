//! How numbers and gaps are written in a cell.

use serde::{Deserialize, Serialize};

use super::table::Numbers;

/// What programs write for a missing value, in any letter case.
const GAP_WORDS: [&str; 9] = ["", "na", "n/a", "#n/a", "nan", "-nan", "null", "<na>", "nat"];
/// Among numbers or dates these are gaps too. Among text, `None` is often an answer.
const GAP_SIGNS: [&str; 7] = ["none", "?", ".", "..", "-", "--", "—"];
/// The signs that may stand before or after every number of a column.
const UNITS: [char; 7] = ['$', '€', '£', '¥', '₹', '%', '°'];
/// Spaces and apostrophes group digits in some countries, and never mark decimals.
const OTHER_GROUPING: [char; 4] = [' ', '\u{a0}', '\u{202f}', '\''];

pub fn is_gap_word(text: &str) -> bool {
    GAP_WORDS.iter().any(|word| word.eq_ignore_ascii_case(text))
}

/// Whether `text` is a gap in a column of numbers or dates.
pub fn is_gap_sign(text: &str) -> bool {
    is_gap_word(text) || GAP_SIGNS.iter().any(|sign| sign.eq_ignore_ascii_case(text))
}

/// A number as programs write it, with its digits after the point as [`Numbers::decimals`] has them. It is `None`
/// for what an `f64` would not keep: the zeros of `007`, or all digits of a long key.
pub fn plain_number(text: &str) -> Option<(f64, u8)> {
    const EXACT_DIGITS: usize = 15;
    let unsigned = text.strip_prefix('-').unwrap_or(text).as_bytes();
    let whole = unsigned.iter().take_while(|byte| byte.is_ascii_digit()).count();
    if whole > 1 && unsigned[0] == b'0' || whole == unsigned.len() && whole > EXACT_DIGITS {
        return None;
    }
    let value = text.parse().ok().filter(|value: &f64| value.is_finite())?;
    let decimals = match &unsigned[whole..] {
        [] => 0,
        [b'.', digits @ ..] if digits.len() < 40 && digits.iter().all(u8::is_ascii_digit) => {
            digits.len() as u8
        }
        _ => Numbers::SHORTEST,
    };
    Some((value, decimals))
}

/// Which of the point and the comma marks the decimals. The other may then group the thousands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Marks {
    #[default]
    DecimalPoint,
    DecimalComma,
}

impl Marks {
    /// The number in `text`, which may have a unit's sign on either side.
    pub fn read(self, text: &str) -> Option<f64> {
        let (decimal, grouping) = if self == Self::DecimalPoint { ('.', ',') } else { (',', '.') };
        let Parts { is_negative, digits, .. } = Parts::of(text);
        let (whole, rest) = digits.split_at(digits.find([decimal, 'e', 'E']).unwrap_or(digits.len()));
        let mut groups = whole.split(|mark| mark == grouping || OTHER_GROUPING.contains(&mark));
        let first = groups.next()?;
        let is_grouped = first.len() < whole.len();
        let is_well_grouped =
            (1..=3).contains(&first.len()) && !first.starts_with('0') && groups.all(|group| group.len() == 3);
        let starts_well = digits.starts_with(|letter: char| letter.is_ascii_digit() || letter == decimal);
        if is_grouped && !is_well_grouped || rest.contains(grouping) || !starts_well {
            return None;
        }
        let kept = whole.chars().filter(|&mark| mark != grouping && !OTHER_GROUPING.contains(&mark));
        let plain: String = kept.chain(rest.replace(decimal, ".").replace('−', "-").chars()).collect();
        let size = plain.parse().ok().filter(|size: &f64| size.is_finite())?;
        Some(if is_negative { -size } else { size })
    }
}

/// A cell, taken apart.
struct Parts<'a> {
    is_negative: bool,
    prefix: &'a str,
    digits: &'a str,
    suffix: &'a str,
}

impl<'a> Parts<'a> {
    fn of(text: &'a str) -> Self {
        const MINUS: [char; 2] = ['-', '−'];
        let is_unit = |letter: char| UNITS.contains(&letter) || letter.is_whitespace();
        // Accountants put a negative amount in brackets.
        let bracketed = text.strip_prefix('(').and_then(|text| text.strip_suffix(')'));
        let signed = bracketed.or(text.strip_prefix(MINUS));
        let text = signed.or(text.strip_prefix('+')).unwrap_or(text);
        let after_prefix = text.trim_start_matches(is_unit);
        let number = after_prefix.trim_end_matches(is_unit);
        let inner = number.strip_prefix(MINUS).filter(|_| signed.is_none());
        Self {
            is_negative: signed.or(inner).is_some(),
            prefix: &text[..text.len() - after_prefix.len()],
            digits: inner.unwrap_or(number),
            suffix: &after_prefix[number.len()..],
        }
    }
}

/// How a field's numbers are written, and which values they can take.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Numeral {
    /// The digits after the point. Without them, numbers have all that their type holds.
    pub decimals: Option<u8>,
    /// Every value is `origin` plus a whole number of these steps, unless it is 0.
    pub step: f64,
    pub origin: f64,
    pub least: Option<f64>,
    pub most: Option<f64>,
    /// Whole numbers are filled up with zeros to this width, as postal codes are.
    pub width: u8,
    pub prefix: String,
    pub suffix: String,
    /// They have only the digits of a `float32`.
    pub is_single: bool,
}

impl Numeral {
    /// The bounds, the digits and the step of `values`, among which NaN is a gap.
    pub fn of_values(values: &[f64]) -> Self {
        const MOST_DECIMALS: u8 = 12;
        /// Beyond this, rounding would hide whether a scaled number is whole.
        const LARGEST_SCALED: f64 = 1e12;
        let known = || values.iter().copied().filter(|value| !value.is_nan());
        let least = known().reduce(f64::min);
        let most = known().reduce(f64::max);
        let origin = least.unwrap_or(0.0);
        let fits = |&decimals: &u8| {
            let scale = 10f64.powi(decimals.into());
            // A sum such as 0.1 + 0.2 misses its decimal by a few units in the last place.
            let is_whole = |scaled: f64| {
                let error = (scaled - scaled.round()).abs();
                error == 0.0 && decimals == 0
                    || scaled.abs() < LARGEST_SCALED && error <= 1e-15 * scaled.abs()
            };
            known().all(|value| is_whole(value * scale))
        };
        let decimals = (0..=MOST_DECIMALS).find(fits);
        let step = decimals.map_or(0.0, |decimals| {
            let scale = 10f64.powi(decimals.into());
            let steps = known().map(|value| ((value - origin) * scale).round() as u128);
            common_divisor(steps).max(1) as f64 / scale
        });
        Self { decimals, step, origin, least, most, ..Self::default() }
    }

    /// Takes the unit's sign and the filling with zeros from `words`, if they all have the same.
    pub fn written_as<'a>(self, words: impl Iterator<Item = &'a str> + Clone) -> Self {
        let parts = words.map(Parts::of);
        let Some(first) = parts.clone().next() else { return self };
        let is_filled = |parts: Parts| parts.digits.len() > 1 && parts.digits.starts_with('0');
        let is_code = self.decimals == Some(0)
            && parts.clone().all(|parts| parts.digits.bytes().all(|byte| byte.is_ascii_digit()))
            && parts.clone().any(is_filled);
        let shortest = parts.clone().map(|parts| parts.digits.len().min(u8::MAX.into()) as u8).min();
        let signed = parts.clone().find(|parts| !parts.prefix.is_empty() || !parts.suffix.is_empty());
        let Parts { prefix, suffix, .. } = signed.unwrap_or(first);
        Self {
            width: shortest.filter(|_| is_code).unwrap_or(0),
            prefix: prefix.to_owned(),
            suffix: suffix.to_owned(),
            ..self
        }
    }

    /// The unit's sign that `text` has, if any.
    pub fn unit_of(text: &str) -> Option<char> {
        text.chars().find(|letter| UNITS.contains(letter))
    }

    /// Whether a bare number says all, so that the field can be held as [`Numbers`].
    pub fn is_plain(&self) -> bool {
        self.width == 0 && self.prefix.is_empty() && self.suffix.is_empty()
    }

    /// The nearest value that the field can take.
    pub fn nearest(&self, value: f64) -> f64 {
        let on_step = match self.step {
            0.0 => value,
            step => self.origin + step * ((value - self.origin) / step).round(),
        };
        let bounded = on_step.max(self.least.unwrap_or(f64::MIN)).min(self.most.unwrap_or(f64::MAX));
        let scale = self.decimals.map(|decimals| 10f64.powi(decimals.into()));
        // Adding zero turns the negative zero, which rounding can give, into the usual one.
        scale.map_or(bounded, |scale| (bounded * scale).round() / scale) + 0.0
    }

    /// The digits with which to write `value`: the field's own, unless it has more.
    pub fn decimals_of(&self, value: f64) -> u8 {
        let gives_it_back = |&decimals: &u8| {
            let scale = 10f64.powi(decimals.into());
            (value * scale).round() / scale == value
        };
        self.decimals.filter(gives_it_back).unwrap_or(Numbers::SHORTEST)
    }

    pub fn write(&self, value: f64) -> String {
        let size = value.abs();
        let digits = match self.decimals_of(value) {
            Numbers::SHORTEST => size.to_string(),
            decimals => format!("{size:0width$.0$}", usize::from(decimals), width = usize::from(self.width)),
        };
        format!("{}{}{digits}{}", if value < 0.0 { "-" } else { "" }, self.prefix, self.suffix)
    }

    /// What [`Self::write`] wrote.
    pub fn read(&self, text: &str) -> Option<f64> {
        Marks::DecimalPoint.read(text)
    }
}

/// The greatest common divisor, which is 0 if all are.
pub fn common_divisor(numbers: impl Iterator<Item = u128>) -> u128 {
    let mut divisor = 0;
    for mut number in numbers {
        while number != 0 {
            (divisor, number) = (number, divisor % number);
        }
        if divisor == 1 {
            break;
        }
    }
    divisor
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_read_under_the_marks_that_fit_it() {
        for (text, by_point, by_comma) in [
            ("1,234.5", Some(1234.5), None),
            ("1.234,5", None, Some(1234.5)),
            ("1,234", Some(1234.0), Some(1.234)),
            ("0,234", None, Some(0.234)),
            ("1,5e3", None, Some(1500.0)),
            ("-$1 200", Some(-1200.0), Some(-1200.0)),
            ("(12)", Some(-12.0), Some(-12.0)),
            ("−3.5 %", Some(-3.5), None),
            ("18-24", None, None),
            ("1.2.3", None, None),
            ("inf", None, None),
        ] {
            assert_eq!(
                (Marks::DecimalPoint.read(text), Marks::DecimalComma.read(text)),
                (by_point, by_comma),
                "{text}"
            );
        }
    }

    #[test]
    fn values_return_to_the_digits_the_step_and_the_bounds_of_the_data() {
        let numeral = Numeral::of_values(&[0.25, f64::NAN, 0.1 + 0.2 + 0.45, 2.75]);
        assert_eq!((numeral.decimals, numeral.step), (Some(2), 0.5));
        assert_eq!([-4.0, 1.1, 9.0].map(|value| numeral.nearest(value)), [0.25, 1.25, 2.75]);
        assert_eq!(Numeral::of_values(&[1.0 / 3.0, 2.0]).decimals, None);
        let codes = Numeral::of_values(&[501.0, 90210.0]).written_as(["00501", "90210"].into_iter());
        assert_eq!(codes.write(501.0), "00501");
    }
}
