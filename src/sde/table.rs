//! A user's process as a table of numbers, so that a checkpoint holds all of it and opens with no code.
//!
//! Between two rows, ln α and ln σ are the cubics that have the rows' values and slopes. They are cubics in the
//! logit of time, in which the roots and poles that processes have at their ends are straight lines.

use std::ops::RangeInclusive;

use anyhow::{Result, ensure};

use super::linear::Sde;
use super::process::Process;
use crate::config::{ProcessRow, SdeKind, Settings};
use crate::report;

/// A smooth process is then met to about one part in a million.
const ROWS: usize = 128;
/// A table that is further than this from its process is reported.
const TOLERANCE: f64 = 1e-3;

pub struct Table {
    rows: Vec<ProcessRow>,
    axis: Axis,
}

/// The logit of time, for a table that ends at `end`.
#[derive(Clone, Copy)]
struct Axis {
    /// The time whose logit is infinite.
    pole: f64,
}

impl Axis {
    fn to(end: f64) -> Self {
        Self { pole: if end < 1.0 { 1.0 } else { 1.001 } }
    }

    fn position(self, t: f64) -> f64 {
        (t / (self.pole - t)).ln()
    }

    fn time(self, position: f64) -> f64 {
        self.pole / (1.0 + (-position).exp())
    }

    /// `d position / dt`.
    fn speed(self, t: f64) -> f64 {
        self.pole / (t * (self.pole - t))
    }
}

/// A positive function at one time.
#[derive(Clone, Copy)]
struct Point {
    value: f64,
    derivative: f64,
}

fn alpha_of(row: &ProcessRow) -> Point {
    Point { value: row.alpha, derivative: row.alpha_derivative }
}

fn sigma_of(row: &ProcessRow) -> Point {
    Point { value: row.sigma, derivative: row.sigma_derivative }
}

impl Table {
    pub fn new(rows: Vec<ProcessRow>) -> Self {
        Self { axis: Axis::to(rows.last().map_or(1.0, |row| row.t)), rows }
    }

    fn of(process: &impl Process, end: f64) -> Self {
        let axis = Axis::to(end);
        let first = axis.position(Sde::EARLIEST);
        let stride = (axis.position(end) - first) / (ROWS - 1) as f64;
        let row = |index: usize| {
            let t = if index + 1 == ROWS { end } else { axis.time(first + stride * index as f64) };
            ProcessRow {
                t,
                alpha: process.alpha(t),
                sigma: process.sigma(t),
                alpha_derivative: process.alpha_derivative(t),
                sigma_derivative: process.sigma_derivative(t),
                prior_std: process.prior_std(t),
            }
        };
        Self::new((0..ROWS).map(row).collect())
    }

    /// One column at `t`, or at the nearer end of the table.
    fn interpolate(&self, t: f64, column: impl Fn(&ProcessRow) -> Point) -> Point {
        let [first, .., last] = &self.rows[..] else {
            return Point { value: f64::NAN, derivative: f64::NAN };
        };
        let t = t.max(first.t).min(last.t);
        let above = self.rows.partition_point(|row| row.t < t).clamp(1, self.rows.len() - 1);
        let start = self.axis.position(self.rows[above - 1].t);
        let width = self.axis.position(self.rows[above].t) - start;
        // The logarithm and its slope at both rows, on an interval of length 1.
        let [(y0, m0), (y1, m1)] = [&self.rows[above - 1], &self.rows[above]].map(|row| {
            let Point { value, derivative } = column(row);
            (value.ln(), derivative / value * width / self.axis.speed(row.t))
        });
        let quadratic = 3.0 * (y1 - y0) - 2.0 * m0 - m1;
        let cubic = m0 + m1 - 2.0 * (y1 - y0);
        let s = (self.axis.position(t) - start) / width;
        let value = (y0 + s * (m0 + s * (quadratic + s * cubic))).exp();
        let slope = m0 + s * (2.0 * quadratic + 3.0 * s * cubic);
        Point { value, derivative: value * slope / width * self.axis.speed(t) }
    }

    /// The largest relative error in α or σ between the rows. A wrong derivative shows at a quarter of the way.
    fn distance_from(&self, process: &impl Process) -> f64 {
        let times = self
            .rows
            .windows(2)
            .flat_map(|pair| [0.25, 0.5].map(|s| pair[0].t + s * (pair[1].t - pair[0].t)));
        let ratios = times.flat_map(|t| [self.alpha(t) / process.alpha(t), self.sigma(t) / process.sigma(t)]);
        ratios.map(|ratio| (ratio - 1.0).abs()).fold(0.0, f64::max)
    }
}

impl Process for Table {
    fn alpha(&self, t: f64) -> f64 {
        self.interpolate(t, alpha_of).value
    }

    fn sigma(&self, t: f64) -> f64 {
        self.interpolate(t, sigma_of).value
    }

    fn alpha_derivative(&self, t: f64) -> f64 {
        self.interpolate(t, alpha_of).derivative
    }

    fn sigma_derivative(&self, t: f64) -> f64 {
        self.interpolate(t, sigma_of).derivative
    }

    fn prior_std(&self, t: f64) -> f64 {
        let over_sigma = |row: &ProcessRow| Point { value: row.prior_std / row.sigma, derivative: 0.0 };
        self.sigma(t) * self.interpolate(t, over_sigma).value
    }

    fn span(&self) -> RangeInclusive<f64> {
        Sde::EARLIEST..=self.rows.last().map_or(1.0, |row| row.t)
    }
}

impl Settings {
    /// Trains and samples with `process`. The settings, and so the checkpoints, hold it as a table of numbers.
    /// Resuming and sampling then need no code, and the `engine` command can do both.
    pub fn use_process(&mut self, process: &impl Process) -> Result<()> {
        let (start, end) = process.span().into_inner();
        ensure!(
            Sde::EARLIEST <= start && start < end && end <= 1.0,
            "the process's span is from {start} to {end}, and must lie within {} and 1",
            Sde::EARLIEST
        );
        let table = Table::of(process, end);
        ProcessRow::check(&table.rows)?;
        let distance = table.distance_from(process);
        if distance > TOLERANCE {
            report::warn(format!(
                "the process is met only to {:.1}%: it is not smooth, or its derivatives are wrong",
                100.0 * distance
            ));
        }
        self.use_sde(SdeKind::Custom);
        self.training().process_table(ProcessRow::flatten(&table.rows));
        self.model().sigma_min((table.sigma(start) / table.alpha(start)).max(1e-6));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::FRAC_PI_2;

    use super::*;
    use crate::config::Config;
    use crate::sde::published::{Betas, Preserving};

    struct Cosine(f64);

    impl Process for Cosine {
        fn alpha(&self, t: f64) -> f64 {
            (FRAC_PI_2 * t).cos()
        }

        fn sigma(&self, t: f64) -> f64 {
            (FRAC_PI_2 * t).sin()
        }

        fn span(&self) -> RangeInclusive<f64> {
            0.01..=self.0
        }
    }

    fn stored(process: &impl Process) -> Result<Sde> {
        let mut settings = Settings::default();
        settings.use_process(process)?;
        Ok(Sde::new(&Config::from_toml(&settings.finish()?.to_toml()?)?))
    }

    fn check(process: &impl Process) {
        let sde = stored(process).unwrap();
        let (start, end) = process.span().into_inner();
        assert!((sde.last_time() / start - 1.0).abs() < 1e-6 && sde.first_time() == end);
        assert!((sde.prior_std(end) / process.prior_std(end) - 1.0).abs() < 1e-12);
        for t in (1..=300).map(|index| end * (f64::from(index) / 300.0).powi(2)) {
            for (found, expected, tolerance) in [
                (sde.mean(t), process.alpha(t), 1e-5),
                (sde.std(t), process.sigma(t), 1e-5),
                (sde.drift(t), process.drift(t), 2e-3),
                (sde.diffusion(t), process.diffusion(t), 2e-3),
            ] {
                assert!(
                    (found - expected).abs() < tolerance * expected.abs() + 1e-6,
                    "at {t}: {found} is not {expected}"
                );
            }
        }
    }

    #[test]
    fn a_stored_process_is_the_given_one() {
        check(&Cosine(0.995));
        check(&Preserving(Betas::Linear { min: 0.1, max: 20.0 }));
    }

    #[test]
    fn a_process_or_a_table_that_cannot_work_is_refused() {
        for (end, said) in [(1.0, "no signal"), (1.5, "span"), (f64::NAN, "span")] {
            let error = stored(&Cosine(end)).unwrap_err().to_string();
            assert!(error.contains(said), "{error}");
        }
        for table in ["[]", "1, 2, 3", "0.5, 1, 1, 0, 1, 1, 0.9, 1, 0.5, 0, 1, 1"] {
            let mut settings = Settings::default();
            settings.set_all([("training.sde", "custom"), ("training.process_table", table)]).unwrap();
            assert!(format!("{:#}", settings.finish().unwrap_err()).contains("process"), "{table}");
        }
    }
}
