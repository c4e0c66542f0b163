//! Sliced score matching on the simulated paths of a general SDE.
//!
//! The loss is `½ ‖s‖² + vᵀ ∇ₓs v`. With the derivative as a central difference over `x ± ε v`, it equals, up
//! to a constant, the mean of `½ ‖s(x ± ε v) ± v / ε‖²`: a squared loss on a pair of points.

use std::sync::Arc;

use anyhow::{Result, ensure};

use super::Objective;
use super::batch::Batch;
use super::program::Store;
use crate::runtime::philox::{Key, purpose};
use crate::sde::{GeneralSde, forward_path};

/// The ε of the central difference.
const DIFFERENCE: f64 = 0.02;
const PATH_STEPS: u32 = 32;

/// Trains a network whose output is the score itself.
#[derive(Clone)]
pub struct Sliced {
    name: String,
    /// Without one, each example has been taken to its time already.
    pub sde: Option<Arc<dyn GeneralSde + Send + Sync>>,
}

impl Sliced {
    pub fn new(sde_name: &str, sde: Arc<dyn GeneralSde + Send + Sync>) -> Self {
        Self { name: Self::name_for(sde_name), sde: Some(sde) }
    }

    /// For an SDE that cannot be sent to the thread that reads the data.
    pub fn of_diffused_examples() -> Self {
        Self { name: "sliced".into(), sde: None }
    }

    pub fn name_for(sde_name: &str) -> String {
        format!("sliced under {sde_name}")
    }
}

impl Objective for Sliced {
    fn name(&self) -> &str {
        &self.name
    }

    fn loss(&self, batch: &mut Batch) -> Result<()> {
        ensure!(
            batch.bound.spec.huber_delta.is_none(),
            "it gives the score only with training.huber_delta = 0"
        );
        let examples = batch.examples;
        let key = batch.key;
        let size = batch.bound.config.image_shape().per_image();
        let mut x = batch.data();
        if let Some(sde) = &self.sde {
            let mut points = Vec::new();
            for (example, first_image) in examples.iter().zip(key.first_image..) {
                let mut start: Vec<f64> = example.pixels.iter().map(|&value| value.into()).collect();
                start.resize(size, 0.0);
                points.push(diffused(&**sde, &start, example.t, Key { first_image, ..key })?);
            }
            x = batch.input(|i| &points[i]);
        }
        let sign = |i, axis| if key.bits(purpose::PROBE, i, axis)[0] & 1 == 0 { 1.0 } else { -1.0 };
        let v = batch.input(|i| (0..size).map(|axis| sign(i, axis)).collect::<Vec<f32>>());
        for epsilon in [DIFFERENCE, -DIFFERENCE] {
            let moved = batch.sum([x, v], |_| [1.0, epsilon]);
            let score = batch.network(Store::Trained, moved, |i| time_label(examples[i].t));
            let target = batch.sum([v], |_| [-1.0 / epsilon]);
            batch.compare(score, target, |_| 0.5);
        }
        Ok(())
    }
}

/// The end of one simulated path from `start` at time 0 to time `t`.
pub fn diffused(sde: &dyn GeneralSde, start: &[f64], t: f64, key: Key) -> Result<Vec<f32>> {
    let size = start.len();
    ensure!(
        sde.drift(start, 0.0).len() == size && sde.diffusion(start, 0.0).len() == size * size,
        "the drift needs {size} values, and the diffusion {}",
        size * size
    );
    let mut x = start.to_vec();
    forward_path(sde, &mut x, t, PATH_STEPS, key);
    Ok(x.into_iter().map(|value| value as f32).collect())
}

/// What the network's time embedding reads. The root spreads out the early times, where the score changes fastest.
pub fn time_label(t: f64) -> f64 {
    15.0 * t.sqrt()
}
