//! Likelihoods over a data set.

use std::f64::consts::LN_2;
use std::ops::Range;

use anyhow::{Result, ensure};

use super::job::DrawJob;
use crate::advice::{self, wrong_call};
use crate::io::Images;
use crate::io::data::{Dataset, Kind, Rows};
use crate::report;
use crate::runtime::philox::Key;
use crate::sample::{Sampler, Task, exact_probes};
use crate::schema::Cell;
use crate::train::{dequantize, uniforms};

/// What a likelihood is averaged over. Each probe of each dequantisation costs one solve of the ODE.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct LikelihoodOptions {
    /// Hutchinson probes. The default is 1, or for a table of up to 16 columns as many as make the trace exact.
    pub probes: Option<u32>,
    /// Draws of the noise that dequantises 8-bit data. The default is 1, and the paper takes 5.
    pub dequantizations: Option<u32>,
}

/// The likelihood of each example.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Likelihoods {
    /// Bits per dimension, with black to white counted as 256 levels. For a table that is not only normalised, they
    /// are those of `log_densities` for each field.
    pub bits_per_dimension: Vec<f64>,
    /// The natural logarithm of the density, in the data's own units. Those of 8-bit data are its levels.
    pub log_densities: Vec<f64>,
    /// Evaluations of the score for each example.
    pub evaluations: usize,
}

impl DrawJob<'_> {
    /// The likelihood of each of `data`, through the probability-flow ODE. 8-bit data are dequantised.
    pub fn likelihood(self, data: &Dataset, options: LikelihoodOptions) -> Result<Likelihoods> {
        let d = data.shape().per_image();
        let probes = options.probes.or(exact_probes(d).filter(|_| data.kind() == Kind::Table)).unwrap_or(1);
        let mut draws = options.dequantizations.unwrap_or(1);
        ensure!(
            probes.checked_mul(draws).is_some_and(|solves| solves > 0),
            wrong_call(advice::word(
                "<probes> and <dequantizations> must be at least 1, and their product below 2^32"
            ))
        );
        if let Some(rows) = data.rows().filter(|rows| !rows.codec.is_affine()) {
            return self.likelihood_of_rows(data, rows, probes, draws);
        }
        if !data.is_quantized() {
            report::note(
                "the data are not 8-bit, so they are taken as they are; bits/dim counts their range as 256 levels",
            );
            if std::mem::replace(&mut draws, 1) > 1 {
                report::warn(advice::word(
                    "<dequantizations> has no effect: only 8-bit data are dequantised",
                ));
            }
        } else if !self.sampler.config.data.uniform_dequantization {
            report::warn(
                "the model was not trained on dequantised data (data.uniform_dequantization), so its bits/dim will be poor",
            );
        }

        let measure = |sampler: &mut Sampler, indices: Range<usize>| {
            let stored = data.read_range(indices.clone())?;
            let mut means = vec![0.0; indices.len()];
            for draw in 0..draws {
                let mut images = stored.clone();
                if data.is_quantized() {
                    dequantize(&mut images, Key { step: draw, ..sampler.key(indices.start) });
                }
                let bits =
                    sampler.likelihood_by(indices.start, &images, draw * probes..(draw + 1) * probes)?;
                means.iter_mut().zip(bits).for_each(|(mean, bits)| *mean += bits / f64::from(draws));
            }
            Ok(means)
        };
        let mut run = self.start_on(Task::Likelihood, data)?;
        let mut bits_per_dimension = Vec::new();
        run.drawing.run("likelihood", 0..run.count, measure, |bits| {
            bits_per_dimension.extend(bits);
            Ok(())
        })?;

        // A density per level becomes one per unit of black to white, and then one per unit of the data.
        let to_own_units = if data.is_quantized() {
            0.0
        } else {
            8.0 * LN_2 * d as f64 + data.form().log_jacobian(data.shape())
        };
        let log_densities =
            bits_per_dimension.iter().map(|bits| to_own_units - bits * LN_2 * d as f64).collect();
        Ok(Likelihoods { bits_per_dimension, log_densities, evaluations: run.drawing.nfe() * draws as usize })
    }

    /// Discrete values are spread as training spread them, which gives a lower bound on their probability. Where the
    /// rows lack their class, the likelihoods under all classes are summed.
    fn likelihood_of_rows(self, data: &Dataset, rows: &Rows, probes: u32, draws: u32) -> Result<Likelihoods> {
        report::note("categories, gaps and repeated values are discrete, so log p is a lower bound for them");
        let codec = &rows.codec;
        let channels = codec.channels() as f64;
        let absent = rows.absent_field();
        let classes = absent.map_or(1, |field| codec.schema.fields[field].categories.len());
        let measure = |sampler: &mut Sampler, indices: Range<usize>| {
            let mut totals = vec![f64::NEG_INFINITY; indices.len()];
            for class in 0..classes {
                let mut means = vec![0.0; indices.len()];
                for draw in 0..draws {
                    let key = Key { step: draw, ..sampler.key(indices.start) };
                    let mut values = Vec::new();
                    let encode = |(place, row): (usize, usize)| {
                        let cell = |field| {
                            if Some(field) == absent {
                                Cell::Known(class as f64)
                            } else {
                                rows.cell(row, field)
                            }
                        };
                        codec.encode(cell, Some(&mut uniforms(key, place)), &mut values)
                    };
                    let log_slopes: Vec<f64> = indices.clone().enumerate().map(encode).collect();
                    let images = Images { shape: data.shape().with_n(indices.len()), values };
                    let bits =
                        sampler.likelihood_by(indices.start, &images, draw * probes..(draw + 1) * probes)?;
                    for ((mean, bits), log_slope) in means.iter_mut().zip(bits).zip(log_slopes) {
                        *mean += ((8.0 - bits) * LN_2 * channels + log_slope) / f64::from(draws);
                    }
                }
                for (total, mean) in totals.iter_mut().zip(means) {
                    *total = total.max(mean) + (-(*total - mean).abs()).exp().ln_1p();
                }
            }
            Ok(totals)
        };
        let mut run = self.start_on(Task::Likelihood, data)?;
        let mut log_densities: Vec<f64> = Vec::new();
        run.drawing.run("likelihood", 0..run.count, measure, |more| {
            log_densities.extend(more);
            Ok(())
        })?;
        let fields = (codec.spans().count() - usize::from(absent.is_some())) as f64;
        let bits_per_dimension = log_densities.iter().map(|log_p| -log_p / (LN_2 * fields)).collect();
        Ok(Likelihoods {
            bits_per_dimension,
            log_densities,
            evaluations: run.drawing.nfe() * draws as usize * classes,
        })
    }
}

/// The mean, and its standard error if there are two values or more.
pub fn mean_and_error(values: &[f64]) -> (f64, Option<f64>) {
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
    (mean, (count > 1.0).then(|| (squares / (count * (count - 1.0))).sqrt()))
}
