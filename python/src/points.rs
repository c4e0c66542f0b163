//! Single evaluations of the network, on plans that are kept from one call to the next.
//!
//! Points cross as the bytes of `f32`s in NHWC order, and are in the model's own range.

use std::sync::{Mutex, PoisonError};

use anyhow::{Result, ensure};
use score_engine::config::ConditionKind;
use score_engine::{Condition, Dataset, Images, Sampler, WrongCall};

use crate::model::Model;
use crate::request::{Assignments, Source, Steering};

/// The pixels that are evaluated at a time, unless the caller names a batch.
const BATCH_PIXELS: usize = 1 << 16;

/// `times` and `sigmas` have one value for all points, or one for each.
pub enum Quantity<'a> {
    Score { times: &'a [f64] },
    ScoreAtSigma { sigmas: &'a [f64] },
    Denoised { times: &'a [f64] },
    Product { t: f64, probes: &'a [u8] },
}

struct Kept {
    sampler: Sampler,
    assignments: Assignments,
    has_condition: bool,
}

// SAFETY: a sampler is not `Send` only because its parts share one another through `Rc`, and because it can be given
// scores and predictors of any type. This one holds the engine's own, whose devices, arrays and programs are `Send`.
// None of its `Rc`s leaves it, since it gives out only `Images`, so they all move together.
unsafe impl Send for Kept {}

/// The sampler of the last call. A call takes it out, so one on another thread makes its own and never waits.
#[derive(Default)]
pub struct KeptSampler(Mutex<Option<Kept>>);

impl KeptSampler {
    fn replace(&self, kept: Option<Kept>) -> Option<Kept> {
        std::mem::replace(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner), kept)
    }

    pub fn release(&self) {
        self.replace(None);
    }
}

pub fn to_bytes(values: &[f32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_ne_bytes()).collect()
}

/// The noise levels of `points`, given one for all or one for each.
fn levels_of(levels: &[f64], points: std::ops::Range<usize>) -> &[f64] {
    if levels.len() == 1 { levels } else { levels.get(points).unwrap_or_default() }
}

/// The condition of each point, or one for all.
enum Conditions {
    Classes(Vec<usize>),
    Entries(Dataset),
}

impl Conditions {
    fn len(&self) -> usize {
        match self {
            Self::Classes(classes) => classes.len(),
            Self::Entries(entries) => entries.len(),
        }
    }

    fn of(&self, points: std::ops::Range<usize>, kind: ConditionKind) -> Result<Condition> {
        let indices = if self.len() == 1 { 0..1 } else { points };
        Ok(match self {
            Self::Classes(classes) => Condition::Classes(classes[indices].to_vec()),
            Self::Entries(rows) if kind == ConditionKind::Vector => {
                Condition::Vectors(rows.read_range(indices)?)
            }
            Self::Entries(pairs) => Condition::Paired(pairs.read_range(indices)?),
        })
    }
}

impl Model {
    pub fn images_of(&self, bytes: &[u8]) -> Result<Images> {
        let [h, w, c] = self.model.config().example_size();
        let values: Vec<f32> = bytes.as_chunks().0.iter().map(|&value| f32::from_ne_bytes(value)).collect();
        Images::new([values.len() / (h * w * c), h, w, c], values)
    }

    pub fn evaluate(&self, x: &[u8], quantity: Quantity, steering: &Steering) -> Result<Vec<u8>> {
        let config = self.model.config();
        let [h, w, c] = config.example_size();
        let point_bytes = size_of::<f32>() * h * w * c;
        let count = x.len() / point_bytes;
        let conditions = self.conditions(steering, count)?;
        let mut kept = self.sampler_for(steering, conditions.is_some())?;
        let sampler = &mut kept.sampler;

        let batch = steering.batch.unwrap_or(BATCH_PIXELS / (h * w)).clamp(1, count.max(1));
        let mut results = Vec::with_capacity(x.len());
        for first in (0..count).step_by(batch) {
            let points = first..count.min(first + batch);
            let bytes = points.start * point_bytes..points.end * point_bytes;
            let x = self.images_of(&x[bytes.clone()])?;
            if let Some(conditions) = &conditions {
                sampler.condition(conditions.of(points.clone(), config.model().condition())?)?;
            }
            let result = match quantity {
                Quantity::Score { times } => sampler.score_each(&x, levels_of(times, points))?,
                Quantity::ScoreAtSigma { sigmas } => {
                    sampler.score_at_sigmas(&x, levels_of(sigmas, points))?
                }
                Quantity::Denoised { times } => sampler.denoise_each(&x, levels_of(times, points))?,
                Quantity::Product { t, probes } => {
                    let probes = self.images_of(probes.get(bytes).unwrap_or_default())?;
                    let [_, product] = sampler.score_with_product(&x, t, &probes)?;
                    product
                }
            };
            ensure!(result.values().iter().all(|value| value.is_finite()), "the result is not finite");
            results.extend(to_bytes(result.values()));
        }
        // A classifier's file may change between calls.
        self.kept.replace(Some(kept).filter(|_| steering.classifier.is_none()));
        Ok(results)
    }

    fn sampler_for(&self, steering: &Steering, has_condition: bool) -> Result<Kept> {
        let fits = |kept: &Kept| {
            steering.classifier.is_none()
                && kept.assignments == steering.assignments
                && kept.has_condition == has_condition
        };
        if let Some(kept) = self.kept.replace(None).filter(fits) {
            return Ok(kept);
        }
        let sampler = steering.sampler(&self.model, &self.device)?;
        Ok(Kept { sampler, assignments: steering.assignments.clone(), has_condition })
    }

    fn conditions(&self, steering: &Steering, count: usize) -> Result<Option<Conditions>> {
        let config = self.model.config();
        let conditions = match (steering.classes(config)?, &steering.condition) {
            (Some(classes), _) => Conditions::Classes(classes),
            (None, Some(source)) => Conditions::Entries(Dataset::open_condition(source.open()?, config)?),
            (None, None) => return Ok(None),
        };
        let given = conditions.len();
        ensure!(
            given == 1 || given == count,
            WrongCall::of(format!(
                "there are {given} conditions for {count} inputs; give one for all, or one for each"
            ))
        );
        Ok(Some(conditions))
    }

    /// Examples in their own form, as points.
    pub fn points_of(&self, data: &Source) -> Result<Vec<u8>> {
        let config = self.model.config();
        let data = Dataset::for_model(data.open()?, config)?;
        let (low, span) = config.data_range();
        let values: Vec<f32> =
            data.read_range(0..data.len())?.values().iter().map(|value| low + span * value).collect();
        Ok(to_bytes(&values))
    }

    /// Points as the `.npy` file of examples in their own form.
    pub fn examples_of(&self, x: &[u8], floats: bool) -> Result<Vec<u8>> {
        let config = self.model.config();
        let x = self.images_of(x)?;
        let (low, span) = config.data_range();
        let values = x.values().iter().map(|value| (value - low) / span).collect();
        Images::new(x.shape(), values)?.to_npy(config, floats)
    }
}
