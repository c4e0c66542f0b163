//! One step of a network with new weights, ready to time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::timing::{Timing, by_signature, op_seconds};
use crate::advice;
use crate::choice::choices;
use crate::config::Config;
use crate::io::checkpoint::Role;
use crate::models::{Architecture, ConditionInput, Evaluation, Model, Pullback};
use crate::ranks::World;
use crate::runtime::op::{Combine, Noise};
use crate::runtime::philox::{Key, purpose};
use crate::runtime::{Array, Bytes, Device, Executable, Graph, Launches, Plan, Shape};
use crate::train::{BoundObjective, Example, LossScale, Trainer};

const KEY: Key = Key { seed: 0, step: 0, first_image: 0 };
/// The loss scale is lowered by this. An overflow would halt the optimiser, and make the step look faster than it is.
const HEADROOM: f64 = 16.0;

choices! {
    /// The kind of step that is timed.
    Mode {
        /// A sampler's step takes the score, and updates the images with noise.
        Forward = "forward",
        /// A likelihood's step takes the score and a vector-Jacobian product.
        Likelihood = "likelihood",
        /// An optimiser's step includes clipping, Adam and the moving average.
        Train = "train",
    }
}

enum Kind {
    Inference(Executable),
    Training {
        trainer: Box<Trainer>,
        /// The same examples for each round of gradient accumulation.
        uploads: Vec<Vec<f32>>,
    },
}

pub struct Workload {
    kind: Kind,
    pub plan: Plan,
    pub images: usize,
    pub planned_bytes: u64,
    device: Device,
}

fn noise(count: usize) -> Vec<f32> {
    (0..count.div_ceil(4))
        .flat_map(|block| KEY.normals(purpose::SAMPLING, 0, block))
        .take(count)
        .map(|z| z as f32)
        .collect()
}

impl Workload {
    /// A step of `training.batch_size` images on each rank.
    pub fn new(config: &Config, mode: Mode, device: &Device, budget: u64, world: &World) -> Result<Self> {
        match mode {
            Mode::Train => Self::training(config, device, budget, world),
            Mode::Forward | Mode::Likelihood => Self::inference(config, mode, device, budget),
        }
    }

    fn training(config: &Config, device: &Device, budget: u64, world: &World) -> Result<Self> {
        let objective = BoundObjective::new(config, Role::Score, None)?;
        let images = config.training.batch_size;
        let mut trainer = Trainer::new(objective.clone(), device, images, world.reducer(device)?);
        let planned_bytes = trainer.fit(images, images, budget)?;
        trainer.state.initialize(objective.parameters(), config.seed)?;
        let pixels = noise(config.image_shape().per_image());
        let known = vec![1.0; pixels.len()];
        let count = trainer.split.micro_batch;
        let examples: Vec<_> = (0..count)
            .map(|image| Example {
                pixels: &pixels,
                known: &known,
                t: objective.draw_time(KEY, image),
                ..Example::default()
            })
            .collect();
        let features = objective.features().resolve(&trainer.state.weights)?;
        let upload = objective.pack(
            &features,
            &examples,
            count,
            KEY,
            LossScale { share: (images as f64).recip(), gradient: trainer.gradient_scale() / HEADROOM },
        )?;
        let plan = trainer.plan()?;
        let uploads = vec![upload; trainer.split.rounds];
        Ok(Self {
            kind: Kind::Training { trainer: Box::new(trainer), uploads },
            plan,
            images,
            planned_bytes,
            device: device.clone(),
        })
    }

    fn inference(config: &Config, mode: Mode, device: &Device, budget: u64) -> Result<Self> {
        let network = Arc::new(Architecture::new(config, None)?);
        let images = config.training.batch_size;
        let weights = network.parameters.zeros(device);
        let model = Model::new(config, network.clone(), weights.clone(), device)?;
        let shape = config.image_shape().with_n(images);
        let mut graph = Graph::new(device);
        let mut constant = |values: &[f32]| {
            Array::from_values(device, Shape::vector(values.len()), values).map(|array| graph.bind(&array))
        };
        let key = constant(&KEY.to_words())?;
        let coefficients = constant(&[1.0, 0.01, 0.1])?;
        let input = Array::zeros(device, shape);
        let x = graph.bind(&input);
        let y = graph.bind(&Array::zeros(device, shape));
        let product = graph.bind(&Array::zeros(device, shape));
        let score = graph.temporary(shape);
        let pullback = (mode == Mode::Likelihood).then_some(Pullback { probe: x, product });
        let scalars = model.scalars(0.5).bind(&mut graph)?;
        let condition =
            ConditionInput::of(config).map(|input| graph.bind(&Array::zeros(device, input.shape(shape))));
        model.record(&mut graph, Evaluation { scalars, x, condition, score, pullback });
        graph.push(Combine {
            noise: Some(Noise { key, purpose: purpose::SAMPLING }),
            ..Combine::of(&[x, score], coefficients, y)
        });
        let plan = graph.finish()?;
        let planned_bytes = device.footprint(&plan)?;
        ensure!(
            planned_bytes <= budget,
            "this needs {} of memory, and the budget is {}{}",
            Bytes(planned_bytes),
            Bytes(budget),
            advice::ways(&["lower <batch>"])
        );
        network.parameters.initialize(config.seed, &[&weights])?;
        input.upload(&noise(shape.elements()))?;
        Ok(Self {
            kind: Kind::Inference(device.compile(&plan)?),
            plan,
            images,
            planned_bytes,
            device: device.clone(),
        })
    }

    /// The gradients of the last training step, bucket by bucket, with no loss scale. Other modes have none.
    pub fn gradients(&self) -> Result<Vec<Vec<f64>>> {
        let Kind::Training { trainer, .. } = &self.kind else { return Ok(Vec::new()) };
        let scale = trainer.gradient_scale() / HEADROOM;
        let unscaled = |bucket: Vec<f32>| bucket.into_iter().map(|value| f64::from(value) / scale).collect();
        Ok(trainer.gradients()?.into_iter().map(unscaled).collect())
    }

    pub fn rounds(&self) -> usize {
        if let Kind::Training { trainer, .. } = &self.kind { trainer.split.rounds } else { 1 }
    }

    fn executable(&mut self) -> Result<&mut Executable> {
        match &mut self.kind {
            Kind::Inference(executable) => Ok(executable),
            Kind::Training { trainer, .. } => trainer.compile(),
        }
    }

    pub fn step(&mut self) -> Result<()> {
        match &mut self.kind {
            Kind::Inference(executable) => executable.run()?,
            Kind::Training { trainer, uploads } => trainer.step(uploads)?,
        }
        self.device.backend().synchronize()
    }

    /// The seconds of each step after a first one, in rising order. With no count, it times at least three steps and two
    /// seconds. All ranks take the same number of steps.
    pub fn time_steps(&mut self, steps: Option<usize>, world: &World) -> Result<Vec<f64>> {
        self.step()?;
        let mut times: Vec<f64> = Vec::new();
        let wants_more = |times: &[f64]| match steps {
            Some(steps) => times.len() < steps,
            None => times.len() < 3 || times.iter().sum::<f64>() < 2.0,
        };
        while world.any([wants_more(&times)])[0] {
            let started = Instant::now();
            self.step()?;
            times.push(started.elapsed().as_secs_f64());
        }
        times.sort_by(f64::total_cmp);
        Ok(times)
    }

    pub fn time_ops(&mut self) -> Result<Vec<Timing>> {
        let seconds = op_seconds(self.executable()?, Duration::from_millis(700))?;
        Ok(by_signature(self.plan.ops(), &seconds))
    }

    pub fn launches(&mut self) -> Result<Option<Launches>> {
        Ok(self.executable()?.launches())
    }
}
