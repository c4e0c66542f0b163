//! Linear measurements of an image, for inverse problems.

use anyhow::{Context, Result, bail, ensure};
use nalgebra::DMatrix;

use crate::io::Images;
use crate::runtime::Shape;
use crate::runtime::philox::{Key, purpose};

/// `y = A x + noise`, for one image `x` in HWC order with black at 0 and white at 1.
pub trait LinearOperator {
    /// `A x`.
    fn apply(&self, image: &[f64]) -> Vec<f64>;

    /// `Aᵀ y`.
    fn adjoint(&self, measurement: &[f64]) -> Vec<f64>;

    /// The deviation of the measurement's normal noise.
    fn noise(&self) -> f64 {
        0.0
    }

    /// The same operator in factors, which keeps the work on the device. Without them, each step reads the
    /// images back and solves by conjugate gradients.
    fn separable(&self) -> Option<&Separable> {
        None
    }
}

/// An operator that maps rows, columns and colours each by a matrix of its own.
#[derive(Clone, Debug)]
pub struct Separable {
    pub(super) factors: [DMatrix<f64>; 3],
    noise: f64,
}

/// Multiplies each axis of an HWC image by its factor.
pub(super) fn multiply(factors: &[DMatrix<f64>; 3], image: &[f64]) -> Vec<f64> {
    // Each product moves its axis from the front to the back, so three restore the order.
    factors.iter().fold(image.to_vec(), |values, factor| {
        let rest = values.len() / factor.ncols();
        (factor * DMatrix::from_row_slice(factor.ncols(), rest, &values)).data.into()
    })
}

impl Separable {
    /// From `downsample:N`, `blur:SIGMA` and `noise:SIGMA`, or several joined by commas, for images of this
    /// height, width and channel count. Downsampling takes the mean of each block.
    pub fn parse(text: &str, size: [usize; 3]) -> Result<Self> {
        let mut operator = Self { factors: size.map(|side| DMatrix::identity(side, side)), noise: 0.0 };
        for part in text.split([',', '+']) {
            let hint = || {
                format!(
                    "`{part}` is not an operator; use downsample:N, blur:SIGMA or noise:SIGMA, with a number above 0"
                )
            };
            let (name, amount) = part.split_once(':').with_context(hint)?;
            let amount = amount
                .trim()
                .parse()
                .ok()
                .filter(|amount| (1e-9..1e9).contains(amount))
                .with_context(hint)?;
            let (name, sides) = (name.trim().to_lowercase(), &mut operator.factors[..2]);
            match name.as_str() {
                "noise" => operator.noise = operator.noise.hypot(amount),
                "blur" => {
                    sides.iter_mut().for_each(|factor| *factor = blur(factor.nrows(), amount) * &*factor)
                }
                "downsample" => {
                    for factor in sides {
                        let (side, block) = (factor.nrows(), amount as usize);
                        ensure!(
                            amount.fract() == 0.0 && side.is_multiple_of(block),
                            "cannot downsample {side} pixels by {amount}, which does not divide them"
                        );
                        *factor = DMatrix::from_fn(side / block, side, |row, column| {
                            f64::from(column / block == row) / amount
                        }) * &*factor;
                    }
                }
                _ => bail!(hint()),
            }
        }
        Ok(operator)
    }

    /// The mean of the colours: the first channel of the paper's orthogonal basis, up to scale.
    pub(super) fn grey(Shape { h, w, c, .. }: Shape) -> Self {
        Self {
            factors: [
                DMatrix::identity(h, h),
                DMatrix::identity(w, w),
                DMatrix::from_element(1, c, 1.0 / c as f64),
            ],
            noise: 0.0,
        }
    }

    /// The height, width and channels of a measurement.
    pub fn measured_size(&self) -> [usize; 3] {
        self.factors.each_ref().map(DMatrix::nrows)
    }
}

fn blur(side: usize, sigma: f64) -> DMatrix<f64> {
    let mut matrix = DMatrix::from_fn(side, side, |row, column| {
        (-0.5 * (row.abs_diff(column) as f64 / sigma).powi(2)).exp()
    });
    matrix.row_iter_mut().for_each(|mut row| row /= row.sum());
    matrix
}

impl LinearOperator for Separable {
    fn apply(&self, image: &[f64]) -> Vec<f64> {
        multiply(&self.factors, image)
    }

    fn adjoint(&self, measurement: &[f64]) -> Vec<f64> {
        multiply(&self.factors.each_ref().map(DMatrix::transpose), measurement)
    }

    fn noise(&self) -> f64 {
        self.noise
    }

    fn separable(&self) -> Option<&Separable> {
        Some(self)
    }
}

pub(super) fn widen(values: &[f32]) -> Vec<f64> {
    values.iter().map(|&value| value.into()).collect()
}

/// What `operator` would measure of clean `images`, noise included.
pub fn degrade(operator: &Separable, images: &Images, key: Key) -> Images {
    let measure = |(image, pixels): (usize, &[f32])| {
        let noisy = move |(index, value): (usize, f64)| {
            value + operator.noise * key.normals(purpose::MEASUREMENT, image, index / 4)[index % 4]
        };
        operator.apply(&widen(pixels)).into_iter().enumerate().map(noisy)
    };
    let ([h, w, c], values) = (
        operator.measured_size(),
        images.values.chunks(images.shape.per_image()).enumerate().flat_map(measure),
    );
    Images { shape: Shape::new(images.shape.n, h, w, c), values: values.map(|value| value as f32).collect() }
}
