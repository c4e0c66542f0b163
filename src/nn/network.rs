//! What the engine asks of a network.

use std::fmt;
use std::sync::Arc;

use anyhow::Result;

use super::described::{DescribedNetwork, Description};
use super::parameters::Parameters;
use super::pass::Pass;
use crate::runtime::{Shape, Tensor};

/// A network that training, sampling and likelihoods can use on any device.
pub trait Network: Send + Sync {
    /// Records the network. A score network's output has the shape of `inputs.x`, and the setting
    /// `model.prediction` says what it stands for.
    ///
    /// This runs once for each plan and not at each step, so it must record the same layers every time.
    fn forward(&self, pass: &mut Pass, inputs: &Inputs) -> Tensor;
}

/// What a network reads. The setting `model.condition` says which of the conditions is present.
///
/// Where an example's condition was dropped, as classifier-free guidance needs, all its values are 0.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Inputs<T = Tensor> {
    /// The noisy data, scaled by the preconditioning.
    pub x: T,
    /// Sines and cosines of the noise level, as a row for each example.
    pub noise_level: T,
    /// The class, as a one-hot row for each example, times the setting `model.class_gain`.
    pub class: Option<T>,
    /// The paired image at the size of `x`, with one more channel that is 1.
    pub paired: Option<T>,
    /// The vector as a row for each example, with one more value that is 1.
    pub vector: Option<T>,
}

/// The shapes of the [`Inputs`] for one example.
pub type InputShapes = Inputs<Shape>;

impl Inputs {
    pub(super) fn shapes(&self) -> InputShapes {
        let shape = |x: Tensor| x.shape.with_n(1);
        Inputs {
            x: shape(self.x),
            noise_level: shape(self.noise_level),
            class: self.class.map(shape),
            paired: self.paired.map(shape),
            vector: self.vector.map(shape),
        }
    }
}

type Describe = dyn Fn(&InputShapes) -> Result<Description> + Send + Sync;
type Build = dyn Fn(&mut Parameters, &InputShapes) -> Result<Box<dyn Network>> + Send + Sync;

/// How to build one's own network. Training and opening a checkpoint both take one.
#[derive(Clone)]
pub struct Blueprint {
    name: String,
    recipe: Recipe,
}

#[derive(Clone)]
enum Recipe {
    Code(Arc<Build>),
    Data(Arc<Describe>),
}

impl Blueprint {
    /// `build` makes the layers, which add their tensors to the [`Parameters`].
    ///
    /// Checkpoints store `name`, and open only with a blueprint of that name. Change it when the network
    /// computes something else with the same tensors.
    pub fn new<N: Network + 'static>(
        name: impl Into<String>,
        build: impl Fn(&mut Parameters, &InputShapes) -> Result<N> + Send + Sync + 'static,
    ) -> Self {
        let build: Arc<Build> = Arc::new(move |parameters, shapes| Ok(Box::new(build(parameters, shapes)?)));
        Self { name: name.into(), recipe: Recipe::Code(build) }
    }

    /// A network that `describe` gives as data, once training knows the shapes of the inputs. Checkpoints store the
    /// description, and so open with no blueprint.
    pub fn described(
        name: impl Into<String>,
        describe: impl Fn(&InputShapes) -> Result<Description> + Send + Sync + 'static,
    ) -> Self {
        Self { name: name.into(), recipe: Recipe::Data(Arc::new(describe)) }
    }

    /// The name that checkpoints store.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn build(
        &self,
        parameters: &mut Parameters,
        shapes: &InputShapes,
    ) -> Result<Box<dyn Network>> {
        match &self.recipe {
            Recipe::Code(build) => build(parameters, shapes),
            Recipe::Data(describe) => {
                Ok(Box::new(DescribedNetwork::new(parameters, describe(shapes)?, shapes)?))
            }
        }
    }

    /// `None` for a network that is code.
    pub(crate) fn describe(&self, shapes: &InputShapes) -> Option<Result<Description>> {
        match &self.recipe {
            Recipe::Code(_) => None,
            Recipe::Data(describe) => Some(describe(shapes)),
        }
    }
}

impl fmt::Debug for Blueprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Blueprint").field("name", &self.name).finish_non_exhaustive()
    }
}
