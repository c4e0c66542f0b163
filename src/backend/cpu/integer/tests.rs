//! Integer products against float ones, on values that would overflow a careless scale, and in other batches.

use std::sync::Arc;

use crate::backend::conformance::assert_conforms;
use crate::backend::cpu::InstructionSet;
use crate::config::Settings;
use crate::io::Images;
use crate::models::{Architecture, Model};
use crate::runtime::op::{Conv, ConvInputGrad, ConvWeightGrad, Window};
use crate::runtime::philox::Key;
use crate::runtime::{Array, Device, Graph, Precision, Shape};

/// A device in integers for each instruction set. The portable one stands in on CPUs that have none.
fn devices() -> Vec<Device> {
    let mut sets = InstructionSet::available();
    if sets.iter().any(|set| set.has_fast_pairs) {
        sets.retain(|set| set.has_fast_pairs);
    } else {
        sets.drain(..sets.len() - 1);
    }
    sets.into_iter()
        .zip([2, 3])
        .map(|(set, threads)| set.open(threads, Precision::Int16, None).unwrap())
        .collect()
}

fn normals(seed: u64, count: usize) -> Vec<f32> {
    let key = Key { seed, step: 0, first_image: 0 };
    (0..count.div_ceil(4)).flat_map(|index| key.normals(0, 0, index)).take(count).map(|z| z as f32).collect()
}

#[derive(Clone, Copy, Debug)]
struct Layer {
    x: [usize; 4],
    kernel: [usize; 2],
    outputs: usize,
}

/// Between them they have odd depths, several chunks, partial vectors, flat tiles and both splits of the work.
const LAYERS: [Layer; 5] = [
    Layer { x: [2, 10, 9, 141], kernel: [3, 3], outputs: 131 },
    Layer { x: [3, 29, 30, 49], kernel: [3, 3], outputs: 130 },
    Layer { x: [2, 1, 37, 130], kernel: [1, 3], outputs: 50 },
    Layer { x: [3, 7, 9, 521], kernel: [1, 1], outputs: 67 },
    Layer { x: [1, 6, 7, 51], kernel: [5, 5], outputs: 48 },
];

impl Layer {
    /// The output, and the gradients of the input and of the weights. `values` gives each operand from a seed and a size.
    fn run(self, device: &Device, values: impl Fn(u64, usize) -> Vec<f32>) -> [Vec<f32>; 3] {
        let [height, width] = self.kernel;
        let x = Shape::from(self.x);
        let shapes = [x.with_c(self.outputs), x, Shape::new(height, width, x.c, self.outputs)];
        let window = Window { pad_left: width / 2, ..Window::new(1, height / 2) };
        let mut graph = Graph::new(device);
        let [dy, x, weight] = [0, 1, 2].map(|index| {
            let shape = shapes[index];
            graph.bind(&Array::from_values(device, shape, &values(index as u64, shape.elements())).unwrap())
        });
        let results = shapes.map(|shape| Array::zeros(device, shape));
        let [y, dx, dweight] = results.each_ref().map(|array| graph.bind(array));
        graph.push(Conv::plain(x, weight, y, window));
        graph.push(ConvInputGrad { dy, weight, dx, window, scale: 1.0, add: None });
        graph.push(ConvWeightGrad { x, dy, dweight, window, scale: 1.0, accumulate: false });
        graph.compile().unwrap().run().unwrap();
        results.map(|array| array.download().unwrap())
    }

    /// The relative error of each result, on each device.
    fn errors(self, values: impl Fn(u64, usize) -> Vec<f32> + Copy) -> Vec<f64> {
        let floats = InstructionSet::available()[0].open(1, Precision::F32, None).unwrap();
        let expected = self.run(&floats, values);
        let error = |(actual, expected): (Vec<f32>, &Vec<f32>)| {
            let squares =
                |values: &mut dyn Iterator<Item = f32>| values.map(|v| f64::from(v).powi(2)).sum::<f64>();
            let differences = squares(&mut actual.iter().zip(expected).map(|(a, b)| a - b));
            (differences / squares(&mut expected.iter().copied())).sqrt()
        };
        devices()
            .iter()
            .flat_map(|device| self.run(device, values).into_iter().zip(&expected).map(error))
            .collect()
    }
}

#[test]
fn the_table_conforms() {
    devices().iter().for_each(assert_conforms);
}

#[test]
fn every_product_takes_integers_and_stays_accurate_at_any_magnitude() {
    for (layer, magnitude) in LAYERS.into_iter().zip([1.0, 1e9, 1e-9].into_iter().cycle()) {
        let errors = layer.errors(|seed, count| normals(seed, count).iter().map(|z| magnitude * z).collect());
        assert!(errors.iter().all(|error| (2e-5..1.5e-3).contains(error)), "{layer:?}: {errors:?}");
    }
}

#[test]
fn no_sum_overflows_where_the_factors_are_parallel_or_have_one_element() {
    for layer in LAYERS {
        let parallel = layer.errors(|_, count| vec![-1.0; count]);
        let sparse = layer.errors(|_, count| (0..count).map(|index| f32::from(index % 601 == 0)).collect());
        assert!(
            parallel.iter().chain(&sparse).all(|&error| error < 3e-3),
            "{layer:?}: {parallel:?} {sparse:?}"
        );
    }
}

#[test]
fn zeros_stay_zeros_and_what_is_not_finite_stays_so() {
    for device in devices() {
        for layer in [LAYERS[0], LAYERS[3]] {
            assert!(
                layer.run(&device, |_, count| vec![0.0; count]).concat().iter().all(|&value| value == 0.0)
            );
            for poison in [f32::NAN, f32::INFINITY] {
                let results =
                    layer.run(&device, |seed, count| [vec![poison], normals(seed, count - 1)].concat());
                assert!(results.iter().all(|values| !values[0].is_finite()), "{layer:?} {poison}");
            }
        }
    }
}

#[test]
fn a_score_does_not_depend_on_its_batch_by_a_single_bit() {
    let mut settings = Settings::preset("vp/cifar10_ddpmpp_continuous").unwrap();
    settings.data().image_size(16);
    settings
        .model()
        .nf(32)
        .ch_mult(vec![1, 4, 4])
        .num_res_blocks(1)
        .attn_resolutions(vec![8])
        .init_scale(1.0);
    let config = settings.finish().unwrap();
    let shape = config.image_shape().with_n(21);
    let batch = Images { shape, values: normals(0, shape.elements()) };
    for device in devices() {
        let network = Architecture::new(&config, None).unwrap();
        let weights = network.parameters.zeros(&device);
        for (seed, spec) in network.parameters.specs().iter().enumerate() {
            let values: Vec<f32> =
                normals(seed as u64, spec.param.shape.elements()).iter().map(|z| 0.2 * z).collect();
            weights.array(spec.param).upload(&values).unwrap();
        }
        let model = Model::new(&config, Arc::new(network), weights, &device).unwrap();
        let together = model.score(&batch, 0.4).unwrap();
        for images in [0..1, 9..12] {
            assert!(model.score(&batch.slice(images.clone()), 0.4).unwrap() == together.slice(images));
        }
    }
}
