//! Choosing the scale of stored numbers: a usual range that they fill, or else each channel's own moments.

use anyhow::{Result, bail, ensure};

use super::reading::{Reading, Subject};
use super::scale::Scale;
use super::statistics::{Channel, Statistics};
use crate::io::array::Element;
use crate::io::tally::listed;

pub const BYTE_RANGE: [f64; 2] = [0.0, 255.0];
/// Resampled or normalised floats overshoot their range by rounding.
const SLACK: f64 = 1e-3;
/// Floats fill a range if they span this share of it, and each channel that varies spans the second.
const FILLED: f64 = 0.5;
const FILLED_BY_EACH: f64 = 0.1;
/// Data that lie this many deviations from a model's own are probably in other units.
const FAR: f64 = 30.0;

/// What is known of a data set's numbers.
pub struct Numbers<'a> {
    pub element: Element,
    pub statistics: &'a Statistics,
    /// Whether black and white mean anything. They do not for signals, tables and complex numbers.
    pub are_intensities: bool,
    pub may_be_normalized: bool,
    /// Whether every value lies on one of 256 levels of a range.
    pub are_on_levels: &'a dyn Fn([f64; 2]) -> Result<bool>,
}

impl Numbers<'_> {
    /// The scale that the settings state, or that the model was trained on, or that suits the numbers.
    pub fn scale(&self, reading: &Reading) -> Result<Scale> {
        if let Some(stated) = Scale::stated_in(&reading.settings) {
            return self.checked(stated, reading);
        }
        let usual =
            if self.are_intensities || reading.subject == Subject::Mask { self.usual_range()? } else { None };
        let are_levels = usual.map_or(Ok(false), |range| self.are_8_bit(range))?;
        if let Some(trained) = reading.trained_scale()
            && (!are_levels || trained.is_normalized() || self.are_bytes_within(trained))
        {
            return self.checked(trained.clone(), reading);
        }
        let may_be_normalized = self.may_be_normalized && reading.is_free();
        let is_flattened =
            self.element.is_float() && !are_levels && !usual.is_some_and(|range| self.fill(range));
        match usual {
            _ if may_be_normalized && (is_flattened || !self.are_intensities) => self.normalized(reading),
            Some(range @ [low, high]) => {
                let way = reading.ways(&["<data.value_range=LOW,HIGH> sets others"]);
                reading.note(format!("taking {low} as black and {high} as white{way}"));
                Ok(Scale::Range(range))
            }
            None => {
                let [least, most] = self.statistics.extremes();
                let way = format!("name them, as in <data.value_range={}>", enclosing(least, most));
                bail!("{}, so black and white are unclear{}", self.described(), reading.ways(&[&way]))
            }
        }
    }

    fn described(&self) -> String {
        let [least, most] = self.statistics.extremes();
        format!("its {} values run from {} to {}", self.element, least as f32, most as f32)
    }

    fn are_within(&self, [low, high]: [f64; 2]) -> bool {
        let [least, most] = self.statistics.extremes();
        least >= low - SLACK * (high - low) && most <= high + SLACK * (high - low)
    }

    /// Whether these are bytes in a model's narrower range of bytes, and not pictures from black to white.
    pub fn are_bytes_within(&self, trained: &Scale) -> bool {
        let Scale::Range(range @ [low, high]) = *trained else { return false };
        self.element == Element::U8 && low >= 0.0 && high > 1.0 && high <= 255.0 && self.are_within(range)
    }

    /// Tiny values all lie near the level 0, which does not make them 8-bit data.
    fn are_8_bit(&self, range @ [low, high]: [f64; 2]) -> Result<bool> {
        let [least, most] = self.statistics.extremes();
        let is_tiny = most > least && most - least < 0.5 * (high - low) / 255.0;
        Ok(!is_tiny && (self.are_on_levels)(range)?)
    }

    fn usual_range(&self) -> Result<Option<[f64; 2]>> {
        let [least, most] = self.statistics.extremes();
        Ok(if self.are_within([0.0, 1.0]) {
            Some([0.0, 1.0])
        } else if self.element == Element::U8 {
            Some(BYTE_RANGE)
        } else if self.are_within([-1.0, 1.0]) && self.element.is_float() && least < -0.25 {
            Some([-1.0, 1.0])
        } else if self.are_within(BYTE_RANGE)
            && (most >= 200.0 || (most >= 64.0 && self.are_8_bit(BYTE_RANGE)?))
        {
            Some(BYTE_RANGE)
        } else if self.element.with_big_endian(false) == Element::U16 && most >= 32768.0 {
            Some([0.0, 65535.0])
        } else {
            None
        })
    }

    fn fill(&self, [low, high]: [f64; 2]) -> bool {
        let [least, most] = self.statistics.extremes();
        let fills =
            |channel: &Channel| channel.span() == 0.0 || channel.span() >= FILLED_BY_EACH * (high - low);
        most - least >= FILLED * (high - low) && self.statistics.channels.iter().all(fills)
    }

    fn normalized(&self, reading: &Reading) -> Result<Scale> {
        let channels = &self.statistics.channels;
        let centre = |channel: &Channel| if channel.span() == 0.0 { channel.least } else { channel.mean };
        let mean: Vec<f64> = channels.iter().map(centre).collect();
        let std: Vec<f64> = channels.iter().map(Channel::std).collect();
        let [least, most] = self.statistics.extremes();
        ensure!(
            least.abs().max(most.abs()) <= f32::MAX.into(),
            "it holds values beyond float32, in which results are written; store them in larger units"
        );
        let moments = mean.iter().zip(&std).map(|(mean, std)| format!("{} ± {}", short(*mean), short(*std)));
        let way = reading.ways(&["<data.value_range=LOW,HIGH> sets one range instead"]);
        reading
            .note(format!("normalising each channel by its mean and deviation ({}){way}", listed(moments)));
        Ok(Scale::Normalized { mean, std })
    }

    /// A scale that was not made for these numbers, with a warning if it does not suit them.
    fn checked(&self, scale: Scale, reading: &Reading) -> Result<Scale> {
        let channels = &self.statistics.channels;
        match &scale {
            Scale::Range(range @ [low, high]) if !self.are_within(*range) => {
                reading.warn(format!("clipping the data to the range {low},{high}: {}", self.described()));
            }
            Scale::Range([low, high]) => {
                let is_flat =
                    |channel: &Channel| channel.span() > 0.0 && channel.span() < 0.01 * (high - low);
                if let Some(flat) = channels.iter().position(is_flat).filter(|_| reading.is_free()) {
                    reading.warn(format!(
                        "channel {flat} spans under 1% of the range {low},{high}, so its samples will be too wide; \
                         without a range, each channel of floats is normalised by itself"
                    ));
                }
            }
            Scale::Normalized { mean, std } => {
                let found = channels.len();
                let trained = mean.len();
                ensure!(
                    found == trained,
                    "its channels or columns number {found}, and the model's {trained}"
                );
                let is_far = |&index: &usize| {
                    let distance = (channels[index].mean - mean[index]).abs().max(channels[index].std());
                    std[index] > 0.0 && distance > FAR * std[index]
                };
                if let Some(far) = (0..found).find(is_far) {
                    reading.warn(format!(
                        "channel {far} is {} ± {}, and the model's was {} ± {}; are the units the same?",
                        short(channels[far].mean),
                        short(channels[far].std()),
                        short(mean[far]),
                        short(std[far])
                    ));
                }
            }
        }
        Ok(scale)
    }
}

/// A range of round numbers that clips nothing and flattens nothing.
fn enclosing(least: f64, most: f64) -> String {
    // Adding zero turns the negative zero, which rounding can give, into the usual one.
    if most - least >= 1.0 || most == least {
        return format!("{},{}", least.floor() + 0.0, most.ceil().max(least.floor() + 1.0) + 0.0);
    }
    let digits = (-(most - least).log10()).ceil() + 1.0;
    let unit = 10f64.powf(-digits);
    let digits = digits as usize;
    format!("{:.digits$},{:.digits$}", (least / unit).floor() * unit + 0.0, (most / unit).ceil() * unit + 0.0)
}

/// A number to four digits.
fn short(value: f64) -> String {
    let rounded: f64 = format!("{value:.3e}").parse().unwrap_or(value);
    if rounded == 0.0 || (1e-4..1e7).contains(&rounded.abs()) {
        rounded.to_string()
    } else {
        format!("{rounded:e}")
    }
}
