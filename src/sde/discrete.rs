//! The noise scales of SMLD and DDPM, which the VE and VP SDEs are the limits of.

use super::Sde;

/// `count` noise scales, from the least noise to the most.
#[derive(Clone, Debug)]
pub struct Scales {
    sde: Sde,
    count: usize,
    /// ln ᾱ at each scale.
    log_signal: Vec<f64>,
}

impl Scales {
    pub fn new(sde: &Sde, count: usize) -> Self {
        let mut scales = Self { sde: sde.clone(), count, log_signal: Vec::new() };
        let mut sum = 0.0;
        for index in 0..count {
            sum += (-scales.beta(index)).ln_1p();
            scales.log_signal.push(sum);
        }
        scales
    }

    pub fn count(&self) -> usize {
        self.count
    }

    fn fraction(&self, index: usize) -> f64 {
        if self.count == 1 { 1.0 } else { index as f64 / (self.count - 1) as f64 }
    }

    /// The scale at or below `t`. A time that was meant to lie on a scale is not rounded off it.
    pub fn index(&self, t: f64) -> usize {
        ((t * (self.count - 1) as f64 + 1e-9) as usize).min(self.count - 1)
    }

    pub fn sigma(&self, index: usize) -> f64 {
        let [low, high] = self.sde.sigma;
        low * (high / low).powf(self.fraction(index))
    }

    pub fn beta(&self, index: usize) -> f64 {
        let ([low, high], count) = (self.sde.beta, self.count as f64);
        if self.sde.integrals.is_none() {
            return (low + (high - low) * self.fraction(index)) / count;
        }
        1.0 - (self.sde.mean((index + 1) as f64 / count) / self.sde.mean(index as f64 / count)).powi(2)
    }

    /// √ᾱ and √(1 − ᾱ).
    pub fn signal_and_noise(&self, index: usize) -> (f64, f64) {
        ((0.5 * self.log_signal[index]).exp(), (-self.log_signal[index].exp_m1()).sqrt())
    }
}
