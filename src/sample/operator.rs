//! Linear measurements of an image, for inverse problems.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use crate::advice::wrong_call;
use nalgebra::DMatrix;

use crate::runtime::Shape;
use crate::sde::or_nans;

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

    /// The same operator in factors, which can be inverted directly. Without them, each step solves by conjugate
    /// gradients.
    fn separable(&self) -> Option<&Separable> {
        None
    }

    /// Whether the value at `index` of a measurement was measured at all. The others are never read.
    fn measures(&self, _index: usize) -> bool {
        true
    }
}

/// An operator that maps rows, columns and colours each by a matrix of its own.
#[derive(Clone, Debug)]
pub struct Separable {
    /// One for each axis of an image, in HWC order.
    pub(super) factors: [DMatrix<f64>; 3],
    noise: f64,
}

/// Multiplies each axis of an HWC image by its factor.
pub(super) fn multiply(factors: &[DMatrix<f64>; 3], image: &[f64]) -> Result<Vec<f64>> {
    let length: usize = factors.iter().map(DMatrix::ncols).product();
    ensure!(image.len() == length && length > 0, "the operator takes {length} values, not {}", image.len());
    // Each product moves its axis from the front to the back, so three restore the order.
    Ok(factors.iter().fold(image.to_vec(), |values, factor| {
        let unfolded = DMatrix::from_row_slice(factor.ncols(), values.len() / factor.ncols(), &values);
        let is_identity = factor.is_square() && factor.is_identity(0.0);
        if is_identity { unfolded } else { factor * unfolded }.data.into()
    }))
}

impl Separable {
    /// The operator that leaves images of this height, width and channel count as they are.
    pub fn identity(size: [usize; 3]) -> Self {
        Self { factors: size.map(|side| DMatrix::identity(side, side)), noise: 0.0 }
    }

    /// As [`parse`](Self::parse), where the text may be empty and one part may be `mask:FILE`, whose file is returned.
    /// `has_mask` says that the caller has a mask of its own, beside which there can be no other.
    pub fn parse_with_mask(text: &str, size: [usize; 3], has_mask: bool) -> Result<(Self, Option<PathBuf>)> {
        let parts = text.split(',').filter(|_| !text.is_empty());
        let (masks, others): (Vec<&str>, Vec<&str>) = parts.partition(|part| part.starts_with("mask:"));
        ensure!(
            masks.len() + usize::from(has_mask) <= 1,
            wrong_call("there is more than one mask; join them in one file")
        );
        let operator = if others.is_empty() {
            Self::identity(size)
        } else {
            Self::parse(&others.join(","), size).map_err(wrong_call)?
        };
        Ok((operator, masks.first().map(|part| part["mask:".len()..].into())))
    }

    /// From `downsample:N`, `blur:SIGMA` and `noise:SIGMA`, or several joined by commas, for images of this
    /// height, width and channel count. Downsampling takes the mean of each block. An axis of one pixel, as
    /// a signal has, is left alone.
    pub fn parse(text: &str, size: [usize; 3]) -> Result<Self> {
        ensure!(!size.contains(&0), "an image of size {size:?} is empty");
        let mut operator = Self::identity(size);
        for part in text.split([',', '+']) {
            let hint = || {
                format!(
                    "`{part}` is not an operator; use downsample:N, blur:SIGMA or noise:SIGMA, with a number above 0"
                )
            };
            let (name, amount) = part.split_once(':').with_context(hint)?;
            let amount = amount.trim().parse().ok();
            let amount = amount.filter(|amount| (1e-9..1e9).contains(amount)).with_context(hint)?;
            let sides = &mut operator.factors[usize::from(size[0] == 1)..2];
            match name.trim().to_lowercase().as_str() {
                "noise" => operator.noise = operator.noise.hypot(amount),
                "blur" => {
                    sides.iter_mut().for_each(|factor| *factor = blur(factor.nrows(), amount) * &*factor)
                }
                "downsample" => {
                    for factor in sides {
                        *factor = block_means(factor.nrows(), amount)? * &*factor;
                    }
                }
                _ => bail!(hint()),
            }
        }
        Ok(operator)
    }

    /// The mean of the colours.
    pub(super) fn grey(Shape { h, w, c, .. }: Shape) -> Self {
        let mut operator = Self::identity([h, w, c]);
        operator.factors[2] = DMatrix::from_element(1, c, 1.0 / c as f64);
        operator
    }

    /// The height, width and channels of an image.
    pub fn image_size(&self) -> [usize; 3] {
        self.factors.each_ref().map(DMatrix::ncols)
    }

    /// The height, width and channels of a measurement.
    pub fn measured_size(&self) -> [usize; 3] {
        self.factors.each_ref().map(DMatrix::nrows)
    }

    /// `A x`, or an error if `image` has the wrong length.
    pub fn try_apply(&self, image: &[f64]) -> Result<Vec<f64>> {
        multiply(&self.factors, image)
    }

    /// `Aᵀ y`, or an error if `measurement` has the wrong length.
    pub fn try_adjoint(&self, measurement: &[f64]) -> Result<Vec<f64>> {
        multiply(&self.factors.each_ref().map(DMatrix::transpose), measurement)
    }
}

/// A Gaussian blur, whose weights sum to 1 at the edges too.
fn blur(side: usize, sigma: f64) -> DMatrix<f64> {
    let weight = |row: usize, column: usize| (-0.5 * (row.abs_diff(column) as f64 / sigma).powi(2)).exp();
    let mut matrix = DMatrix::from_fn(side, side, weight);
    matrix.row_iter_mut().for_each(|mut row| row /= row.sum());
    matrix
}

fn block_means(side: usize, factor: f64) -> Result<DMatrix<f64>> {
    let block = factor as usize;
    ensure!(
        factor.fract() == 0.0 && side.is_multiple_of(block),
        "cannot downsample {side} pixels by {factor}, which does not divide them"
    );
    Ok(DMatrix::from_fn(side / block, side, |row, column| f64::from(column / block == row) / factor))
}

/// An input of the wrong length gives a warning and NaNs. [`Separable::try_apply`] gives an error.
impl LinearOperator for Separable {
    fn apply(&self, image: &[f64]) -> Vec<f64> {
        or_nans(self.try_apply(image), self.measured_size().iter().product())
    }

    fn adjoint(&self, measurement: &[f64]) -> Vec<f64> {
        or_nans(self.try_adjoint(measurement), self.image_size().iter().product())
    }

    fn noise(&self) -> f64 {
        self.noise
    }

    fn separable(&self) -> Option<&Separable> {
        Some(self)
    }
}

/// An operator of whose measurement a part is missing. Over [`Separable::identity`], it is inpainting.
#[derive(Clone, Debug)]
pub struct Masked {
    operator: Arc<Separable>,
    is_measured: Vec<bool>,
}

impl Masked {
    /// `mask` has a value for each of the measurement's. Those that are white, 0.5 or more, are missing.
    pub fn new(operator: impl Into<Arc<Separable>>, mask: &[f32]) -> Result<Self> {
        let operator = operator.into();
        let length: usize = operator.measured_size().iter().product();
        ensure!(mask.len() == length, "the mask has {} values, and a measurement {length}", mask.len());
        Ok(Self { operator, is_measured: mask.iter().map(|&white| white < 0.5).collect() })
    }

    fn mask(&self, mut values: Vec<f64>) -> Vec<f64> {
        values
            .iter_mut()
            .zip(&self.is_measured)
            .filter(|(_, kept)| !**kept)
            .for_each(|(value, _)| *value = 0.0);
        values
    }
}

impl LinearOperator for Masked {
    fn apply(&self, image: &[f64]) -> Vec<f64> {
        self.mask(self.operator.apply(image))
    }

    fn adjoint(&self, measurement: &[f64]) -> Vec<f64> {
        self.operator.adjoint(&self.mask(measurement.to_vec()))
    }

    fn noise(&self) -> f64 {
        self.operator.noise
    }

    fn measures(&self, index: usize) -> bool {
        self.is_measured.get(index) == Some(&true)
    }
}
