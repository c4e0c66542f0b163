//! The probability-flow ODE, by Dormand-Prince 5(4) with SciPy's step control over the whole batch.
//!
//! With a probe, each image's change of log-density is part of the state. That part lives on the host.

use anyhow::{Result, ensure};

use super::field::Field;
use super::queue::Kind;
use super::step::Step;
use crate::advice;
use crate::runtime::op::ErrorNorm;
use crate::runtime::{Array, Shape};
use crate::sde::Sde;

/// The Butcher tableau: where in a step each stage after the first lies.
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
/// The difference between the solutions of fifth and of fourth order.
const ERRORS: [f64; 7] =
    [-71.0 / 57600.0, 0.0, 71.0 / 16695.0, -71.0 / 1920.0, 17253.0 / 339200.0, -22.0 / 525.0, 1.0 / 40.0];
/// The totals have one row for each stage's divergence. This row and the next hold error norms.
const NORMS: usize = 7;

#[derive(Clone, Copy)]
pub struct Tolerance {
    pub rtol: f64,
    pub atol: f64,
    /// The solver gives up after this many evaluations of the score.
    pub max_evaluations: usize,
}

pub struct Flow<'a> {
    step: &'a mut Step,
    tolerance: Tolerance,
    probe: Option<Field>,
    /// Sums for each image, in one array so that a step reads back once.
    totals: Array,
    state: State,
}

/// A point of the solution, with the derivatives there.
pub struct State {
    t: f64,
    pub x: Field,
    slope: Field,
    log_density: Vec<f64>,
    divergence: Vec<f64>,
}

/// A step that may yet be rejected.
pub struct Attempt {
    pub state: State,
    /// In units of the tolerance.
    error: f64,
}

pub struct Solution {
    pub x: Field,
    /// Each image's ∫ divergence dt.
    pub log_density_changes: Vec<f64>,
}

impl<'a> Flow<'a> {
    /// Starts from `x` at time `t`.
    pub fn new(
        step: &'a mut Step,
        tolerance: Tolerance,
        x: Field,
        probe: Option<Field>,
        t: f64,
    ) -> Result<Self> {
        let count = step.shape.n;
        let totals = step.array(Shape::rows(NORMS + 2, count.next_multiple_of(4)));
        let state = State { t, slope: x.clone(), x, log_density: vec![0.0; count], divergence: Vec::new() };
        let mut flow = Self { step, tolerance, probe, totals, state };
        flow.state.slope = flow.velocity(&flow.state.x.clone(), t, 0)?;
        flow.state.divergence = flow.read()?.divergence(0, t);
        Ok(flow)
    }

    /// Goes on to the time `end`.
    pub fn solve(mut self, end: f64) -> Result<Solution> {
        let start = self.state.t;
        let limit = self.tolerance.max_evaluations;
        // The first slope is the only evaluation so far that is this solve's.
        let earlier = self.step.evaluations - 1;
        let mut size = if start == end { 0.0 } else { self.first_size(end)? };
        self.step.end(&self.state.x, 0.0)?;
        let mut largest_growth = 10.0;
        while self.state.t != end {
            let t = self.state.t;
            ensure!(
                self.step.evaluations - earlier + NODES.len() <= limit,
                "the ODE solver reached its cap of {limit} evaluations at t = {t:.5}{}",
                advice::ways(&["raise <sampling.max_evaluations>", "<sampling.rtol> and <sampling.atol>"])
            );
            ensure!(
                size > 1e-12,
                "the ODE solver's step vanished at t = {t:.5}: the score is not finite there"
            );
            let next = if size >= (end - t).abs() { end } else { t + size.copysign(end - t) };
            let Attempt { state, error } = self.attempt(next)?;
            // `max` passes over a NaN, so a step that overflowed shrinks fivefold.
            size = (next - t).abs() * (0.9 * error.powf(-0.2)).max(0.2).min(largest_growth);
            if error < 1.0 {
                self.accept(state);
                largest_growth = 10.0;
            } else {
                drop(state);
                largest_growth = 1.0;
            }
            self.step.end(&self.state.x, (self.state.t - start) / (end - start))?;
        }
        Ok(Solution { x: self.state.x, log_density_changes: self.state.log_density })
    }

    /// One step to the time `next`.
    pub fn attempt(&mut self, next: f64) -> Result<Attempt> {
        let t = self.state.t;
        let h = next - t;
        let times = NODES.map(|node| t + node * h);
        let mut slopes = vec![self.state.slope.clone()];
        let mut x = self.state.x.clone();
        for (row, time) in ROWS.into_iter().zip(times) {
            let mut terms = weighted(h, row, &slopes);
            terms.retain(|(factor, _)| *factor != 0.0);
            terms.push((1.0, &self.state.x));
            x = self.step.sum(&terms);
            slopes.push(self.velocity(&x, time, slopes.len())?);
        }
        let error = self.step.sum(&weighted(h, &ERRORS, &slopes));
        self.queue_norm(&error, &x, NORMS);
        let totals = self.read()?;

        let mut divergences = vec![self.state.divergence.clone()];
        divergences.extend(times.iter().enumerate().map(|(stage, &time)| totals.divergence(stage + 1, time)));
        let integral = |weights: &[f64], image: usize| {
            h * weights.iter().zip(&divergences).map(|(weight, stage)| weight * stage[image]).sum::<f64>()
        };
        let before = self.state.log_density.iter().enumerate();
        let log_density: Vec<f64> =
            before.clone().map(|(image, before)| before + integral(ROWS[5], image)).collect();
        let density_errors = before.map(|(image, before)| {
            let size = before.abs().max(log_density[image].abs());
            integral(&ERRORS, image) / (self.tolerance.atol + self.tolerance.rtol * size)
        });
        // Encoding magnifies an error by about 1 / σ. In a likelihood, the density's error keeps those steps short.
        let is_encoding = h > 0.0 && self.probe.is_none();
        let strictness = if is_encoding { (0.1 / self.step.sde().std(t)).clamp(1.0, 100.0) } else { 1.0 };
        let error = strictness * totals.root_mean_square(NORMS, density_errors);
        let slope = slopes.swap_remove(6);
        let divergence = divergences.swap_remove(6);
        Ok(Attempt { state: State { t: next, x, slope, log_density, divergence }, error })
    }

    pub fn accept(&mut self, state: State) {
        self.state = state;
    }

    /// Hairer, Nørsett and Wanner's rule, from the sizes of the state and its first two derivatives.
    fn first_size(&mut self, end: f64) -> Result<f64> {
        let start = self.state.t;
        let span = (end - start).abs();
        let atol = self.tolerance.atol;
        let x = self.state.x.clone();
        let slope = self.state.slope.clone();
        self.queue_norm(&x, &x, NORMS);
        self.queue_norm(&slope, &x, NORMS + 1);
        let totals = self.read()?;
        let size = totals.root_mean_square(NORMS, std::iter::empty());
        let speed =
            totals.root_mean_square(NORMS + 1, self.state.divergence.iter().map(|value| value / atol));
        ensure!(speed.is_finite(), "the score is not finite at t = {start}");

        let trial = if size < 1e-5 || speed < 1e-5 { 1e-6 } else { 0.01 * size / speed }.min(span);
        let h = trial.copysign(end - start);
        let moved = self.step.sum(&[(1.0, &x), (h, &slope)]);
        let second = self.velocity(&moved, start + h, 1)?;
        let change = self.step.sum(&[(1.0, &second), (-1.0, &slope)]);
        self.queue_norm(&change, &x, NORMS);
        let totals = self.read()?;
        let after = totals.divergence(1, start + h);
        let changes = after.iter().zip(&self.state.divergence).map(|(after, before)| (after - before) / atol);
        let fastest = speed.max(totals.root_mean_square(NORMS, changes) / trial).max(1e-15);
        Ok((100.0 * trial).min((0.01 / fastest).powf(0.2)).min(span))
    }

    fn row(&self, row: usize) -> Array {
        self.totals.slice(row * self.totals.shape().c, Shape::rows(self.step.shape.n, 1))
    }

    /// Equation 13. With a probe, it also queues this stage's part of the divergence.
    fn velocity(&mut self, x: &Field, t: f64, stage: usize) -> Result<Field> {
        let score = match &self.probe {
            None => self.step.score(x, t)?,
            Some(probe) => {
                let [score, product] = self.step.score_with_product(x, t, probe)?;
                let sums = self.row(stage);
                self.step.queue_inner_products(&product, probe, sums);
                score
            }
        };
        let f = self.step.sde().drift(t);
        let g = self.step.sde().diffusion(t);
        Ok(self.step.sum(&[(f, x), (-0.5 * g * g, &score)]))
    }

    fn queue_norm(&mut self, error: &Field, after: &Field, row: usize) {
        let atol = self.tolerance.atol as f32;
        let rtol = self.tolerance.rtol as f32;
        let identity = ("norm", atol.to_bits(), rtol.to_bits());
        let arrays = [error.array(), self.state.x.array(), after.array(), self.row(row)];
        self.step.queue.push(Kind::Other, identity, arrays, move |recorder, [error, before, after, sums]| {
            recorder.graph.push(ErrorNorm { error, before, after, sums, atol, rtol });
        });
    }

    fn read(&mut self) -> Result<Totals> {
        self.step.queue.flush()?;
        let shape = self.step.shape;
        let values = self.totals.download()?;
        let widen = |row: &[f32]| row[..shape.n].iter().map(|&sum| sum.into()).collect();
        Ok(Totals {
            rows: values.chunks(self.totals.shape().c).map(widen).collect(),
            shape,
            sde: self.step.sde().clone(),
            has_density: self.probe.is_some(),
        })
    }
}

/// The terms of `h Σ weights[i] slopes[i]`.
fn weighted<'a>(h: f64, weights: &[f64], slopes: &'a [Field]) -> Vec<(f64, &'a Field)> {
    weights.iter().map(|weight| h * weight).zip(slopes).collect()
}

/// The totals, on the host.
struct Totals {
    rows: Vec<Vec<f64>>,
    shape: Shape,
    sde: Sde,
    has_density: bool,
}

impl Totals {
    /// The Skilling-Hutchinson estimate for each image. The drift's own part is exact.
    fn divergence(&self, stage: usize, t: f64) -> Vec<f64> {
        if !self.has_density {
            return vec![0.0; self.shape.n];
        }
        let of_drift = self.sde.drift(t) * self.shape.per_image() as f64;
        let g = self.sde.diffusion(t);
        self.rows[stage].iter().map(|trace| of_drift - 0.5 * g * g * trace).collect()
    }

    fn root_mean_square(&self, row: usize, densities: impl Iterator<Item = f64>) -> f64 {
        let squares = self.rows[row].iter().sum::<f64>() + densities.map(|value| value * value).sum::<f64>();
        (squares / (self.shape.elements() + usize::from(self.has_density) * self.shape.n) as f64).sqrt()
    }
}
