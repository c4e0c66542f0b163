//! The paper's way to impose what is known exactly (appendices I.2 and I.3): it overwrites that part of `x`.

use anyhow::Result;

use super::field::Field;
use super::queue::Kind;
use super::step::Step;
use crate::runtime::op::{AxisMatmul, Blend};
use crate::runtime::{Array, Shape};
use crate::sde::Level;

/// Which part of an image is known.
pub enum Part<'a> {
    /// The elements that are true here, for one image or for each.
    Elements(&'a [bool]),
    /// The mean of each pixel's channels: the first channel of the paper's orthogonal basis, up to scale.
    Brightness,
}

pub struct Replacement {
    /// Clean images, of which only the known part is read.
    target: Field,
    projection: Projection,
}

enum Projection {
    Mask(Array),
    Brightness,
}

impl Replacement {
    /// `target` is in the model's range, and must be finite even where it is not known.
    pub fn new(step: &mut Step, target: &[f32], part: Part) -> Result<Self> {
        let array = step.array(step.shape);
        array.upload(target)?;
        let projection = match part {
            Part::Brightness => Projection::Brightness,
            Part::Elements(known) => {
                let mask = step.array(step.shape.with_n(known.len() / step.shape.per_image()));
                mask.upload(&known.iter().map(|&known| f32::from(known)).collect::<Vec<_>>())?;
                Projection::Mask(mask)
            }
        };
        Ok(Self { target: Field::new(array), projection })
    }

    /// `x` with the known part of the target, freshly perturbed to `level`.
    pub fn perturbed(&self, step: &mut Step, x: &Field, level: Level) -> Field {
        let perturbed = step.noisy_sum(&[(level.mean, &self.target)], level.std);
        self.overwrite(step, x, &perturbed)
    }

    /// `x` with the known part as it was given.
    pub fn exact(&self, step: &mut Step, x: &Field) -> Field {
        self.overwrite(step, x, &self.target)
    }

    fn overwrite(&self, step: &mut Step, x: &Field, source: &Field) -> Field {
        let Projection::Mask(mask) = &self.projection else {
            let difference = step.sum(&[(1.0, source), (-1.0, x)]);
            let shift = channel_means(step, &difference);
            return step.sum(&[(1.0, x), (1.0, &shift)]);
        };
        let y = step.field();
        let arrays = [y.array(), mask.clone(), source.array(), x.array()];
        step.queue.push(Kind::InPlace, "blend", arrays, |recorder, [y, mask, a, b]| {
            recorder.graph.push(Blend { mask, a, b: Some(b), y });
        });
        y
    }
}

/// Sets every channel of each pixel to the mean of its channels.
fn channel_means(step: &mut Step, x: &Field) -> Field {
    let Shape { n, h, w, c } = step.shape;
    let matrix = step.queue.scalars(Shape::new(1, 1, c, c), vec![1.0 / c as f32; c * c]);
    let around_channels = Shape::new(n * h * w, 1, c, 1);
    let y = step.field();
    step.queue.push(Kind::Other, "channel means", [x.array(), y.array()], move |recorder, [x, y]| {
        let matrix = recorder.scalars(matrix);
        recorder.graph.push(AxisMatmul {
            x: x.reshape(around_channels),
            matrix,
            y: y.reshape(around_channels),
        });
    });
    y
}
