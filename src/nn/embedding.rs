//! The embedding of the noise level and of a condition.

use super::conv::{Conv, Epilogue};
use super::network::{InputShapes, Inputs};
use super::parameters::{Init, Parameters};
use super::pass::Pass;
use crate::runtime::Tensor;
use crate::runtime::op::Activation;

/// How EDM's embeddings differ from the others.
#[derive(Clone, Copy, Debug, Default)]
pub struct EmbeddingStyle {
    /// How many values at the end of the noise level's row describe an augmentation. They have a linear map of
    /// their own, which adds to the sinusoids.
    pub augment_labels: usize,
    /// Whether a class adds to the sinusoids, and not to the output of the two layers.
    pub class_enters_first: bool,
}

#[derive(Clone, Copy, Debug)]
enum ConditionMap {
    /// Adds to the sinusoids. It reads a one-hot row times `gain`.
    First { map: Conv, gain: f32 },
    /// Adds to the output of the two layers.
    Last(Conv),
}

/// Two linear layers on the noise level, plus a linear map of the class or the vector where there is one.
///
/// It ends with the SiLU that every block would otherwise repeat.
#[derive(Clone, Copy, Debug)]
pub struct TimeEmbedding {
    style: EmbeddingStyle,
    sinusoids: usize,
    width: usize,
    augment: Option<Conv>,
    first: Conv,
    second: Conv,
    condition: Option<ConditionMap>,
}

impl TimeEmbedding {
    /// Adds the embedding's tensors to `parameters`, under `name`. A network has at most one.
    pub fn new(parameters: &mut Parameters, name: &str, shapes: &InputShapes, width: usize) -> Self {
        let first = format!("{name}.0");
        let second = format!("{name}.1");
        Self::of_noise_level(
            parameters,
            [&first, &second],
            shapes.noise_level.c,
            width,
            EmbeddingStyle::default(),
        )
        .with_condition(parameters, shapes)
    }

    /// `names` are those of the two layers, and `features` is the length of the noise level's row.
    pub(crate) fn of_noise_level(
        parameters: &mut Parameters,
        names: [&str; 2],
        features: usize,
        width: usize,
        style: EmbeddingStyle,
    ) -> Self {
        let sinusoids = features - style.augment_labels;
        let augment = (style.augment_labels > 0).then(|| {
            Conv::linear(style.augment_labels, sinusoids).without_bias().build(parameters, "map_augment")
        });
        let first = Conv::linear(sinusoids, width).build(parameters, names[0]);
        let second = Conv::linear(width, width).build(parameters, names[1]);
        Self { style, sinusoids, width, augment, first, second, condition: None }
    }

    pub(crate) fn with_condition(self, parameters: &mut Parameters, shapes: &InputShapes) -> Self {
        let name = format!("{}embedding", Parameters::CONDITION_PREFIX);
        // With no bias, a dropped condition adds nothing.
        let mut last = |inputs: usize, deviation: f64| {
            let map = Conv::nin(inputs, self.width).init(Init::Normal(deviation)).without_bias();
            ConditionMap::Last(map.build(parameters, &name))
        };
        let condition = match (shapes.class, shapes.vector) {
            (Some(class), _) if self.style.class_enters_first => {
                let map = Conv::nin(class.c, self.sinusoids).build(parameters, &name);
                ConditionMap::First { map, gain: (class.c as f32).sqrt() }
            }
            (Some(class), _) => last(class.c, 1.0),
            // This gives the embedding the same size whatever the vector's length.
            (_, Some(vector)) => last(vector.c, (vector.c as f64).sqrt().recip()),
            (None, None) => return self,
        };
        Self { condition: Some(condition), ..self }
    }

    /// Records the embedding, as a row for each row of its inputs.
    pub fn forward(&self, pass: &mut Pass, inputs: &Inputs) -> Tensor {
        let condition = self.condition.zip(inputs.class.or(inputs.vector));
        let mut h = inputs.noise_level;
        if let Some(map) = self.augment {
            let labels = pass.channels(h, self.sinusoids..h.shape.c);
            let sinusoids = pass.channels(h, 0..self.sinusoids);
            h = map.forward_with(pass, labels, Epilogue::residual(sinusoids, 1.0));
        }
        if let Some((ConditionMap::First { map, gain }, class)) = condition {
            let class = pass.scale(class, gain);
            h = map.forward_with(pass, class, Epilogue::image_bias(h));
        }
        h = self.first.forward(pass, h);
        h = pass.activate(h, Activation::Silu);
        h = self.second.forward(pass, h);
        if let Some((ConditionMap::Last(map), rows)) = condition {
            h = map.forward_with(pass, rows, Epilogue::image_bias(h));
        }
        pass.activate(h, Activation::Silu)
    }
}
