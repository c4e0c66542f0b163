//! Pictures of what a run has learnt so far, each suited to the kind of data and of condition.

use anyhow::Result;

use super::condition::condition_of;
use crate::config::{ConditionKind, Method};
use crate::io::data::{Dataset, Form, Kind, spread};
use crate::io::output::{Quantizer, grid_png, grid_png_in_columns};
use crate::io::{Images, plot};
use crate::models::{Condition, ConditionInput, Model};
use crate::runtime::{DeviceKind, Shape, largest_batch};
use crate::sample::Sampler;

/// A preview is for a glance, so it gets fewer steps than the published samplers take.
const MOST_STEPS: usize = 100;
const MOST_IMAGES: usize = 64;
const MOST_CLASS_COLUMNS: usize = 16;
const CURVE_COLUMNS: usize = 4;
/// A CPU gets a full preview only of a network with fewer parameters times pixels than this.
const SMALL_NETWORK: usize = 1 << 32;

/// A PNG of samples of `model`, drawn within `budget` bytes. Conditions and rows to compare with come from `data`.
pub fn preview(model: &Model, data: &Dataset, budget: u64) -> Result<Vec<u8>> {
    let config = model.config();
    let form = Form::of(&config.data);
    let mut count = affordable_count(model, form.kind());
    let is_by_class = config.model.condition == ConditionKind::Class && form.kind() != Kind::Table;
    let classes = config.classes_in_turn();
    let columns = classes.len().min(MOST_CLASS_COLUMNS).min(count);
    let indices: Vec<usize> = spread(data.len(), count).collect();
    let (examples, pairs) = data.read_pairs(&indices)?;
    let condition = match config.model.condition {
        ConditionKind::None => None,
        _ if is_by_class => {
            count -= count % columns;
            Some(Condition::Classes((0..count).map(|index| classes[index % columns]).collect()))
        }
        kind => {
            count = indices.len();
            Some(condition_of(kind, data, &indices, pairs)?)
        }
    };
    let mut samples = draw(model, condition.as_ref(), count, budget)?;
    if form.kind() == Kind::Images {
        Quantizer::of(&config.data).apply(&mut samples);
    }
    let pairs = match &condition {
        Some(pairs @ Condition::Paired(_)) => Some(like_samples(model, pairs, samples.shape)?),
        _ => None,
    };
    match (form.kind(), pairs) {
        (Kind::Table, _) => {
            let classes = if let Some(Condition::Classes(classes)) = &condition { &classes[..] } else { &[] };
            plot::scatter_of_channels(&samples, classes, Some(&examples), &form)
        }
        (Kind::Signals, pairs) => {
            plot::curves(&samples, pairs.as_ref(), &form, if is_by_class { columns } else { CURVE_COLUMNS })
        }
        (Kind::Images, Some(pairs)) => {
            let mut both = samples.slice(0..0);
            for index in 0..count {
                both.append(&pairs.slice(index..index + 1));
                both.append(&samples.slice(index..index + 1));
            }
            grid_png_in_columns(&both, 2 * count.div_ceil(2).isqrt())
        }
        (Kind::Images, None) if is_by_class => grid_png_in_columns(&samples, columns),
        (Kind::Images, None) => grid_png(&samples),
    }
}

fn affordable_count(model: &Model, kind: Kind) -> usize {
    let pixels = model.config().image_shape().pixels();
    let is_large = pixels * model.network.parameters.count() > SMALL_NETWORK;
    match (model.device.info().kind, kind) {
        (DeviceKind::Software, Kind::Table) => MOST_IMAGES,
        (DeviceKind::Software, _) => 1,
        (DeviceKind::Cpu, _) if is_large && pixels > 4096 => 1,
        (DeviceKind::Cpu, _) if is_large => 4,
        (_, Kind::Table) => plot::MOST_POINTS,
        (_, Kind::Signals) => ((1 << 20) / pixels).clamp(1, plot::MOST_CURVES),
        (_, Kind::Images) => ((1 << 20) / pixels).clamp(1, MOST_IMAGES),
    }
}

fn draw(model: &Model, condition: Option<&Condition>, count: usize, budget: u64) -> Result<Images> {
    let mut sampler = Sampler::new(model);
    if sampler.config.sampling.method == Method::Ode {
        sampler.config.sampling.method = Method::Dpmpp;
    }
    let most_steps = if model.device.info().kind == DeviceKind::Software { 4 } else { MOST_STEPS };
    sampler.config.sampling.steps = sampler.steps().min(most_steps);
    let (batch, _) = largest_batch(count, count, budget, |batch| sampler.footprint(batch, false))?;
    let mut samples = Images { shape: model.config().image_shape().with_n(0), values: Vec::new() };
    for first in (0..count).step_by(batch) {
        let indices = first..count.min(first + batch);
        if let Some(condition) = condition {
            sampler.condition(match condition {
                Condition::Classes(classes) => Condition::Classes(classes[indices.clone()].into()),
                Condition::Paired(images) => Condition::Paired(images.slice(indices.clone())),
                Condition::Vectors(rows) => Condition::Vectors(rows.slice(indices.clone())),
            })?;
        }
        samples.append(&sampler.sample(indices)?);
    }
    Ok(samples)
}

/// Paired images as the network sees them, with the channels of `shape`. Other channels are shown as their mean,
/// and label maps with a grey for each class.
fn like_samples(model: &Model, pairs: &Condition, shape: Shape) -> Result<Images> {
    let channels = model.config().model.condition_size;
    let are_label_maps = !model.config().data.condition_levels.is_empty();
    let encoded = ConditionInput::Paired { channels }.encode(pairs, shape)?;
    let mut values = Vec::with_capacity(shape.elements());
    for pixel in encoded.values.chunks(encoded.shape.c) {
        let levels = pixel[..channels].iter().map(|centred| (centred + 1.0) / 2.0);
        if are_label_maps {
            let class: f32 = levels.enumerate().map(|(class, share)| class as f32 * share).sum();
            values.extend(std::iter::repeat_n(class / (channels - 1).max(1) as f32, shape.c));
        } else if channels == shape.c {
            values.extend(levels);
        } else {
            values.extend(std::iter::repeat_n(levels.sum::<f32>() / channels as f32, shape.c));
        }
    }
    Ok(Images { shape, values })
}
