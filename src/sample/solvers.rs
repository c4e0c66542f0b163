//! Few-step solvers. They are written in a level's mean and deviation, which makes them the same for every SDE.

use std::collections::VecDeque;
use std::f64::consts::SQRT_2;

use anyhow::Result;
use nalgebra::Vector3;

use super::field::Field;
use super::predictor::Predictor;
use super::step::Step;
use crate::config::SolverType;
use crate::sde::Level;

/// DDIM: equations 12 and 16 of Song, Meng and Ermon (2021). With η = 0 it is Euler's method in σ.
#[derive(Clone, Copy)]
pub struct Ddim {
    pub eta: f64,
}

impl Predictor for Ddim {
    fn predict(&mut self, step: &mut Step, x: &Field, from: Level, to: Level) -> Result<Field> {
        // As in diffusers, clipping changes the predicted image and not the predicted noise, ε = −std · score.
        let score = step.unclipped_score(x, from.t)?;
        let x0 = step.denoised_by(x, from.t, &score)?;
        let sigma = self.eta * to.std * (1.0 - (to.sigma() / from.sigma()).powi(2)).max(0.0).sqrt();
        let of_epsilon = (to.std.powi(2) - sigma.powi(2)).max(0.0).sqrt();
        let terms = [(to.mean, &x0), (-of_epsilon * from.std, &score)];
        Ok(if self.eta > 0.0 { step.noisy_sum(&terms, sigma) } else { step.sum(&terms) })
    }
}

/// DDIM from less noise to more, which maps an image to its latent.
pub struct DdimInversion {
    /// Whether the network is told the time that a step ends at, as by diffusers' `DDIMInverseScheduler`.
    pub looks_ahead: bool,
}

impl Predictor for DdimInversion {
    fn predict(&mut self, step: &mut Step, x: &Field, from: Level, to: Level) -> Result<Field> {
        let told = if self.looks_ahead || from.is_clean() { to } else { from };
        let score = step.score(x, told.t)?;
        let of_epsilon = to.mean * (to.sigma() - from.sigma());
        Ok(step.sum(&[(to.mean / from.mean, x), (-of_epsilon * told.std, &score)]))
    }
}

/// The multistep DPM-Solver++ of Lu et al. (2022): their algorithm 2 at order 2, and with η = 1 its SDE form.
pub struct DpmSolver {
    options: DpmOptions,
    steps: usize,
    taken: usize,
    /// The earlier steps' denoised images, the latest first.
    history: VecDeque<Past>,
}

#[derive(Clone, Copy)]
pub struct DpmOptions {
    /// From 1 to 3.
    pub order: usize,
    pub second_order: SolverType,
    pub eta: f64,
    /// Whether the order falls towards the end of fewer than 15 steps.
    pub lower_order_final: bool,
    /// Whether the last step is always of first order.
    pub euler_at_final: bool,
}

struct Past {
    x0: Field,
    lambda: f64,
}

impl DpmSolver {
    pub fn new(options: DpmOptions, steps: usize) -> Self {
        Self { options, steps, taken: 0, history: VecDeque::new() }
    }

    /// The order of this step. The first steps lack a history, and the last may be too long to extrapolate over.
    fn order(&self) -> usize {
        let left = self.steps.saturating_sub(self.taken).max(1);
        let tapers =
            self.options.lower_order_final && self.steps < 15 || self.options.euler_at_final && left == 1;
        let order = self.options.order.min(self.taken + 1);
        if tapers { order.min(left) } else { order }
    }

    /// The step is `x ← (std' / std) e^(−ηh) x + mean' (φ₁ D₀ + φ₂ D₁ + φ₃ D₂)`, where `D₀` is this step's
    /// denoised image, and `D₁` and `D₂` are its first and second differences. This gives that sum as the weights of
    /// the denoised images, the latest first, for a step of `h` in λ from `lambda`.
    fn weights(&self, lambda: f64, h: f64) -> Vector3<f64> {
        // The noise that the SDE form adds makes it forget x faster.
        let decay = (1.0 + self.options.eta) * h;
        let phi_1 = -(-decay).exp_m1();
        let phi_2 = 1.0 - phi_1 / decay;
        let phi_3 = 0.5 - phi_2 / decay;
        let d0 = Vector3::x();
        // The step to the clean data is infinitely long in λ, and repeated timesteps give no difference.
        if self.order() == 1 || h <= 0.0 || h.is_infinite() || self.history[0].lambda >= lambda {
            return phi_1 * d0;
        }
        let r0 = (lambda - self.history[0].lambda) / h;
        let d1 = (Vector3::x() - Vector3::y()) / r0;
        if self.order() == 2 || self.history[1].lambda >= self.history[0].lambda {
            return match self.options.second_order {
                SolverType::Midpoint => phi_1 * (d0 + d1 / 2.0),
                SolverType::Heun => phi_1 * d0 + phi_2 * d1,
            };
        }
        let r1 = (self.history[0].lambda - self.history[1].lambda) / h;
        let earlier_d1 = (Vector3::y() - Vector3::z()) / r1;
        let d2 = (d1 - earlier_d1) / (r0 + r1);
        phi_1 * d0 + phi_2 * (d1 + r0 * d2) + phi_3 * d2
    }
}

impl Predictor for DpmSolver {
    fn start(&mut self, step: &mut Step, x: &Field) -> Result<()> {
        // A history of zeros, which get no weight, gives the first step the structure of the others.
        self.history.clear();
        for _ in 1..self.options.order {
            self.history.push_front(Past { x0: step.sum(&[(0.0, x)]), lambda: f64::NEG_INFINITY });
        }
        self.taken = 0;
        Ok(())
    }

    fn predict(&mut self, step: &mut Step, x: &Field, from: Level, to: Level) -> Result<Field> {
        let eta = self.options.eta;
        let h = to.lambda() - from.lambda();
        let x0 = step.denoise(x, from.t)?;
        // This is e^(−ηh), the share of the noise in x that is not drawn afresh.
        let kept = (to.sigma() / from.sigma()).powf(eta);
        let images = std::iter::once(&x0).chain(self.history.iter().map(|past| &past.x0));
        let mut terms = vec![(kept * to.std / from.std, x)];
        terms.extend(self.weights(from.lambda(), h).iter().map(|weight| to.mean * weight).zip(images));
        let fresh = to.std * (1.0 - kept * kept).max(0.0).sqrt();
        let next = if eta > 0.0 { step.noisy_sum(&terms, fresh) } else { step.sum(&terms) };

        self.history.push_front(Past { x0, lambda: from.lambda() });
        self.history.pop_back();
        self.taken += 1;
        Ok(next)
    }
}

/// Algorithm 2 of Karras et al. (2022). The slope of `x / mean` against σ is `−std · score`.
pub struct Heun {
    churn: Churn,
    /// By how much each step first raises σ.
    gamma: f64,
}

/// The noise that [`Heun`] adds along the way: the paper's `S_churn`, `S_tmin`, `S_tmax` and `S_noise`.
#[derive(Clone, Copy)]
pub struct Churn {
    pub amount: f64,
    pub sigma_min: f64,
    pub sigma_max: f64,
    pub noise: f64,
}

impl Heun {
    pub fn new(churn: Churn, steps: usize) -> Self {
        Self { churn, gamma: (churn.amount / steps as f64).min(SQRT_2 - 1.0) }
    }
}

impl Predictor for Heun {
    fn predict(&mut self, step: &mut Step, x: &Field, mut from: Level, to: Level) -> Result<Field> {
        let mut x = x.clone();
        if self.gamma > 0.0 {
            let churns = (self.churn.sigma_min..=self.churn.sigma_max).contains(&from.sigma());
            let sde = step.sde();
            let t_hat = sde.time_of(from.sigma() * (1.0 + self.gamma)).min(sde.first_time());
            let raised = if churns && t_hat > from.t { sde.level(t_hat) } else { from };
            let added = (raised.sigma().powi(2) - from.sigma().powi(2)).max(0.0).sqrt();
            x = step.noisy_sum(&[(raised.mean / from.mean, &x)], self.churn.noise * raised.mean * added);
            from = raised;
        }
        // The step's length in σ, in units of x at its end.
        let h = to.mean * (to.sigma() - from.sigma());
        let score = step.score(&x, from.t)?;
        let guess = step.sum(&[(to.mean / from.mean, &x), (-h * from.std, &score)]);
        if to.is_clean() {
            return Ok(guess);
        }
        let second = step.score(&guess, to.t)?;
        Ok(step.sum(&[(1.0, &guess), (h * from.std / 2.0, &score), (-h * to.std / 2.0, &second)]))
    }
}
