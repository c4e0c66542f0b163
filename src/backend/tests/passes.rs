//! The plan passes change no result, on any backend.

use crate::backend::reference;
use crate::runtime::op::{
    Attention, BiasGrad, Cast, Conv, ConvInputGrad, ConvWeightGrad, Fill, Filter, Resample, Window,
};
use crate::runtime::passes::Passes;
use crate::runtime::philox::Key;
use crate::runtime::{Array, Device, Graph, Op, Plan, Precision, Shape, Tensor};

/// A plan with random inputs, and the arrays that its results go to.
struct Recording {
    graph: Graph,
    outputs: Vec<Array>,
    draws: usize,
}

impl Recording {
    fn new(device: &Device, skipped: &str) -> Self {
        let device = device.with_passes(Passes::without(skipped).unwrap());
        Self { graph: Graph::new(&device), outputs: Vec::new(), draws: 0 }
    }

    fn random_array(&mut self, shape: Shape) -> Array {
        self.draws += 1;
        let key = Key { seed: 1, step: 0, first_image: 0 };
        let normals = (0..).flat_map(|block| key.normals(0, self.draws, block));
        let values: Vec<_> = normals.take(shape.elements()).map(|value| value as f32).collect();
        Array::from_values(self.graph.device(), shape, &values).unwrap()
    }

    fn floats(&mut self, shape: Shape) -> Tensor {
        let array = self.random_array(shape);
        self.graph.bind(&array)
    }

    /// A new temporary, so that it has a lifetime and cannot be read early.
    fn activations(&mut self, shape: Shape) -> Tensor {
        let x = self.floats(shape);
        let y = self.graph.activation(shape);
        self.graph.push(Cast { x, y });
        y
    }

    /// A result that starts with random values.
    fn output(&mut self, shape: Shape) -> Tensor {
        let array = self.random_array(shape);
        self.outputs.push(array.clone());
        self.graph.bind(&array)
    }

    fn keep(&mut self, x: Tensor) {
        let y = self.output(x.shape);
        self.graph.push(Cast { x, y });
    }

    /// Sets the plan's peak, which leaves the passes that much room elsewhere.
    fn make_room(&mut self) {
        let y = self.graph.temporary(Shape::vector(1 << 17));
        self.graph.push(Fill { y, value: 0.0 });
    }

    fn product(&mut self, x: Tensor, weight: Tensor, bias: Option<Tensor>) -> Tensor {
        let y = self.graph.activation(x.shape.with_c(weight.shape.c));
        self.graph.push(Conv { bias, ..Conv::plain(x, weight, y, Window::POINTWISE) });
        y
    }

    fn project(&mut self, x: Tensor, weight: Tensor, bias: Option<Tensor>) {
        let y = self.product(x, weight, bias);
        self.keep(y);
    }

    /// A 1×1 convolution of a map that a FIR filter has doubled. Returns that map.
    fn upsampled_shortcut(&mut self) -> Tensor {
        let x = self.activations(Shape::new(2, 3, 4, 8));
        let weight = self.floats(Shape::new(1, 1, 8, 12));
        let bias = self.floats(Shape::vector(12));
        let y = self.graph.activation(x.shape.with_size(6, 8));
        let filter = Filter { taps: vec![0.25, 0.75, 0.75, 0.25], up: 2, down: 1, pad: 2 };
        self.graph.push(Resample { x, y, filter, bias: None });
        self.project(y, weight, Some(bias));
        y
    }

    /// An attention block with its residual sum. `biased` tells which of the four projections have a bias. Returns the
    /// keys.
    fn attention_block(&mut self, heads: usize, biased: [bool; 4]) -> Tensor {
        let h = self.activations(Shape::new(2, 3, 5, 8));
        let [query, key, value, output] = biased.map(|biased| {
            (self.floats(Shape::new(1, 1, 8, 8)), biased.then(|| self.floats(Shape::vector(8))))
        });
        let [q, k, v] = [query, key, value].map(|(weight, bias)| self.product(h, weight, bias));
        let mixed = self.graph.like(h);
        let log_sums = self.graph.temporary([2, 1, heads, 15]);
        self.graph.push(Attention { q, k, v, y: mixed, log_sums });
        let (weight, bias) = output;
        let y = self.graph.like(h);
        let plain = Conv::plain(mixed, weight, y, Window::POINTWISE);
        self.graph.push(Conv { bias, residual: Some(h), scale: 0.7, ..plain });
        self.keep(y);
        k
    }

    /// Linear layers of one input, forward and then backward, as a network records its time projections.
    fn sibling_layers(&mut self, shape: Shape, widths: &[usize]) {
        self.make_room();
        let x = self.activations(shape);
        // The parameters lie in two buckets, as neighbours, and their gradients in two more.
        let buckets = [(); 2].map(|()| self.floats(Shape::vector(1 << 12)));
        let gradients = [(); 2].map(|()| self.output(Shape::vector(1 << 12)));
        let part = |buckets: [Tensor; 2], layer: usize| {
            let bucket = buckets[layer % 2];
            let start = layer / 2 * 1024;
            let weight = bucket.slice(start, [1, 1, shape.c, widths[layer]]);
            (weight, bucket.slice(start + weight.elements(), Shape::vector(widths[layer])))
        };
        for layer in 0..widths.len() {
            let (weight, bias) = part(buckets, layer);
            self.project(x, weight, Some(bias));
        }
        let mut sum = self.activations(shape);
        for layer in (0..widths.len()).rev() {
            let dy = self.activations(shape.with_c(widths[layer]));
            let (weight, _) = part(buckets, layer);
            let (dweight, dbias) = part(gradients, layer);
            let scale = 0.5 + layer as f32;
            let accumulate = layer % 2 == 0;
            let dx = self.graph.like(x);
            self.graph.push(BiasGrad { dy, dbias, dimage_bias: None, scale, accumulate });
            self.graph.push(ConvWeightGrad { x, dy, dweight, window: Window::POINTWISE, scale, accumulate });
            self.graph.push(ConvInputGrad {
                dy,
                weight,
                dx,
                window: Window::POINTWISE,
                scale,
                add: Some(sum),
            });
            sum = dx;
        }
        self.keep(sum);
    }

    fn run(self) -> Outcome {
        let device = self.graph.device().clone();
        let plan = self.graph.finish().unwrap();
        let mut executable = device.compile(&plan).unwrap();
        executable.run().unwrap();
        let results = self.outputs.iter().map(|output| output.download().unwrap()).collect();
        Outcome { plan, results, launches: executable.launches().map(|launches| launches.count) }
    }
}

struct Outcome {
    plan: Plan,
    results: Vec<Vec<f32>>,
    launches: Option<usize>,
}

impl Outcome {
    /// The kind and the size of each group.
    fn groups(&self) -> Vec<(&'static str, usize)> {
        let groups = self.plan.ops().iter().map(Op::members).filter(|members| members.len() > 1);
        groups.map(|members| (members[0].name(), members.len())).collect()
    }

    fn has(&self, is_wanted: impl Fn(&Op) -> bool) -> bool {
        self.plan.ops().iter().any(is_wanted)
    }

    fn upsamples_last(&self) -> bool {
        self.has(|op| matches!(op, Op::Resample(resample) if resample.bias.is_some()))
    }

    fn is_folded(&self) -> bool {
        self.has(|op| matches!(op, Op::Attention(attention) if attention.k == attention.v))
    }
}

/// Runs what `record` records with `skipped` turned off, and holds the results to those with every pass off.
fn compare(device: &Device, skipped: &str, record: impl Fn(&mut Recording)) -> Outcome {
    // On a GPU the order of sums differs, and with it which partial sums a narrow type rounds.
    let tolerance = match device.info().precision {
        _ if device.info().id == "cpu" => 0.0,
        Precision::Bf16 | Precision::Fast => 2e-2,
        Precision::F16 => 3e-3,
        _ => 2e-6,
    };
    compare_within(tolerance, device, skipped, record)
}

/// The same for the passes that change the order of products, and so round other values on every device.
fn compare_reordered(device: &Device, record: impl Fn(&mut Recording)) -> Outcome {
    let tolerance = match device.info().precision {
        Precision::F32 => 1e-5,
        Precision::Bf16 | Precision::Fast => 2e-2,
        _ => 3e-3,
    };
    compare_within(tolerance, device, "", record)
}

fn compare_within(
    tolerance: f32,
    device: &Device,
    skipped: &str,
    record: impl Fn(&mut Recording),
) -> Outcome {
    let [plain, rewritten] = ["all", skipped].map(|skipped| {
        let mut recording = Recording::new(device, skipped);
        record(&mut recording);
        recording.run()
    });
    assert_eq!(plain.groups(), []);
    for (expected, actual) in plain.results.iter().zip(&rewritten.results) {
        let largest = expected.iter().fold(0.0, |largest: f32, value| largest.max(value.abs()));
        assert!(expected.iter().zip(actual).all(|(a, b)| (a - b).abs() <= tolerance * largest));
    }
    assert!(rewritten.launches <= plain.launches);
    rewritten
}

fn time_projections(recording: &mut Recording) {
    recording.sibling_layers(Shape::rows(3, 24), &[8, 16, 32, 8, 16, 16]);
}

/// Each backend's tests call this.
pub fn assert_passes_keep_results(device: &Device) {
    let merged = compare(device, "", time_projections);
    assert_eq!(merged.groups(), [("Conv", 6), ("BiasGrad", 6), ("ConvWeightGrad", 6), ("ConvInputGrad", 6)]);
    let merged = compare(device, "", |recording| recording.sibling_layers(Shape::new(2, 5, 7, 16), &[16; 3]));
    assert_eq!(merged.groups(), [("Conv", 3), ("BiasGrad", 3), ("ConvWeightGrad", 3)]);
    assert!(compare_reordered(device, |recording| _ = recording.upsampled_shortcut()).upsamples_last());
}

#[test]
fn attention_of_one_head_is_folded_whichever_biases_it_has() {
    let cpu = crate::backend::cpu::open(&Default::default()).unwrap();
    for biases in 0..16 {
        let biased = [1, 2, 4, 8].map(|bit| biases & bit != 0);
        assert!(compare_reordered(&cpu, |recording| _ = recording.attention_block(1, biased)).is_folded());
    }
    assert!(!compare(&cpu, "", |recording| _ = recording.attention_block(2, [true; 4])).is_folded());
}

#[test]
fn a_tensor_that_is_read_again_is_still_made() {
    let outcome = compare(&reference::open(), "", |recording| {
        let upsampled = recording.upsampled_shortcut();
        let keys = recording.attention_block(1, [true; 4]);
        recording.keep(upsampled);
        recording.keep(keys);
    });
    assert!(!outcome.upsamples_last() && !outcome.is_folded());
}

#[test]
fn passes_keep_results_on_the_cpu() {
    assert_passes_keep_results(&crate::backend::cpu::open(&Default::default()).unwrap());
}

#[test]
fn each_pass_can_be_turned_off() {
    let kinds = |skipped| {
        let groups = compare(&reference::open(), skipped, time_projections).groups();
        groups.into_iter().map(|(kind, _)| kind).collect::<Vec<_>>()
    };
    assert_eq!(kinds("input-gradients, weight-gradients"), ["Conv"]);
    assert_eq!(kinds("products,weight-gradients"), ["ConvInputGrad"]);
    assert_eq!(kinds("products,input-gradients"), ["BiasGrad", "ConvWeightGrad"]);
    let refusal = Passes::without("product").err().unwrap().to_string();
    assert!(refusal.contains("`product`") && refusal.contains("products, input-gradients"), "{refusal}");
}

#[test]
fn nothing_moves_past_a_write_to_its_operands_or_the_end_of_a_stage() {
    let obstacles: [fn(&mut Graph, Tensor, Tensor); 3] = [
        |graph, x, _| graph.push(Fill { y: x, value: 2.0 }),
        |graph, _, weight| graph.push(Fill { y: weight, value: 2.0 }),
        |graph, _, _| _ = graph.end_stage(),
    ];
    for obstacle in obstacles {
        let outcome = compare(&reference::open(), "", |recording| {
            recording.make_room();
            let x = recording.activations(Shape::rows(2, 8));
            let weight = recording.floats(Shape::new(1, 1, 8, 8));
            (0..2).for_each(|_| recording.project(x, weight, None));
            obstacle(&mut recording.graph, x, weight);
            (0..3).for_each(|_| recording.project(x, weight, None));
        });
        assert_eq!(outcome.groups(), [("Conv", 2), ("Conv", 3)]);
    }
}

#[test]
fn gradients_of_a_tied_weight_stay_apart() {
    let outcome = compare(&reference::open(), "", |recording| {
        recording.make_room();
        let x = recording.activations(Shape::rows(2, 8));
        let dweight = recording.output(Shape::new(1, 1, 8, 8));
        for accumulate in [false, true] {
            let dy = recording.activations(x.shape);
            recording.graph.push(ConvWeightGrad {
                x,
                dy,
                dweight,
                window: Window::POINTWISE,
                scale: 1.0,
                accumulate,
            });
        }
    });
    assert_eq!(outcome.groups(), []);
}

#[test]
fn a_chain_is_cut_where_its_partial_sum_is_read_or_a_gradient_is_overwritten() {
    for overwrites in [false, true] {
        let outcome = compare(&reference::open(), "", |recording| {
            recording.make_room();
            let weight = recording.floats(Shape::new(1, 1, 8, 8));
            let mut sum = None;
            for link in 0..8 {
                let dy = recording.activations(Shape::rows(2, 8));
                let dx = recording.graph.like(dy);
                recording.graph.push(ConvInputGrad {
                    dy,
                    weight,
                    dx,
                    window: Window::POINTWISE,
                    scale: 1.0,
                    add: sum,
                });
                sum = Some(dx);
                match link {
                    1 if overwrites => recording.graph.push(Fill { y: dy, value: 2.0 }),
                    1 | 7 => recording.keep(dx),
                    _ => {}
                }
            }
        });
        assert_eq!(outcome.groups(), [("ConvInputGrad", 6)]);
    }
}

#[test]
fn no_result_is_made_early_if_that_raises_the_peak() {
    let outcome = compare(&reference::open(), "", |recording| {
        let x = recording.activations(Shape::rows(64, 8));
        let weight = recording.floats(Shape::new(1, 1, 8, 8));
        (0..2).for_each(|_| recording.project(x, weight, None));
        recording.make_room();
        (0..3).for_each(|_| recording.project(x, weight, None));
    });
    assert_eq!(outcome.groups(), [("Conv", 2), ("Conv", 3)]);
}
