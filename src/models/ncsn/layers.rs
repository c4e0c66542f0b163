//! Makes the layers that all of NCSN's blocks share.

use crate::nn::{Activation, Axes, Conv, InstanceNorm, Parameters};

pub struct Layers<'a> {
    pub parameters: &'a mut Parameters,
    /// The number of noise scales in NCSN, whose norms are told the scale. It is absent in NCSNv2.
    pub scales: Option<usize>,
}

impl Layers<'_> {
    pub fn conv(&mut self, name: &str, inputs: usize, outputs: usize, dilation: usize) -> Conv {
        Conv::spatial(Axes::Two, 3, inputs, outputs).dilation(dilation).build(self.parameters, name)
    }

    pub fn conv_without_bias(&mut self, name: &str, channels: usize) -> Conv {
        Conv::spatial(Axes::Two, 3, channels, channels).without_bias().build(self.parameters, name)
    }

    pub fn norm(&mut self, name: &str, channels: usize, activation: Activation) -> InstanceNorm {
        InstanceNorm::new(self.parameters, name, channels, self.scales, activation)
    }

    /// A norm of the refine blocks, which NCSNv2 leaves out.
    pub fn refine_norm(
        &mut self,
        name: &str,
        channels: usize,
        activation: Activation,
    ) -> Option<InstanceNorm> {
        self.scales.map(|_| self.norm(name, channels, activation))
    }
}
