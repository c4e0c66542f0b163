//! What a conditional model is asked for, and how its network reads that.

use anyhow::{Result, bail, ensure};

use super::cells;
use crate::config::{ConditionKind, Config};
use crate::io::Images;
use crate::nn::{InputShapes, Inputs, NoiseFeatures};
use crate::runtime::Shape;

/// What to ask a conditional model for, with one entry for each example.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Condition {
    /// Classes, counted from 0.
    Classes(Vec<usize>),
    /// Paired images, on the scale of the model's own. Smaller ones are enlarged bilinearly.
    Paired(Images),
    /// Vectors, each as an image of one pixel, on the scale that training normalised them to.
    Vectors(Images),
}

impl Condition {
    /// The number of entries.
    pub fn count(&self) -> usize {
        match self {
            Self::Classes(classes) => classes.len(),
            Self::Paired(images) | Self::Vectors(images) => images.shape.n,
        }
    }

    fn describe(&self) -> &'static str {
        match self {
            Self::Classes(_) => "a class",
            Self::Paired(_) => "a paired image",
            Self::Vectors(_) => "a vector",
        }
    }
}

/// The tensor through which a network reads its condition. A dropped condition is all zeros.
///
/// Paired images and vectors get one more channel, of ones. Otherwise a condition in the middle of its range
/// could not be told from a dropped one.
#[derive(Clone, Copy, Debug)]
pub enum ConditionInput {
    Class {
        classes: usize,
        gain: f32,
    },
    Paired {
        channels: usize,
    },
    Vector {
        length: usize,
    },
    /// The known cells of a row, after as many channels of what the model is asked for. See [`cells`].
    Cells {
        asked: usize,
    },
}

impl ConditionInput {
    /// All that the network reads besides its input and the noise level.
    pub fn of(config: &Config) -> Option<Self> {
        let asked = Self::asked(config);
        match config.model.known_cells {
            true => Some(Self::Cells { asked: asked.map_or(0, |asked| asked.shape(config.image_shape()).c) }),
            false => asked,
        }
    }

    /// The part of that which a caller must give. It is absent for an unconditional model.
    pub fn asked(config: &Config) -> Option<Self> {
        let size = config.model.condition_size;
        match config.model.condition {
            ConditionKind::None => None,
            ConditionKind::Class => Some(Self::Class { classes: size, gain: config.model.class_gain as f32 }),
            ConditionKind::Paired => Some(Self::Paired { channels: size }),
            ConditionKind::Vector => Some(Self::Vector { length: size }),
        }
    }

    /// The tensor's shape for data of shape `x`.
    pub fn shape(self, x: Shape) -> Shape {
        match self {
            Self::Class { classes, .. } => Shape::rows(x.n, classes),
            Self::Paired { channels } => x.with_c(channels + 1),
            Self::Vector { length } => Shape::rows(x.n, length + 1),
            Self::Cells { asked } => Shape::rows(x.n, asked + cells::width(x.c)),
        }
    }

    /// What the model is conditioned on, for messages.
    pub fn describe(self) -> String {
        match self {
            Self::Class { classes, .. } => format!("one of {classes} classes"),
            Self::Paired { channels: 1 } => "a paired image of one channel".into(),
            Self::Paired { channels } => format!("a paired image of {channels} channels"),
            Self::Vector { length } => format!("a vector of length {length}"),
            Self::Cells { .. } => "the known cells of a row".into(),
        }
    }

    /// The tensor's values for data of shape `x`.
    pub fn encode(self, condition: &Condition, x: Shape) -> Result<Images> {
        ensure!(condition.count() == x.n, "there are {} conditions for {} examples", condition.count(), x.n);
        let values = match (self, condition) {
            (Self::Class { classes, gain }, Condition::Classes(asked)) => one_hot(asked, classes, gain)?,
            (Self::Paired { channels }, Condition::Paired(images)) => {
                let Shape { h, w, c, .. } = images.shape;
                ensure!(c == channels, "the model takes {}, and these have {c}", self.describe());
                ensure!(
                    h <= x.h && w <= x.w,
                    "the paired images of {h}x{w} pixels are larger than the {}x{} that the model draws",
                    x.h,
                    x.w
                );
                centred_and_marked(&enlarge(images, x.h, x.w))?
            }
            (Self::Vector { length }, Condition::Vectors(rows)) => {
                let given = rows.shape.per_image();
                ensure!(
                    given == length,
                    "the model takes {}, and these have length {given}",
                    self.describe()
                );
                centred_and_marked(&Images { shape: Shape::rows(x.n, length), values: rows.values.clone() })?
            }
            _ => bail!("the model takes {}, not {}", self.describe(), condition.describe()),
        };
        Ok(Images { shape: self.shape(x), values })
    }
}

/// The whole tensor that the network of `config` reads, from its `asked` part and the `known` cells of each row.
pub fn network_condition(
    config: &Config,
    asked: Option<Images>,
    known: Option<&Images>,
    x: Shape,
) -> Option<Images> {
    if config.model.known_cells { Some(cells::join(asked.as_ref(), known, x)) } else { asked }
}

/// The shapes that a network with `features` reads for one example.
pub(super) fn input_shapes(config: &Config, features: &NoiseFeatures) -> InputShapes {
    let x = config.image_shape();
    let condition = ConditionInput::asked(config).map(|condition| condition.shape(x));
    let shapes = named_inputs(x, Shape::vector(features.width()), config.model.condition, condition);
    match config.model.known_cells {
        true => InputShapes { paired: Some(x.with_c(cells::width(x.c))), ..shapes },
        false => shapes,
    }
}

pub(super) fn named_inputs<T: Copy>(
    x: T,
    noise_level: T,
    kind: ConditionKind,
    condition: Option<T>,
) -> Inputs<T> {
    Inputs {
        x,
        noise_level,
        class: condition.filter(|_| kind == ConditionKind::Class),
        paired: condition.filter(|_| kind == ConditionKind::Paired),
        vector: condition.filter(|_| kind == ConditionKind::Vector),
    }
}

fn one_hot(asked: &[usize], classes: usize, gain: f32) -> Result<Vec<f32>> {
    let mut rows = vec![0.0; asked.len() * classes];
    for (row, &class) in rows.chunks_mut(classes).zip(asked) {
        ensure!(class < classes, "there is no class {class}; the model has classes 0 to {}", classes - 1);
        row[class] = gain;
    }
    Ok(rows)
}

/// Maps [0, 1] to [-1, 1], and appends the channel of ones.
fn centred_and_marked(images: &Images) -> Result<Vec<f32>> {
    ensure!(
        images.values.iter().all(|value| value.is_finite()),
        "a condition has values that are not finite"
    );
    let mut values = Vec::with_capacity(images.shape.with_c(images.shape.c + 1).elements());
    for pixel in images.values.chunks(images.shape.c) {
        values.extend(pixel.iter().map(|value| 2.0 * value - 1.0));
        values.push(1.0);
    }
    Ok(values)
}

/// The two inputs on either side of an output's centre, along one axis.
#[derive(Clone, Copy)]
struct Neighbours {
    before: usize,
    after: usize,
    /// The weight of `after`.
    share: f32,
}

impl Neighbours {
    fn of(output: usize, outputs: usize, inputs: usize) -> Self {
        let centre = (output as f64 + 0.5) * inputs as f64 / outputs as f64 - 0.5;
        let centre = centre.clamp(0.0, (inputs - 1) as f64);
        Self { before: centre.floor() as usize, after: centre.ceil() as usize, share: centre.fract() as f32 }
    }

    fn interpolate(self, value: impl Fn(usize) -> f32) -> f32 {
        (1.0 - self.share) * value(self.before) + self.share * value(self.after)
    }
}

/// Bilinear interpolation between pixel centres.
fn enlarge(images: &Images, height: usize, width: usize) -> Images {
    let Shape { h, w, c, .. } = images.shape;
    let shape = images.shape.with_size(height, width);
    if shape == images.shape {
        return images.clone();
    }
    let mut values = Vec::with_capacity(shape.elements());
    for image in images.values.chunks(images.shape.per_image()) {
        for rows in (0..height).map(|row| Neighbours::of(row, height, h)) {
            for columns in (0..width).map(|column| Neighbours::of(column, width, w)) {
                values.extend((0..c).map(|channel| {
                    rows.interpolate(|row| {
                        columns.interpolate(|column| image[(row * w + column) * c + channel])
                    })
                }));
            }
        }
    }
    Images { shape, values }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_smaller_pair_is_enlarged_centred_and_marked() {
        let small = Condition::Paired(Images::new([1, 1, 2, 1], vec![0.0, 1.0]).unwrap());
        let encoded = ConditionInput::Paired { channels: 1 }.encode(&small, Shape::new(1, 2, 4, 3)).unwrap();
        assert_eq!(encoded.values, [-1.0, 1.0, -0.5, 1.0, 0.5, 1.0, 1.0, 1.0].repeat(2));
    }

    #[test]
    fn a_condition_that_does_not_fit_is_named() {
        let x = Shape::new(1, 2, 2, 1);
        let images =
            |shape: [usize; 4], value| Images::new(shape, vec![value; shape.iter().product()]).unwrap();
        let class = ConditionInput::Class { classes: 3, gain: 4.0 };
        let paired = ConditionInput::Paired { channels: 1 };
        let vector = ConditionInput::Vector { length: 2 };
        for (input, condition, message) in [
            (class, Condition::Classes(vec![3]), "no class 3"),
            (class, Condition::Classes(vec![0, 1]), "2 conditions for 1"),
            (class, Condition::Vectors(images([1, 1, 1, 3], 0.0)), "not a vector"),
            (paired, Condition::Paired(images([1, 2, 2, 3], 0.0)), "these have 3"),
            (paired, Condition::Paired(images([1, 4, 4, 1], 0.0)), "larger"),
            (vector, Condition::Vectors(images([1, 1, 1, 5], 0.0)), "length 5"),
            (vector, Condition::Vectors(images([1, 1, 1, 2], f32::NAN)), "not finite"),
        ] {
            let error = input.encode(&condition, x).unwrap_err().to_string();
            assert!(error.contains(message), "{error}");
        }
        assert_eq!(class.encode(&Condition::Classes(vec![1]), x).unwrap().values, [0.0, 4.0, 0.0]);
    }
}
