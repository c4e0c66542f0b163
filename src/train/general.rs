//! A score model for a general SDE, whose network gives the score itself.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::objective::{BoundObjective, Example, LossScale, Sliced, diffused, time_label};
use super::optimizer::Optimizer;
use super::trainer::Trainer;
use crate::config::{Config, NetworkName, Optim};
use crate::io::checkpoint::{Checkpoint, Role};
use crate::io::data::{Dataset, Fit, Form, spread};
use crate::io::{Images, plot};
use crate::models::{Architecture, NetworkInput, load_weights};
use crate::nn::{Frequencies, Pass, Weights};
use crate::runtime::philox::{Key, purpose};
use crate::runtime::{Array, Device, Graph, Shape};
use crate::sde::{GeneralSde, forward_path, reverse_path};

/// The steps of a whole path from the data to the prior.
const PRIOR_STEPS: u32 = 128;
const PREVIEW_STEPS: u32 = 100;

/// A small network that learns the score of points of a few dimensions under any SDE, by sliced score matching.
///
/// `examples/custom_sde.rs` trains one and draws its samples.
/// [`TrainingRun::general_sde`](crate::TrainingRun::general_sde) trains one in a run folder.
pub struct GeneralModel<S> {
    sde: S,
    score: GeneralScore,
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
        let config = recipe(size, steps);
        let count = config.training.batch_size;
        let objective = BoundObjective::new(&config, Role::GeneralScore, None)?;
        let mut trainer = Trainer::new(objective.clone(), device, count, None);
        trainer.state.initialize(objective.parameters(), seed)?;
        let frequencies = objective.features().resolve(&trainer.state.weights)?;
        let scale = LossScale { share: (count as f64).recip(), gradient: 1.0 };
        let mut first_unread = 0;
        for step in 0..steps {
            // The SDE may be bound to this thread, so its paths are simulated here.
            let draw = |image: usize| {
                let key = Key { seed, step, first_image: image as u32 };
                let pick = key.bits(purpose::TIME, 0, 0)[1] as usize % (points.len() / size);
                let t = objective.draw_time(key, 0);
                Ok((diffused(&sde, &points[pick * size..][..size], t, key)?, t))
            };
            let drawn = (0..count).map(draw).collect::<Result<Vec<_>>>()?;
            let examples: Vec<_> =
                drawn.iter().map(|(pixels, t)| Example { pixels, t: *t, ..Example::default() }).collect();
            let key = Key { seed, step, first_image: 0 };
            trainer.step(&[objective.pack(&frequencies, &examples, count, key, scale)?])?;
            let taken = u64::from(step) + 1;
            if taken - first_unread == Optimizer::LOG_ROWS || taken == u64::from(steps) {
                trainer.read_log(std::mem::replace(&mut first_unread, taken))?;
                let is_sound = trainer.state.progress.step == taken;
                ensure!(is_sound, "the loss is not finite; the SDE or the points may be too large");
            }
        }
        Ok(Self { sde, score: GeneralScore::new(&config, objective.network, trainer.state.average, device)? })
    }

    /// Opens the averaged weights of a run of [`TrainingRun::general_sde`](crate::TrainingRun::general_sde), given
    /// the same `name` and `sde`.
    pub fn open(path: impl AsRef<Path>, name: &str, sde: S, device: &Device) -> Result<Self> {
        let checkpoint = Checkpoint::open(path.as_ref())?;
        let config = &checkpoint.header.config;
        let role = checkpoint.header.role;
        let shown = checkpoint.path.display();
        ensure!(role == Role::GeneralScore, "{shown} holds {role}, not {}", Role::GeneralScore);
        let trained = &config.training.objective;
        ensure!(*trained == Sliced::name_for(name), "{shown} was trained as `{trained}`, not under `{name}`");
        let network = Arc::new(Architecture::new(config, None)?);
        let weights = network.parameters.zeros(device);
        load_weights(&checkpoint, checkpoint.weights_group(false)?, &network.parameters, &weights)?;
        Ok(Self { sde, score: GeneralScore::new(config, network, weights, device)? })
    }

    /// The SDE's own samples: each of `points`, simulated from time 0 to 1. They serve as the prior.
    pub fn diffuse(&self, points: &[f64], seed: u64) -> Vec<f64> {
        self.score.diffuse(&self.sde, points, seed)
    }

    /// Takes `points` from time 1 back to 0: by the reverse SDE given a seed, and else by the probability flow.
    pub fn reverse(&self, points: &[f64], steps: u32, seed: Option<u64>) -> Result<Vec<f64>> {
        self.score.reverse(&self.sde, points, steps, seed)
    }

    /// For a model that was [opened](Self::open): a new row for each row of `data`, which are diffused to give the
    /// prior. The result is on the scale of [`Dataset::read`].
    pub fn sample(&self, data: &Dataset, steps: u32, seed: u64) -> Result<Images> {
        let data = data.fitted(Fit::exactly(self.score.config.image_shape()))?;
        self.score.redraw(&self.sde, &data.read_range(0..data.len())?, steps, seed)
    }
}

/// The settings of [`GeneralModel::train`].
fn recipe(size: usize, steps: u32) -> Config {
    let mut config = Config::default();
    let Config { data, model, training, optim, .. } = &mut config;
    data.image_size = 1;
    data.num_channels = size;
    model.name = NetworkName::Mlp;
    model.nf = 64;
    model.num_res_blocks = 2;
    model.dropout = 0.0;
    model.ema_rate = 0.99;
    model.embedding_type = crate::config::EmbeddingType::Positional;
    training.batch_size = 256;
    training.reduce_mean = false;
    *optim = Optim { lr: 5e-3, warmup: 20, decay_steps: steps.into(), ..Optim::default() };
    config
}

/// The network of a [`GeneralModel`] with its weights.
pub struct GeneralScore {
    config: Config,
    network: Arc<Architecture>,
    weights: Weights,
    frequencies: Frequencies,
    device: Device,
}

impl GeneralScore {
    pub fn new(
        config: &Config,
        network: Arc<Architecture>,
        weights: Weights,
        device: &Device,
    ) -> Result<Self> {
        let frequencies = network.features.resolve(&weights)?;
        Ok(Self { config: config.clone(), network, weights, frequencies, device: device.clone() })
    }

    /// A PNG of samples over the rows that they were diffused from.
    pub fn preview(&self, sde: &dyn GeneralSde, data: &Dataset) -> Result<Vec<u8>> {
        let rows = data.read(&spread(data.len(), plot::MOST_POINTS).collect::<Vec<_>>())?;
        let samples = self.redraw(sde, &rows, PREVIEW_STEPS, self.config.seed)?;
        plot::scatter_of_channels(&samples, &[], Some(&rows), &Form::of(&self.config.data))
    }

    /// Takes `rows` to the prior and back by the reverse SDE.
    fn redraw(&self, sde: &dyn GeneralSde, rows: &Images, steps: u32, seed: u64) -> Result<Images> {
        let (low, span) = self.config.data_range();
        let points: Vec<f64> = rows.values.iter().map(|value| f64::from(low + span * value)).collect();
        let drawn = self.reverse(sde, &self.diffuse(sde, &points, seed), steps, Some(seed))?;
        ensure!(drawn.iter().all(|value| value.is_finite()), "the reverse SDE diverged");
        Ok(Images { shape: rows.shape, values: drawn.into_iter().map(|x| (x as f32 - low) / span).collect() })
    }

    fn size(&self) -> usize {
        self.config.image_shape().per_image()
    }

    fn diffuse(&self, sde: &dyn GeneralSde, points: &[f64], seed: u64) -> Vec<f64> {
        let mut points = points.to_vec();
        for (x, first_image) in points.chunks_exact_mut(self.size()).zip(0..) {
            forward_path(sde, x, 1.0, PRIOR_STEPS, Key { seed, step: u32::MAX, first_image });
        }
        points
    }

    fn reverse(
        &self,
        sde: &dyn GeneralSde,
        points: &[f64],
        steps: u32,
        seed: Option<u64>,
    ) -> Result<Vec<f64>> {
        let size = self.size();
        ensure!(
            points.len().is_multiple_of(size),
            "{} values are not points of {size} coordinates",
            points.len()
        );
        let x = Array::zeros(&self.device, Shape::rows(points.len() / size, size));
        let features = Array::zeros(&self.device, Shape::vector(self.network.features.width()));
        let mut graph = Graph::new(&self.device);
        let input = NetworkInput { x: graph.bind(&x), noise_level: graph.bind(&features), condition: None };
        let scores = self.network.forward(&mut Pass::inference(&mut graph, &self.weights), input);
        let scores = graph.export(scores)?;
        let mut executable = graph.compile()?;
        let mut points = points.to_vec();
        reverse_path(sde, &mut points, size, steps, seed, |points, t| {
            x.upload(&points.iter().map(|&value| value as f32).collect::<Vec<_>>())?;
            features.upload(&self.frequencies.features(time_label(t)))?;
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
