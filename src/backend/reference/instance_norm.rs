//! InstanceNorm++ and its gradients.

use super::moments::{Moments, through_normalization};
use super::pointwise::{activation_slope, activation_value};
use super::store::Store;
use super::vector::{dot, mean};
use crate::runtime::op::{InstanceAffine, InstanceNorm, InstanceNormGrad};

/// The parameters as one table, in which a row holds γ, α and β.
fn read_table(store: &Store, affine: InstanceAffine) -> Vec<f64> {
    match affine {
        InstanceAffine::Vectors { gamma, alpha, beta } => {
            [store.read(gamma), store.read(alpha), store.read(beta)].concat()
        }
        InstanceAffine::Table(table) => store.read(table),
    }
}

/// One channel of one image.
struct Plane {
    /// The indices of its elements.
    elements: Vec<usize>,
    mean: f64,
    rstd: f64,
    normalized: Vec<f64>,
    /// Its mean, standardised across the channels.
    m: f64,
    /// Where its γ is in the table. Its α and β follow at intervals of the channel count.
    parameter: usize,
}

struct Image {
    planes: Vec<Plane>,
    /// The factor that standardised the planes' means.
    rstd_of_means: f64,
}

fn images(store: &Store, op: &InstanceNorm) -> Vec<Image> {
    let shape = op.x.shape;
    let eps = f64::from(op.eps);
    let x = store.read(op.x);
    let labels = store.read_or_zeros(op.labels, 1);
    let plane = |image: usize, channel: usize| {
        let elements: Vec<usize> =
            (0..shape.pixels()).map(|pixel| image * shape.per_image() + pixel * shape.c + channel).collect();
        let values: Vec<f64> = elements.iter().map(|&index| x[index]).collect();
        let moments = Moments::of(&values);
        let rstd = (moments.variance + eps).powf(-0.5);
        let row = (labels[image % labels.len()] as usize).min(op.affine.columns().rows - 1);
        Plane {
            elements,
            mean: moments.mean,
            rstd,
            normalized: moments.normalize(&values, rstd),
            m: f64::NAN,
            parameter: row * 3 * shape.c + channel,
        }
    };
    let image = |image: usize| {
        let mut planes: Vec<Plane> = (0..shape.c).map(|channel| plane(image, channel)).collect();
        let moments = Moments::of(&planes.iter().map(|plane| plane.mean).collect::<Vec<_>>());
        let unbiased_variance = moments.variance * shape.c as f64 / (shape.c - 1) as f64;
        let rstd_of_means = (unbiased_variance + eps).powf(-0.5);
        for plane in &mut planes {
            plane.m = (plane.mean - moments.mean) * rstd_of_means;
        }
        Image { planes, rstd_of_means }
    };
    (0..shape.n).map(image).collect()
}

pub fn forward(store: &Store, op: &InstanceNorm) {
    let channels = op.x.shape.c;
    let table = read_table(store, op.affine);
    let mut y = vec![0.0; op.y.elements()];
    let mut stats = Vec::new();
    for plane in images(store, op).iter().flat_map(|image| &image.planes) {
        let [gamma, alpha, beta] = [0, 1, 2].map(|part| table[plane.parameter + part * channels]);
        for (&index, normalized) in plane.elements.iter().zip(&plane.normalized) {
            y[index] = activation_value(op.activation, gamma * (normalized + alpha * plane.m) + beta);
        }
        stats.extend([plane.mean, plane.rstd]);
    }
    store.write(op.y, y);
    store.write(op.stats, stats);
}

pub fn backward(store: &Store, op: &InstanceNormGrad) {
    let shape = op.dx.shape;
    let table = read_table(store, op.forward.affine);
    let dy = store.read(op.dy);
    let mut dx = store.read_or_zeros(op.add, shape.elements());
    let mut dtable = vec![0.0; table.len()];
    for image in images(store, &op.forward) {
        let mut dm = vec![0.0; shape.c];
        for (plane, dm) in image.planes.iter().zip(&mut dm) {
            let [gamma, alpha, beta] = [0, 1, 2].map(|part| table[plane.parameter + part * shape.c]);
            let mut dnormalized = Vec::new();
            for (&index, normalized) in plane.elements.iter().zip(&plane.normalized) {
                let scaled = normalized + alpha * plane.m;
                let daffine = dy[index] * activation_slope(op.forward.activation, gamma * scaled + beta);
                dtable[plane.parameter] += daffine * scaled;
                dtable[plane.parameter + shape.c] += daffine * gamma * plane.m;
                dtable[plane.parameter + 2 * shape.c] += daffine;
                *dm += daffine * gamma * alpha;
                dnormalized.push(daffine * gamma);
            }
            let gradients = through_normalization(&plane.normalized, &dnormalized, plane.rstd, true);
            for (&index, gradient) in plane.elements.iter().zip(gradients) {
                dx[index] += gradient;
            }
        }
        // The gradient also reaches `x` through the means that `m` is made of.
        let m: Vec<f64> = image.planes.iter().map(|plane| plane.m).collect();
        let along_m = dot(&m, &dm) / (shape.c - 1) as f64;
        let mean_dm = mean(&dm);
        for (plane, dm) in image.planes.iter().zip(dm) {
            let dmean = image.rstd_of_means * (dm - mean_dm - plane.m * along_m);
            for &index in &plane.elements {
                dx[index] += dmean / shape.pixels() as f64;
            }
        }
    }
    store.write(op.dx, dx);
    match op.daffine {
        Some(InstanceAffine::Table(table)) => store.write_gradient(table, op.accumulate, dtable),
        Some(InstanceAffine::Vectors { gamma, alpha, beta }) => {
            for (tensor, values) in [gamma, alpha, beta].into_iter().zip(dtable.chunks(shape.c)) {
                store.write_gradient(tensor, op.accumulate, values.iter().copied());
            }
        }
        None => {}
    }
}
