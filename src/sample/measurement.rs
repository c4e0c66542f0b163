//! One image's measurement, and the linear algebra of conditioning on it. All of it is on the host, with black
//! at 0 and white at 1.

use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Result, ensure};
use nalgebra::{DMatrix, DVector};

use super::operator::{LinearOperator, Separable, multiply};

/// A measurement is trusted no further than its rounding to 8 bits.
const LEAST_NOISE: f64 = 1e-3;
const CONJUGATE_GRADIENT_STEPS: usize = 200;

pub type Vector = DVector<f64>;

/// The eigenvectors and eigenvalues of a separable operator's `A Aᵀ`.
struct Spectrum {
    into_basis: [DMatrix<f64>; 3],
    out_of_basis: [DMatrix<f64>; 3],
    eigenvalues: Vec<f64>,
}

impl Spectrum {
    fn of(operator: &Separable) -> Self {
        let axes = operator.factors.each_ref().map(|factor| (factor * factor.transpose()).symmetric_eigen());
        let eigenvalues = axes.iter().fold(vec![1.0], |products, axis| {
            products
                .iter()
                .flat_map(|product| axis.eigenvalues.iter().map(move |value| product * value))
                .collect()
        });
        let out_of_basis = axes.map(|axis| axis.eigenvectors);
        Self { into_basis: out_of_basis.each_ref().map(DMatrix::transpose), out_of_basis, eigenvalues }
    }
}

/// `y = A x + noise`.
pub struct Measurement {
    operator: Arc<dyn LinearOperator>,
    spectrum: Option<Rc<Spectrum>>,
    pub y: Vector,
}

impl Measurement {
    /// One for each of `values`, with one operator for all or one for each. An image has `size` as its height,
    /// width and channels.
    pub fn all<'a>(
        values: impl Iterator<Item = &'a [f32]>,
        operators: &[Arc<dyn LinearOperator>],
        size: [usize; 3],
    ) -> Result<Vec<Self>> {
        let spectra: Vec<_> =
            operators.iter().map(|operator| operator.separable().map(Spectrum::of).map(Rc::new)).collect();
        let length = size.iter().product();
        let measurement =
            |(values, (operator, spectrum)): (&[f32], (&Arc<dyn LinearOperator>, &Option<_>))| {
                let measured = values.len();
                let fits = |operator: &Separable| {
                    operator.image_size() == size
                        && operator.measured_size().iter().product::<usize>() == measured
                };
                ensure!(
                    operator.separable().is_none_or(fits) && {
                        let applied = operator.apply(&vec![0.0; length]);
                        applied.len() == measured
                            && applied.iter().all(|value| value.is_finite())
                            && operator.adjoint(&applied).len() == length
                    },
                    "the operator does not map the model's {length} values to a measurement's {measured}"
                );
                let y = Vector::from_fn(measured, |index, _| {
                    if operator.measures(index) { values[index].into() } else { 0.0 }
                });
                ensure!(y.iter().all(|value| value.is_finite()), "the input has values that are not finite");
                Ok(Self { operator: operator.clone(), spectrum: spectrum.clone(), y })
            };
        values.zip(operators.iter().zip(&spectra).cycle()).map(measurement).collect()
    }

    pub fn apply(&self, image: &Vector) -> Vector {
        self.operator.apply(image.as_slice()).into()
    }

    pub fn adjoint(&self, values: &Vector) -> Vector {
        self.operator.adjoint(values.as_slice()).into()
    }

    pub fn noise_variance(&self) -> f64 {
        self.operator.noise().max(LEAST_NOISE).powi(2)
    }

    /// Solves `(variance A Aᵀ + noise_variance) w = residual`. The matrix is the measurement's covariance, if the
    /// image's elements are independent and of this `variance`.
    pub fn solve(&self, variance: f64, residual: &Vector) -> Result<Vector> {
        let noise = self.noise_variance();
        let Some(spectrum) = &self.spectrum else {
            return Ok(conjugate_gradients(
                |w| self.apply(&self.adjoint(w)) * variance + w * noise,
                residual,
            ));
        };
        let mut coefficients = multiply(&spectrum.into_basis, residual.as_slice())?;
        for (coefficient, eigenvalue) in coefficients.iter_mut().zip(&spectrum.eigenvalues) {
            *coefficient /= variance * eigenvalue.max(0.0) + noise;
        }
        Ok(multiply(&spectrum.out_of_basis, &coefficients)?.into())
    }
}

/// Solves `matrix(w) = target`, for a matrix that is symmetric and positive definite.
fn conjugate_gradients(matrix: impl Fn(&Vector) -> Vector, target: &Vector) -> Vector {
    let goal = 1e-10 * target.norm_squared();
    let mut solution = Vector::zeros(target.len());
    let mut residual = target.clone();
    let mut direction = target.clone();
    for _ in 0..CONJUGATE_GRADIENT_STEPS {
        let squares = residual.norm_squared();
        if squares <= goal {
            break;
        }
        let image = matrix(&direction);
        let length = squares / direction.dot(&image);
        solution += &direction * length;
        residual -= image * length;
        direction = &residual + direction * (residual.norm_squared() / squares);
    }
    solution
}
