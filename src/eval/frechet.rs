//! The Fréchet distance between two Gaussians fitted to features (Heusel et al., 2017).

use anyhow::{Result, ensure};
use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use super::rows::Rows;

/// Images whose products are summed at a time.
const BLOCK: usize = 2048;
/// Columns of the covariance that one thread takes.
const STRIP: usize = 256;

#[derive(Clone, Debug, PartialEq)]
pub struct Statistics {
    pub mean: DVector<f64>,
    pub covariance: DMatrix<f64>,
}

impl Statistics {
    /// The mean, and the unbiased covariance.
    pub fn of(features: &Rows) -> Result<Self> {
        let count = features.count();
        let width = features.width;
        ensure!(count >= 2, "a covariance needs at least 2 images, and there is {count}");
        let blocks =
            || (0..count).step_by(BLOCK).map(|start| features.columns(start..count.min(start + BLOCK)));
        let mean = blocks().fold(DVector::zeros(width), |sum, block| sum + block.column_sum()) / count as f64;
        let mut covariance = DMatrix::zeros(width, width);
        for mut block in blocks() {
            block.column_iter_mut().for_each(|mut image| image -= &mean);
            let transposed = block.transpose();
            covariance.as_mut_slice().par_chunks_mut(STRIP * width).enumerate().for_each(|(index, strip)| {
                let columns = strip.len() / width;
                let mut strip = nalgebra::DMatrixViewMut::from_slice(strip, width, columns);
                strip.gemm(
                    1.0 / (count - 1) as f64,
                    &block,
                    &transposed.columns(index * STRIP, columns),
                    1.0,
                );
            });
        }
        Ok(Self { mean, covariance })
    }

    /// `|μ₁ − μ₂|² + tr(Σ₁ + Σ₂ − 2 √(Σ₁ Σ₂))`.
    ///
    /// With `Σ = L Lᵀ`, the root's trace is the sum of the singular values of `L₁ᵀ L₂`. That stays real and
    /// accurate when there are fewer images than features, where a general matrix root does not.
    pub fn distance(&self, other: &Self) -> f64 {
        let (first, second) = rayon::join(|| factor(&self.covariance), || factor(&other.covariance));
        let (narrow, wide) = if first.ncols() <= second.ncols() { (first, second) } else { (second, first) };
        let mut root_trace = 0.0;
        if narrow.ncols() > 0 {
            let product = narrow.transpose() * wide;
            let squares = (&product * product.transpose()).symmetric_eigenvalues();
            root_trace = squares.iter().map(|square| square.max(0.0).sqrt()).sum();
        }
        let traces = self.covariance.trace() + other.covariance.trace();
        ((&self.mean - &other.mean).norm_squared() + traces - 2.0 * root_trace).max(0.0)
    }
}

/// Cholesky's factor with pivoting, which has as many columns as `covariance` has rank.
fn factor(covariance: &DMatrix<f64>) -> DMatrix<f64> {
    let width = covariance.nrows();
    let mut left = covariance.diagonal();
    let mut factor = DMatrix::zeros(width, width);
    let floor = 1e-14 * left.max();
    for rank in 0..width {
        // A variance that has gone negative shows how large the rounding in the input is.
        let (pivot, variance) = left.argmax();
        if variance <= floor.max(-left.min()).max(0.0) {
            return factor.columns(0, rank).into_owned();
        }
        let done = factor.columns(0, rank);
        let mut column = covariance.column(pivot).into_owned();
        column.gemv(-1.0, &done, &done.row(pivot).transpose(), 1.0);
        column /= variance.sqrt();
        left -= column.component_mul(&column);
        left[pivot] = 0.0;
        factor.set_column(rank, &column);
    }
    factor
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gaussian(mean: [f64; 2], covariance: [f64; 4]) -> Statistics {
        Statistics {
            mean: DVector::from_row_slice(&mean),
            covariance: DMatrix::from_row_slice(2, 2, &covariance),
        }
    }

    /// In two dimensions, `tr √M = √(tr M + 2 √det M)`.
    #[test]
    fn the_distance_has_its_closed_form_at_any_rank() {
        let full = gaussian([1.0, 0.0], [2.0, 1.0, 1.0, 3.0]);
        for covariance in [[4.0, -1.0, -1.0, 1.0], [1.0, 2.0, 2.0, 4.0], [0.0; 4]] {
            let other = gaussian([0.0, 2.0], covariance);
            let product = &full.covariance * &other.covariance;
            let root = (product.trace() + 2.0 * product.determinant().max(0.0).sqrt()).sqrt();
            let expected = 5.0 + 5.0 + other.covariance.trace() - 2.0 * root;
            assert!(
                (full.distance(&other) - expected).abs() < 1e-12
                    && (other.distance(&full) - expected).abs() < 1e-12
            );
        }
    }

    #[test]
    fn the_covariance_is_unbiased_across_blocks_and_strips() {
        let count = BLOCK + 3;
        let width = STRIP + 2;
        let value = |image: usize, feature: usize| ((image * (feature + 3)) % 17) as f64;
        let values = (0..count * width).map(|index| value(index / width, index % width) as f32).collect();
        let Statistics { mean, covariance } = Statistics::of(&Rows { width, values }).unwrap();
        let average = |feature| (0..count).map(|image| value(image, feature)).sum::<f64>() / count as f64;
        let a = 1;
        let b = STRIP + 1;
        let means = [average(1), average(STRIP + 1)];
        let sum: f64 =
            (0..count).map(|image| (value(image, a) - means[0]) * (value(image, b) - means[1])).sum();
        assert!(
            (mean[b] - means[1]).abs() < 1e-12
                && (covariance[(a, b)] - sum / (count - 1) as f64).abs() < 1e-10
        );
    }

    /// Moving a set changes only the means' term, however few its images and however coarse the file.
    #[test]
    fn fewer_images_than_features_stay_accurate() {
        let values: Vec<f32> = (0..5 * 60).map(|index| ((index * index) % 23) as f32 / 8.0).collect();
        let moved = values.iter().map(|value| value + 0.5).collect();
        let [first, mut second] =
            [values, moved].map(|values| Statistics::of(&Rows { width: 60, values }).unwrap());
        assert!((first.distance(&second) - 15.0).abs() < 1e-9);
        second.covariance.apply(|value| *value = (*value as f32).into());
        assert!((first.distance(&second) - 15.0).abs() < 1e-4 && second.distance(&second) < 1e-4);
    }
}
