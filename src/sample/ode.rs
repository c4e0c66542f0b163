//! The probability-flow ODE, by Dormand-Prince 5(4) with SciPy's step control over the whole batch.
//!
//! With a probe, each image's change of log-density is part of the state. That part lives on the host.

use anyhow::{Result, ensure};

use super::{Field, Step};
use crate::config::Sampling;
use crate::runtime::op::ErrorNorm;
use crate::runtime::{Array, Shape};

const NODES: [f64; 6] = [0.2, 0.3, 0.8, 8.0 / 9.0, 1.0, 1.0];
/// The last row is the solution, so the slope there is also the next step's first.
const ROWS: [&[f64]; 6] = [
    &[0.2],
    &[3.0 / 40.0, 9.0 / 40.0],
    &[44.0 / 45.0, -56.0 / 15.0, 32.0 / 9.0],
    &[19372.0 / 6561.0, -25360.0 / 2187.0, 64448.0 / 6561.0, -212.0 / 729.0],
    &[9017.0 / 3168.0, -355.0 / 33.0, 46732.0 / 5247.0, 49.0 / 176.0, -5103.0 / 18656.0],
    &[35.0 / 384.0, 0.0, 500.0 / 1113.0, 125.0 / 192.0, -2187.0 / 6784.0, 11.0 / 84.0],
];
const ERRORS: [f64; 7] =
    [-71.0 / 57600.0, 0.0, 71.0 / 16695.0, -71.0 / 1920.0, 17253.0 / 339200.0, -22.0 / 525.0, 1.0 / 40.0];
/// The rows of the totals: one for each stage's divergence, then the error norms.
const NORMS: usize = 7;

pub struct Flow<'a> {
    step: &'a mut Step,
    settings: &'a Sampling,
    probe: Option<&'a Field>,
    x: &'a Field,
    slope: Field,
    /// Sums for each image, in one array so that a step reads back once.
    totals: Array,
    log_density: Vec<f64>,
    divergence: Vec<f64>,
}

/// A step that may yet be rejected.
pub struct Attempt {
    x: Field,
    slope: Field,
    log_density: Vec<f64>,
    divergence: Vec<f64>,
    error: f64,
}

impl<'a> Flow<'a> {
    pub fn new(
        step: &'a mut Step,
        settings: &'a Sampling,
        x: &'a Field,
        probe: Option<&'a Field>,
        t: f64,
    ) -> Result<Self> {
        let (slope, count) = (step.field(), step.shape.n);
        let totals = step.array(Shape::rows(NORMS + 2, count.next_multiple_of(4)));
        step.hold()?;
        let mut flow = Self {
            step,
            settings,
            probe,
            x,
            slope,
            totals,
            log_density: vec![0.0; count],
            divergence: Vec::new(),
        };
        let slope = flow.velocity(x, t, 0)?;
        flow.step.assign(&flow.slope, &slope);
        flow.divergence = flow.read()?.divergence(0, t);
        Ok(flow)
    }

    /// Takes `x` from `start` to `end`, and returns each image's ∫ divergence dt.
    pub fn solve(mut self, start: f64, end: f64) -> Result<Vec<f64>> {
        let (mut t, mut size, mut largest_growth) = (start, self.first_size(start, end)?, 10.0);
        let (limit, spent) = (self.settings.max_evaluations, self.step.evaluations - 2);
        while t != end {
            ensure!(
                self.step.evaluations - spent + 6 <= limit,
                "the ODE solver reached its cap of {limit} evaluations at t = {t:.5}; raise --max-evaluations, or --rtol and --atol"
            );
            ensure!(
                size > 1e-12,
                "the ODE solver's step vanished at t = {t:.5}: the score is not finite there"
            );
            let next = if size >= (end - t).abs() { end } else { t + size.copysign(end - t) };
            let attempt = self.attempt(t, next)?;
            // `max` passes over a NaN, so a step that overflowed shrinks fivefold.
            size = (next - t).abs() * (0.9 * attempt.error.powf(-0.2)).max(0.2).min(largest_growth);
            largest_growth = if attempt.error < 1.0 { 10.0 } else { 1.0 };
            if attempt.error < 1.0 {
                self.accept(attempt);
                t = next;
            }
            self.step.end((t - start) / (end - start))?;
        }
        Ok(self.log_density)
    }

    pub fn attempt(&mut self, t: f64, next: f64) -> Result<Attempt> {
        let (h, times) = (next - t, NODES.map(|node| t + node * (next - t)));
        let (mut slopes, mut x) = (vec![self.slope.clone()], self.x.clone());
        for (row, time) in ROWS.into_iter().zip(times) {
            let terms = row
                .iter()
                .zip(&slopes)
                .filter(|term| *term.0 != 0.0)
                .map(|(weight, slope)| (h * weight, slope));
            x = self.step.sum(&terms.chain([(1.0, self.x)]).collect::<Vec<_>>());
            slopes.push(self.velocity(&x, time, slopes.len())?);
        }
        let error = self
            .step
            .sum(&ERRORS.iter().zip(&slopes).map(|(weight, slope)| (h * weight, slope)).collect::<Vec<_>>());
        self.queue_norm(&error, &x, NORMS);
        let totals = self.read()?;
        let mut divergences = vec![self.divergence.clone()];
        divergences.extend(times.iter().enumerate().map(|(stage, &time)| totals.divergence(stage + 1, time)));
        let weighted = |weights: &[f64], image: usize| {
            h * weights.iter().zip(&divergences).map(|(w, stage)| w * stage[image]).sum::<f64>()
        };
        let before = self.log_density.iter().enumerate();
        let log_density: Vec<f64> =
            before.clone().map(|(image, before)| before + weighted(ROWS[5], image)).collect();
        let scaled = before.map(|(image, before)| {
            weighted(&ERRORS, image)
                / (self.settings.atol + self.settings.rtol * before.abs().max(log_density[image].abs()))
        });
        // Encoding magnifies an error by about 1 / σ. In a likelihood, the density's error keeps those steps short.
        let is_encoding = h > 0.0 && self.probe.is_none();
        let strictness = if is_encoding { (0.1 / self.step.sde.std(t)).clamp(1.0, 100.0) } else { 1.0 };
        let error = strictness * totals.root_mean_square(NORMS, scaled);
        Ok(Attempt {
            x,
            slope: slopes.swap_remove(6),
            log_density,
            divergence: divergences.swap_remove(6),
            error,
        })
    }

    pub fn accept(&mut self, attempt: Attempt) {
        self.step.assign(self.x, &attempt.x);
        self.step.assign(&self.slope, &attempt.slope);
        (self.log_density, self.divergence) = (attempt.log_density, attempt.divergence);
    }

    /// Hairer, Nørsett and Wanner's rule, from the sizes of the state and its first two derivatives.
    fn first_size(&mut self, start: f64, end: f64) -> Result<f64> {
        let (x, slope, atol, span) = (self.x, self.slope.clone(), self.settings.atol, (end - start).abs());
        self.queue_norm(x, x, NORMS);
        self.queue_norm(&slope, x, NORMS + 1);
        let totals = self.read()?;
        let state = totals.root_mean_square(NORMS, std::iter::empty());
        let speed = totals.root_mean_square(NORMS + 1, self.divergence.iter().map(|value| value / atol));
        ensure!(speed.is_finite(), "the score is not finite at t = {start}");
        let trial = if state < 1e-5 || speed < 1e-5 { 1e-6 } else { 0.01 * state / speed }.min(span);
        let h = trial.copysign(end - start);
        let moved = self.step.sum(&[(1.0, x), (h, &slope)]);
        let second = self.velocity(&moved, start + h, 1)?;
        let change = self.step.sum(&[(1.0, &second), (-1.0, &slope)]);
        self.queue_norm(&change, x, NORMS);
        let totals = self.read()?;
        let changes = totals
            .divergence(1, start + h)
            .into_iter()
            .zip(&self.divergence)
            .map(|(after, before)| (after - before) / atol);
        let fastest = speed.max(totals.root_mean_square(NORMS, changes) / trial).max(1e-15);
        self.step.end(0.0)?;
        Ok((100.0 * trial).min((0.01 / fastest).powf(0.2)).min(span))
    }

    fn row(&self, row: usize) -> Array {
        self.totals.slice(row * self.totals.shape().c, Shape::rows(self.step.shape.n, 1))
    }

    fn velocity(&mut self, x: &Field, t: f64, stage: usize) -> Result<Field> {
        let score = match self.probe {
            None => self.step.score(x, t)?,
            Some(probe) => {
                let [score, product] =
                    self.step.score.clone().evaluate_with_product(self.step, x, t, probe)?;
                self.step.evaluations += 1;
                self.step.dot(&product, probe, &self.row(stage));
                score
            }
        };
        let (drift, diffusion) = (self.step.sde.drift(t), self.step.sde.diffusion(t));
        Ok(self.step.sum(&[(drift, x), (-0.5 * diffusion * diffusion, &score)]))
    }

    fn queue_norm(&mut self, error: &Field, after: &Field, row: usize) {
        let (atol, rtol, sums) = (self.settings.atol as f32, self.settings.rtol as f32, self.row(row));
        let identity = ("norm", atol.to_bits(), rtol.to_bits());
        self.step.push(
            identity,
            [&error.0, &self.x.0, &after.0, &sums],
            move |recorder, [error, before, after, sums]| {
                recorder.graph.push(ErrorNorm { error, before, after, sums, atol, rtol });
            },
        );
    }

    fn read(&mut self) -> Result<Totals> {
        self.step.flush()?;
        let (shape, values) = (self.step.shape, self.totals.download()?);
        let rows = values
            .chunks(self.totals.shape().c)
            .map(|row| row[..shape.n].iter().map(|&sum| sum.into()).collect());
        Ok(Totals {
            rows: rows.collect(),
            shape,
            sde: self.step.sde.clone(),
            has_density: self.probe.is_some(),
        })
    }
}

struct Totals {
    rows: Vec<Vec<f64>>,
    shape: Shape,
    sde: crate::sde::Sde,
    has_density: bool,
}

impl Totals {
    /// The Skilling-Hutchinson estimate for each image. The drift's own part is exact.
    fn divergence(&self, stage: usize, t: f64) -> Vec<f64> {
        let of = |product: &f64| {
            self.sde.drift(t) * self.shape.per_image() as f64 - 0.5 * self.sde.diffusion(t).powi(2) * product
        };
        self.rows[stage].iter().map(|product| if self.has_density { of(product) } else { 0.0 }).collect()
    }

    fn root_mean_square(&self, row: usize, densities: impl Iterator<Item = f64>) -> f64 {
        let squares = self.rows[row].iter().sum::<f64>() + densities.map(|value| value * value).sum::<f64>();
        (squares / (self.shape.elements() + usize::from(self.has_density) * self.shape.n) as f64).sqrt()
    }
}
