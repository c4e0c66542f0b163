//! Gives a case its inputs and watches its outputs.

use anyhow::Result;
use rand_pcg::Pcg32;
use rand_pcg::rand_core::Rng;

use crate::runtime::op::{Cast, Group, Noise};
use crate::runtime::philox::{self, Key};
use crate::runtime::{Array, Device, Dtype, Executable, Graph, Op, Plan, Precision, Shape, Tensor, memory};

/// The elements on either side of every tensor. They catch stray accesses, and kernels that ignore offsets.
/// They also leave tensors as badly aligned as an op must allow.
const MARGIN: usize = 12;
/// The margin of cases that are timed, which keeps the alignment that a plan gives.
const ALIGNED_MARGIN: usize = memory::ALIGNMENT as usize / 4;
/// What margins and unwritten outputs hold.
const POISON: f32 = 12288.0;

/// An array with margins, and what it holds before a run.
struct Padded {
    array: Array,
    initial: Vec<f32>,
}

impl Padded {
    fn reset(&self) -> Result<()> {
        self.array.upload(&self.initial)
    }
}

/// A case, ready to compile.
pub struct Recorded {
    pub plan: Plan,
    /// The index of the op under test. The others convert its operands or prepare them.
    pub subject: usize,
    outputs: Vec<Padded>,
}

impl Recorded {
    pub fn op(&self) -> &Op {
        &self.plan.ops()[self.subject]
    }

    /// Runs the compiled plan from the initial state, and returns each output with its margins.
    pub(super) fn run(&self, executable: &mut Executable) -> Result<Vec<Vec<f32>>> {
        self.outputs.iter().try_for_each(Padded::reset)?;
        executable.run()?;
        self.outputs.iter().map(|output| output.array.download()).collect()
    }
}

/// Compares two outputs of [`Recorded::run`].
pub fn error(actual: &[f32], expected: &[f32]) -> f64 {
    let inner = MARGIN..expected.len() - MARGIN;
    if actual[..inner.start].iter().chain(&actual[inner.end..]).any(|&value| value != POISON) {
        return f64::INFINITY;
    }
    let finite = expected[inner.clone()].iter().filter(|value| value.is_finite());
    let scale = finite.fold(f32::MIN_POSITIVE, |scale, value| scale.max(value.abs()));
    let difference = |(actual, expected): (&f32, &f32)| match (actual.is_finite(), expected.is_finite()) {
        (true, true) => f64::from((actual - expected).abs()) / f64::from(scale),
        (false, false) => 0.0,
        _ => f64::INFINITY,
    };
    actual[inner.clone()].iter().zip(&expected[inner]).map(difference).fold(0.0, f64::max)
}

/// One array that tensors are cut from.
struct Pool {
    array: Array,
    used: usize,
}

/// Hands out the tensors of one case.
pub struct Setup {
    pool: Option<Pool>,
    graph: Graph,
    rounding: Dtype,
    margin: usize,
    random: Pcg32,
    inputs: Vec<Padded>,
    outputs: Vec<Padded>,
    /// Narrow outputs, and where they are widened to once the op has run.
    widenings: Vec<Cast>,
    /// The op under test, or the members of the group that is.
    subjects: Vec<Op>,
}

impl Setup {
    pub fn new(device: &Device) -> Self {
        Self {
            pool: None,
            graph: Graph::new(device),
            rounding: device.info().precision.activation_dtype(),
            margin: MARGIN,
            random: Pcg32::new(0x5C0E, 1),
            inputs: Vec::new(),
            outputs: Vec::new(),
            widenings: Vec::new(),
            subjects: Vec::new(),
        }
    }

    /// Rounds activations as `precision` would store them, so that the definition sees a device's inputs.
    pub fn rounded_as(self, precision: Precision) -> Self {
        Self { rounding: precision.activation_dtype(), ..self }
    }

    /// Aligns tensors as a plan does, for timing and counting. The outputs then do not suit [`error`].
    pub fn aligned(self) -> Self {
        Self { margin: ALIGNED_MARGIN, ..self }
    }

    /// Puts all later tensors in one allocation, as a plan's arena does. Only then can wgpu bind a group's members
    /// together.
    pub fn share_one_allocation(&mut self) {
        const ELEMENTS: usize = 1 << 20;
        self.pool = Some(Pool { array: Array::zeros(self.graph.device(), Shape::vector(ELEMENTS)), used: 0 });
    }

    /// Values uniform on `centre ± spread`.
    pub fn random(&mut self, count: usize, centre: f32, spread: f32) -> Vec<f32> {
        (0..count)
            .map(|_| centre + spread * (2.0 * philox::uniform(self.random.next_u32()) as f32 - 1.0))
            .collect()
    }

    /// An `f32` input.
    pub fn given(&mut self, shape: impl Into<Shape>, values: &[f32]) -> Tensor {
        let (tensor, input) = self.padded(shape.into(), values);
        self.inputs.push(input);
        tensor
    }

    /// An `f32` input, uniform on `centre ± spread`.
    pub fn floats_around(&mut self, shape: impl Into<Shape>, centre: f32, spread: f32) -> Tensor {
        let shape = shape.into();
        let values = self.random(shape.elements(), centre, spread);
        self.given(shape, &values)
    }

    pub fn floats(&mut self, shape: impl Into<Shape>) -> Tensor {
        self.floats_around(shape, 0.0, 1.0)
    }

    /// An activation input.
    pub fn given_activations(&mut self, shape: Shape, values: &[f32]) -> Tensor {
        let rounded: Vec<f32> = values.iter().map(|&value| self.rounding.round(value)).collect();
        let floats = self.given(shape, &rounded);
        self.graph.narrow(floats)
    }

    /// An activation input, uniform on `centre ± spread`.
    pub fn activations_around(&mut self, shape: impl Into<Shape>, centre: f32, spread: f32) -> Tensor {
        let shape = shape.into();
        let values = self.random(shape.elements(), centre, spread);
        self.given_activations(shape, &values)
    }

    pub fn activations(&mut self, shape: impl Into<Shape>) -> Tensor {
        self.activations_around(shape, 0.0, 1.0)
    }

    /// An `f32` output that starts as `values`.
    pub fn state(&mut self, shape: impl Into<Shape>, values: &[f32]) -> Tensor {
        let (tensor, output) = self.padded(shape.into(), values);
        self.outputs.push(output);
        tensor
    }

    /// An `f32` output that starts uniform on `centre ± spread`.
    pub fn state_around(&mut self, shape: impl Into<Shape>, centre: f32, spread: f32) -> Tensor {
        let shape = shape.into();
        let values = self.random(shape.elements(), centre, spread);
        self.state(shape, &values)
    }

    pub fn float_output(&mut self, shape: impl Into<Shape>) -> Tensor {
        self.state_around(shape, POISON, 0.0)
    }

    pub fn gradient_output(&mut self, shape: impl Into<Shape>, accumulate: bool) -> Tensor {
        if accumulate { self.state_around(shape, 0.0, 1.0) } else { self.float_output(shape) }
    }

    /// An activation output that starts uniform on `centre ± spread`.
    pub fn activation_state(&mut self, shape: impl Into<Shape>, centre: f32, spread: f32) -> Tensor {
        let wide = self.state_around(shape, centre, spread);
        let narrow = self.graph.narrow(wide);
        if narrow != wide {
            self.widenings.push(Cast { x: narrow, y: wide });
        }
        narrow
    }

    pub fn activation_output(&mut self, shape: impl Into<Shape>) -> Tensor {
        self.activation_state(shape, POISON, 0.0)
    }

    /// The key has a NaN's and a denormal's bit patterns, which must not be taken for numbers.
    pub fn noise(&mut self) -> Noise {
        let key = Key { seed: 0x7FC0_1234_9ABC_DEF0, step: 77, first_image: 5 };
        Noise { key: self.given(Shape::vector(4), &key.to_words()), purpose: philox::purpose::DROPOUT + 3 }
    }

    /// The graph, for ops that prepare the subject's inputs.
    pub fn graph(&mut self) -> &mut Graph {
        &mut self.graph
    }

    pub fn test(&mut self, op: impl Into<Op>) {
        self.subjects.push(op.into());
    }

    pub fn finish(self) -> Result<Recorded> {
        self.inputs.iter().chain(&self.outputs).try_for_each(Padded::reset)?;
        self.finish_without_values()
    }

    /// The plan alone. Its arrays are not yet allocated.
    pub fn finish_without_values(mut self) -> Result<Recorded> {
        let subject = match <[Op; 1]>::try_from(self.subjects) {
            Ok([op]) => op,
            Err(members) => Group { members }.into(),
        };
        self.graph.push(subject);
        let widenings = self.widenings.len();
        self.widenings.into_iter().for_each(|cast| self.graph.push(cast));
        let plan = self.graph.finish()?;
        Ok(Recorded { subject: plan.ops().len() - 1 - widenings, plan, outputs: self.outputs })
    }

    fn padded(&mut self, shape: Shape, values: &[f32]) -> (Tensor, Padded) {
        let margin = vec![POISON; self.margin];
        let initial = [&margin, values, &margin].concat();
        let whole = Shape::vector(initial.len());
        let array = match &mut self.pool {
            Some(Pool { array, used }) => {
                let part = array.slice(*used, whole);
                *used += initial.len().next_multiple_of(ALIGNED_MARGIN);
                part
            }
            None => Array::zeros(self.graph.device(), whole),
        };
        (self.graph.bind(&array.slice(self.margin, shape)), Padded { array, initial })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_fault_is_an_error() {
        let expected = [&[POISON; MARGIN][..], &[1.0, -2.0], &[POISON; MARGIN]].concat();
        let with = |index: usize, value| {
            let mut actual = expected.clone();
            actual[index] = value;
            error(&actual, &expected)
        };
        assert_eq!(with(MARGIN, 1.0), 0.0);
        assert_eq!(with(MARGIN, 1.5), 0.25);
        assert_eq!(with(MARGIN, f32::NAN), f64::INFINITY);
        assert_eq!(with(MARGIN - 1, 0.0), f64::INFINITY);
        assert_eq!(with(MARGIN + 2, 0.0), f64::INFINITY);
    }
}
