//! An SDE of one's own on two-dimensional data: `cargo run --release --example custom_sde -- OUT.png`.
//!
//! The picture shows the data, the data diffused, and what the reverse SDE and the probability flow make of that.

use std::f64::consts::TAU;

use score_engine::{Device, DeviceOptions, DeviceSelector, GeneralModel, GeneralSde, Images};

const POINTS: usize = 3000;
const SIDE: usize = 160;

/// A pull towards the origin with a swirl, and noise that is strongest near the origin. It has no closed form.
struct Swirl;

impl GeneralSde for Swirl {
    fn drift(&self, x: &[f64], _t: f64) -> Vec<f64> {
        vec![-1.5 * x[0] - x[1], x[0] - 1.5 * x[1]]
    }

    fn diffusion(&self, x: &[f64], t: f64) -> Vec<f64> {
        let strength = (0.3 + 1.5 * t) * (1.0 + 0.5 / (1.0 + x[0] * x[0] + x[1] * x[1]));
        vec![strength, 0.0, 0.0, strength]
    }
}

/// Six discs on a circle.
fn data() -> Vec<f64> {
    let point = |index: usize| {
        let centre = TAU * (index % 6) as f64 / 6.0;
        let turn = index as f64 * 2.4;
        let radius = 0.3 * (index as f64 / POINTS as f64).sqrt();
        [1.6 * centre.cos() + radius * turn.cos(), 1.6 * centre.sin() + radius * turn.sin()]
    };
    (0..POINTS).flat_map(point).collect()
}

fn scatter(points: &[f64]) -> Vec<f32> {
    let mut pixels = vec![1.0; SIDE * SIDE];
    for point in points.chunks(2).filter(|point| point.iter().all(|coordinate| coordinate.abs() < 3.0)) {
        let [column, row] =
            [point[0], -point[1]].map(|coordinate| ((coordinate + 3.0) / 6.0 * SIDE as f64) as usize);
        pixels[row * SIDE + column] *= 0.4;
    }
    pixels
}

fn main() -> anyhow::Result<()> {
    let out = std::env::args().nth(1).unwrap_or("swirl.png".into());
    let device = Device::open(DeviceSelector::Auto, &DeviceOptions::default())?;
    let data = data();
    let model = GeneralModel::train(Swirl, &data, 2, 3000, 0, &device)?;
    let prior = model.diffuse(&data, 1);
    let by_sde = model.reverse(&prior, 200, Some(2))?;
    let by_flow = model.reverse(&prior, 200, None)?;
    Images::new(
        [4, SIDE, SIDE, 1],
        [data, prior, by_sde, by_flow].iter().flat_map(|points| scatter(points)).collect(),
    )?
    .save(&out)?;
    println!("wrote {out}");
    Ok(())
}
