//! Holds each weight gradient of a 16-bit device to the error that its storage alone would cause.
//!
//! No one relative bound suits all tensors: a gradient that is a small difference of large terms loses more. So the
//! bound is derived for each tensor, and not from the device. The CPU imitates the rounding [`DRAWS`] times, each with
//! other rounding errors, and the root mean square `s` of their distances from the `f32` gradient estimates the noise.
//! A sound device is one more draw. In the worst case all of a tensor's noise lies along one direction, where it is a
//! sum of many roundings and so normal, and the device's distance over `s` then follows Student's t.

use super::networks::{case_files, differentiate, prepare};
use super::*;
use crate::backend::cpu::{self, Rounding};

const DRAWS: usize = 16;
/// With 16 degrees of freedom, |t| exceeds this with probability 5.6e-7. Over the cases' 2,048 gradients, a sound
/// device then fails about once in a thousand.
const STUDENT_T: f64 = 8.0;

struct Gradient {
    name: String,
    values: Vec<f32>,
}

fn weight_gradients(case: &Value, device: &Device) -> Vec<Gradient> {
    let (model, input) = prepare(case, device);
    let parameters = &model.network.parameters;
    let gradients = parameters.zeros(device);
    differentiate(&model, &input, Some(&gradients));
    let trainable = parameters.specs().iter().filter(|spec| spec.is_trainable());
    trainable
        .map(|spec| Gradient {
            name: spec.name.clone(),
            values: gradients.array(spec.param).download().unwrap(),
        })
        .collect()
}

fn squared_distance(a: &Gradient, b: &Gradient) -> f64 {
    a.values.iter().zip(&b.values).map(|(a, b)| f64::from(a - b).powi(2)).sum()
}

#[test]
#[ignore = "needs a 16-bit device; the CUDA tests run it on the simulator"]
fn weight_gradients_are_within_the_noise_of_their_storage() {
    let device = device();
    let dtype = device.info().precision.activation_dtype();
    assert_eq!(dtype.bytes(), 2);
    // `tiny_networks_match` holds this device to the authors' values.
    let wide = cpu::open(&DeviceOptions { threads: Some(1), ..DeviceOptions::default() }).unwrap();
    let mut ratios = Vec::new();
    for path in case_files(&folder(), "tiny_") {
        let case = read_json(&path);
        let exact = weight_gradients(&case, &wide);
        let mut variances = vec![0.0; exact.len()];
        for draw in 0..DRAWS {
            let dither = (draw as f32 / DRAWS as f32).exp2();
            let imitated = weight_gradients(&case, &cpu::open_rounding(Rounding { dtype, dither }).unwrap());
            for ((variance, imitated), exact) in variances.iter_mut().zip(&imitated).zip(&exact) {
                *variance += squared_distance(imitated, exact) / DRAWS as f64;
            }
        }
        // The gradient of attention's key bias is zero, so its noise comes from the rounding inside a fused attention,
        // which the CPU does not imitate. A bias is the weight of a constant input, so its weight's noise bounds it.
        for index in (1..exact.len()).filter(|&index| exact[index].name.ends_with("NIN_1.b")) {
            variances[index] += variances[index - 1];
        }
        for ((actual, exact), variance) in weight_gradients(&case, &device).iter().zip(&exact).zip(variances)
        {
            let squared = squared_distance(actual, exact);
            let ratio = if squared == 0.0 { 0.0 } else { (squared / variance).sqrt() };
            ratios.push((ratio, format!("{} of {}", exact.name, path.display())));
        }
    }
    ratios.sort_by(|a, b| a.0.total_cmp(&b.0));
    let worst = &ratios[ratios.len() - 5..];
    println!(
        "{} gradients: median {:.2} times the noise, worst {worst:.2?}",
        ratios.len(),
        ratios[ratios.len() / 2].0
    );
    assert!(ratios.len() == 2048 && ratios.iter().all(|(ratio, _)| *ratio <= STUDENT_T), "{worst:.2?}");
}
