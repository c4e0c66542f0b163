//! A score model for a general SDE, trained by sliced score matching on simulated paths.
//!
//! The loss is `½ ‖s‖² + vᵀ ∇ₓs v`. With the derivative as a central difference over `x ± ε v`, it equals, up
//! to a constant, the mean of `½ ‖s(x ± ε v) ± v / ε‖²`: a squared loss on a pair of points.

use anyhow::{Result, ensure};

use super::optimizer::Optimizer;
use super::state::State;
use crate::config::Optim;
use crate::nn::{Conv, Parameters, Pass};
use crate::runtime::op::{Activation, SquaredLoss};
use crate::runtime::philox::{Key, purpose, uniform};
use crate::runtime::{Array, Device, Graph, Shape, Tensor};
use crate::sde::{GeneralSde, forward_path, reverse_path};

const WIDTH: usize = 96;
/// The pairs of points in a batch.
const PAIRS: usize = 256;
/// The ε of the central difference.
const DIFFERENCE: f64 = 0.02;
const PATH_STEPS: u32 = 32;
/// The time, its root, and the sines and cosines of three frequencies.
const TIME_FEATURES: usize = 8;

/// A small network that learns the score of points of a few dimensions under any SDE.
///
/// `examples/custom_sde.rs` trains one and draws its samples.
pub struct GeneralModel<S> {
    sde: S,
    size: usize,
    layers: [Conv; 4],
    parameters: Parameters,
    state: State,
    device: Device,
}

/// A row for each point.
#[derive(Default)]
struct Batch {
    inputs: Vec<f32>,
    targets: Vec<f32>,
}

fn input_row(x: &[f64], t: f64) -> impl Iterator<Item = f32> {
    let waves = [3.0, 7.0, 15.0]
        .into_iter()
        .flat_map(move |frequency: f64| <[f64; 2]>::from((frequency * t.sqrt()).sin_cos()));
    x.iter().copied().chain([t, t.sqrt()]).chain(waves).map(|value| value as f32)
}

impl<S: GeneralSde> GeneralModel<S> {
    /// Trains for `steps` steps on `points`, which have `size` coordinates each and a spread of about 1.
    pub fn train(
        sde: S,
        points: &[f64],
        size: usize,
        steps: u32,
        seed: u64,
        device: &Device,
    ) -> Result<Self> {
        ensure!(
            !points.is_empty() && points.len().is_multiple_of(size),
            "{} values are not points of {size} coordinates",
            points.len()
        );
        let drift = sde.drift(&points[..size], 0.0);
        let diffusion = sde.diffusion(&points[..size], 0.0);
        ensure!(
            drift.len() == size && diffusion.len() == size * size,
            "the drift needs {size} values, and the diffusion {}",
            size * size
        );
        let mut parameters = Parameters::empty();
        let widths = [size + TIME_FEATURES, WIDTH, WIDTH, WIDTH, size];
        let layers = std::array::from_fn(|index| {
            Conv::linear(widths[index], widths[index + 1])
                .init_scale(2.0)
                .build(&mut parameters, &index.to_string())
        });
        let state = State::zeros(&parameters, device);
        state.initialize(&parameters, seed)?;
        let mut model = Self { sde, size, layers, parameters, state, device: device.clone() };
        model.fit(points, steps, seed)?;
        Ok(model)
    }

    fn fit(&mut self, points: &[f64], steps: u32, seed: u64) -> Result<()> {
        let rows = 2 * PAIRS;
        let device = &self.device;
        let optim = Optim { lr: 5e-3, warmup: 20, decay_steps: steps.into(), ..Optim::default() };
        let optimizer = Optimizer::new(&self.parameters, device, &optim, 0.99);
        let inputs = Array::zeros(device, Shape::rows(rows, self.size + TIME_FEATURES));
        let targets = Array::zeros(device, Shape::rows(rows, self.size));
        let mean_of_half_squares = [1.0, 0.5 / rows as f32, 1.0 / rows as f32].repeat(rows);
        let coefficients = Array::from_values(device, Shape::rows(rows, 3), &mean_of_half_squares)?;
        let settings = Array::zeros(device, Shape::vector(Optimizer::SETTINGS));

        let mut graph = Graph::new(device);
        let x = graph.bind(&inputs);
        let target = graph.bind(&targets);
        let coefficients = graph.bind(&coefficients);
        let bound_settings = graph.bind(&settings);
        let losses = graph.temporary(Shape::rows(rows, 1));
        let mut pass =
            Pass::inference(&mut graph, &self.state.weights).with_gradients(&optimizer.gradients, false);
        let prediction = self.forward(&mut pass, x);
        let gradient = pass.graph.like(prediction);
        pass.graph.push(SquaredLoss { prediction, target, coefficients, losses, gradient });
        pass.backward(prediction, gradient);
        optimizer.record(&mut graph, &self.state, bound_settings, losses);
        let mut executable = graph.compile()?;

        for step in 0..steps {
            let batch = self.draw_batch(points, seed, step);
            inputs.upload(&batch.inputs)?;
            targets.upload(&batch.targets)?;
            settings.upload(&optimizer.settings(&self.state.progress, 1.0))?;
            executable.run()?;
            self.state.progress.step += 1;
        }
        ensure!(!optimizer.has_halted()?, "the loss is not finite; the SDE or the points may be too large");
        Ok(())
    }

    /// Simulates points to random times, and moves each by `± ε v` along a Rademacher direction `v`.
    fn draw_batch(&self, points: &[f64], seed: u64, step: u32) -> Batch {
        let size = self.size;
        let mut batch = Batch::default();
        for pair in 0..PAIRS {
            let key = Key { seed, step, first_image: pair as u32 };
            let [pick, time, ..] = key.bits(purpose::TIME, 0, 0);
            let mut x = points[pick as usize % (points.len() / size) * size..][..size].to_vec();
            // Early times are drawn more often, since the score changes fastest there.
            let t = uniform(time).powi(2);
            forward_path(&self.sde, &mut x, t, PATH_STEPS, key);
            for side in [1.0, -1.0] {
                let direction = (0..size)
                    .map(|axis| if key.bits(purpose::PROBE, 0, axis)[0] & 1 == 0 { side } else { -side });
                let moved: Vec<f64> =
                    x.iter().zip(direction.clone()).map(|(x, v)| x + DIFFERENCE * v).collect();
                batch.inputs.extend(input_row(&moved, t));
                batch.targets.extend(direction.map(|v| (-v / DIFFERENCE) as f32));
            }
        }
        batch
    }

    /// The inputs and the scores are `f32`.
    fn forward(&self, pass: &mut Pass, inputs: Tensor) -> Tensor {
        let [first, others @ ..] = &self.layers;
        let x = pass.narrow(inputs);
        let mut h = first.forward(pass, x);
        for layer in others {
            h = pass.activate(h, Activation::Silu);
            h = layer.forward(pass, h);
        }
        pass.widen(h)
    }

    /// The SDE's own samples: each of `points`, simulated from time 0 to 1. They serve as the prior.
    pub fn diffuse(&self, points: &[f64], seed: u64) -> Vec<f64> {
        let mut points = points.to_vec();
        for (x, first_image) in points.chunks_exact_mut(self.size).zip(0..) {
            forward_path(&self.sde, x, 1.0, 4 * PATH_STEPS, Key { seed, step: u32::MAX, first_image });
        }
        points
    }

    /// Takes `points` from time 1 back to 0: by the reverse SDE given a seed, and else by the probability flow.
    pub fn reverse(&self, points: &[f64], steps: u32, seed: Option<u64>) -> Result<Vec<f64>> {
        ensure!(
            points.len().is_multiple_of(self.size),
            "{} values are not points of {} coordinates",
            points.len(),
            self.size
        );
        let inputs =
            Array::zeros(&self.device, Shape::rows(points.len() / self.size, self.size + TIME_FEATURES));
        let mut graph = Graph::new(&self.device);
        let x = graph.bind(&inputs);
        let scores = self.forward(&mut Pass::inference(&mut graph, &self.state.average), x);
        let scores = graph.export(scores)?;
        let mut executable = graph.compile()?;
        let mut points = points.to_vec();
        reverse_path(&self.sde, &mut points, self.size, steps, seed, |points, t| {
            inputs.upload(&points.chunks(self.size).flat_map(|x| input_row(x, t)).collect::<Vec<_>>())?;
            executable.run()?;
            Ok(scores.download()?.into_iter().map(f64::from).collect())
        })?;
        Ok(points)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Restless;

    impl GeneralSde for Restless {
        fn drift(&self, x: &[f64], _: f64) -> Vec<f64> {
            vec![-2.0 * x[0]]
        }

        fn diffusion(&self, x: &[f64], _: f64) -> Vec<f64> {
            vec![1.5 + 0.5 * x[0].tanh()]
        }
    }

    #[test]
    fn sliced_score_matching_recovers_the_data() {
        let key = Key { seed: 0, step: 0, first_image: 0 };
        let points: Vec<f64> =
            (0..500).flat_map(|block| key.normals(0, 0, block)).map(|z| 1.0 + 0.3 * z).collect();
        let model = GeneralModel::train(Restless, &points, 1, 600, 1, &crate::oracle::device()).unwrap();
        for seed in [Some(3), None] {
            let drawn = model.reverse(&model.diffuse(&points, 2), 200, seed).unwrap();
            let mean = drawn.iter().sum::<f64>() / 2000.0;
            let deviation = (drawn.iter().map(|x| (x - mean).powi(2)).sum::<f64>() / 2000.0).sqrt();
            assert!((mean - 1.0).abs() < 0.08 && (deviation - 0.3).abs() < 0.06, "{mean} {deviation}");
        }
    }
}
