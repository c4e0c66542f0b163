//! A mixture of round Gaussians, whose score and density are known at every time.

use std::f64::consts::TAU;

use anyhow::Result;

use crate::sample::{Field, Score, Step};
use crate::sde::{Level, Sde};

#[derive(Clone)]
pub struct Component {
    pub weight: f64,
    pub centre: Vec<f64>,
    pub deviation: f64,
}

#[derive(Clone)]
pub struct Mixture(pub Vec<Component>);

/// One component at one point.
struct Part {
    log_density: f64,
    score: Vec<f64>,
    precision: f64,
}

impl Mixture {
    fn parts(&self, sde: &Sde, x: &[f32], t: f64) -> Vec<Part> {
        let Level { mean, std, .. } = sde.level(t);
        let part = |component: &Component| {
            let precision = 1.0 / ((mean * component.deviation).powi(2) + std * std);
            let score: Vec<f64> = x
                .iter()
                .zip(&component.centre)
                .map(|(&x, centre)| (mean * centre - f64::from(x)) * precision)
                .collect();
            let exponent = score.iter().map(|value| value * value).sum::<f64>() / precision;
            Part {
                log_density: component.weight.ln()
                    - 0.5 * (exponent + x.len() as f64 * (TAU / precision).ln()),
                score,
                precision,
            }
        };
        self.0.iter().map(part).collect()
    }

    pub fn log_density(&self, sde: &Sde, x: &[f32], t: f64) -> f64 {
        log_sum(&self.parts(sde, x, t))
    }

    /// The score, and `probe` times its Jacobian.
    fn derivatives(&self, sde: &Sde, x: &[f32], t: f64, probe: &[f32]) -> Vec<[f32; 2]> {
        let parts = self.parts(sde, x, t);
        let total = log_sum(&parts);
        let expected = |of: &dyn Fn(&Part) -> f64| {
            parts.iter().map(|part| (part.log_density - total).exp() * of(part)).sum::<f64>()
        };
        let along = |part: &Part| {
            part.score.iter().zip(probe).map(|(score, &probe)| score * f64::from(probe)).sum::<f64>()
        };
        let axis = |axis: usize| {
            let score = expected(&|part| part.score[axis]);
            let product = expected(&|part| {
                (part.score[axis] - score) * along(part) - part.precision * f64::from(probe[axis])
            });
            [score as f32, product as f32]
        };
        (0..x.len()).map(axis).collect()
    }
}

fn log_sum(parts: &[Part]) -> f64 {
    let top = parts.iter().map(|part| part.log_density).fold(f64::MIN, f64::max);
    top + parts.iter().map(|part| (part.log_density - top).exp()).sum::<f64>().ln()
}

impl Score for Mixture {
    fn evaluate(&self, step: &mut Step, x: &Field, t: f64) -> Result<Field> {
        self.evaluate_with_product(step, x, t, x).map(|[score, _]| score)
    }

    fn evaluate_with_product(&self, step: &mut Step, x: &Field, t: f64, probe: &Field) -> Result<[Field; 2]> {
        let x = step.read(x)?;
        let probe = step.read(probe)?;
        let size = step.shape.per_image();
        let pairs = x
            .chunks(size)
            .zip(probe.chunks(size))
            .flat_map(|(x, probe)| self.derivatives(step.sde(), x, t, probe));
        let (scores, products): (Vec<f32>, Vec<f32>) = pairs.map(<(f32, f32)>::from).unzip();
        Ok([step.write(&scores)?, step.write(&products)?])
    }
}
