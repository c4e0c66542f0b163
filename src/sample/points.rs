//! The score at points that are on the host.

use anyhow::Result;

use super::step::{NoJacobian, Step};
use crate::sde::Level;

/// The length of a finite difference for each element, as a share of the noise's deviation.
const NUDGE: f64 = 0.02;

/// A step of its own for single evaluations. Each call has the structure of the one before, so no plan is
/// compiled twice, whatever the sampler's own step does in between.
pub struct Points(pub Step);

pub struct Product {
    pub score: Vec<f32>,
    pub product: Vec<f32>,
}

impl Points {
    /// One plan for the score, and one for its vector-Jacobian product.
    pub const NETWORK_PLANS: usize = 2;

    pub fn score(&mut self, x: &[f32], t: f64) -> Result<Vec<f32>> {
        let step = &mut self.0;
        step.rewind();
        let x = step.write(x)?;
        let score = step.unclipped_score(&x, t)?;
        step.read(&score)
    }

    pub fn score_with_product(&mut self, x: &[f32], t: f64, probe: &[f32]) -> Result<Product> {
        let step = &mut self.0;
        step.rewind();
        let x = step.write(x)?;
        let probe = step.write(probe)?;
        let [score, product] = step.score_with_product(&x, t, &probe)?;
        Ok(Product { score: step.read(&score)?, product: step.read(&product)? })
    }

    /// Each image's `v` times the Jacobian of its denoised image. `score` is the score at `x`.
    pub fn pull_back(
        &mut self,
        x: &[f32],
        score: &[f32],
        level: Level,
        v: &[Vec<f64>],
    ) -> Result<Vec<Vec<f64>>> {
        // Probes of unit size keep a network's half precision in range.
        let size = |v: &Vec<f64>| (v.iter().map(|v| v * v).sum::<f64>() / v.len() as f64).sqrt().max(1e-30);
        let sizes: Vec<f64> = v.iter().map(size).collect();
        let probe: Vec<f32> =
            v.iter().zip(&sizes).flat_map(|(v, size)| v.iter().map(move |v| (v / size) as f32)).collect();
        let product = match self.score_with_product(x, level.t, &probe) {
            Err(error) if error.is::<NoJacobian>() => self.difference(x, score, level, &probe)?,
            result => result?.product,
        };
        let tweedie = level.tweedie();
        let per_image = self.0.shape.per_image();
        let pulled = |((probe, product), size): ((&[f32], &[f32]), f64)| {
            probe
                .iter()
                .zip(product)
                .map(|(&probe, &product)| size * tweedie.denoised(probe, product))
                .collect()
        };
        Ok(probe.chunks(per_image).zip(product.chunks(per_image)).zip(sizes).map(pulled).collect())
    }

    /// A score's Jacobian is symmetric, so its change along the probe stands in for the product.
    fn difference(&mut self, x: &[f32], score: &[f32], level: Level, probe: &[f32]) -> Result<Vec<f32>> {
        let h = (NUDGE * level.std) as f32;
        let nudged: Vec<f32> = x.iter().zip(probe).map(|(x, probe)| x + h * probe).collect();
        let after = self.score(&nudged, level.t)?;
        Ok(after.iter().zip(score).map(|(after, before)| (after - before) / h).collect())
    }
}
