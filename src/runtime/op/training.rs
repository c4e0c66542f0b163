//! Losses with their gradients, and the optimiser. All `f32`.

use anyhow::{Result, ensure};

use super::operand::Access::{Read, Update, Write};
use super::operand::{Operands, Operation, expect_shape};
use crate::runtime::tensor::{Shape, Tensor};

/// With `r = prediction_scale * prediction - target`: `losses[i] = loss_weight * Σ r²` over image `i`, and
/// `gradient = gradient_weight * r`.
#[derive(Clone, Debug)]
pub struct SquaredLoss {
    pub prediction: Tensor,
    pub target: Tensor,
    /// `[n, 1, 1, 3]`: each image's `prediction_scale`, `loss_weight` and `gradient_weight`.
    pub coefficients: Tensor,
    /// `[n, 1, 1, 1]`.
    pub losses: Tensor,
    pub gradient: Tensor,
}

impl Operation for SquaredLoss {
    fn operands(&self) -> Operands {
        Operands::default()
            .floats(Read, [self.prediction, self.target, self.coefficients])
            .floats(Write, [self.losses, self.gradient])
    }

    fn check(&self) -> Result<()> {
        let n = self.prediction.shape.n;
        expect_shape(Shape::rows(n, 3), [self.coefficients])?;
        expect_shape(Shape::rows(n, 1), [self.losses])?;
        expect_shape(self.prediction.shape, [self.target, self.gradient])
    }
}

/// The pseudo-Huber loss of each element: a [`SquaredLoss`] whose terms grow as `2 delta |r|` once `|r|` is well
/// above `delta`, so that an outlier's pull is bounded.
///
/// With `s = √(1 + (r / delta)²)`, the term `r²` becomes `2 delta² (s - 1)`, and `gradient = gradient_weight * r / s`.
/// Kernels take the term as `2 r² / (1 + s)`, in which nothing cancels.
#[derive(Clone, Debug)]
pub struct HuberLoss {
    pub squared: SquaredLoss,
    pub delta: f32,
}

impl HuberLoss {
    /// With a smaller `delta`, `(r / delta)²` could overflow while `r` is still of a size that training meets.
    pub const SMALLEST_DELTA: f32 = 1e-8;
}

impl Operation for HuberLoss {
    fn operands(&self) -> Operands {
        self.squared.operands()
    }

    fn check(&self) -> Result<()> {
        ensure!(
            self.delta >= Self::SMALLEST_DELTA,
            "a Huber loss's delta is below {:e}",
            Self::SMALLEST_DELTA
        );
        self.squared.check()
    }
}

/// The term of the variational bound that trains a learned variance (Nichol and Dhariwal, 2021), with its gradient
/// with respect to `v` alone: `losses[i] += loss_weight * Σ term` over image `i`, and
/// `gradient = gradient_weight * ∂term/∂v`.
///
/// With `f = (v + 1) / 2`, the model's log variance is `L = f * log_beta + (1 - f) * log_posterior`, and its mean is
/// off by `d = mean_scale * (prediction - target)`.
/// - Where `is_first_step` is 0, the term is the KL divergence from the posterior,
///   `(L - log_posterior - 1 + exp(log_posterior - L) + d² exp(-L)) / 2`.
/// - Otherwise it is `-ln max(p, 1e-12)`, where `p` is the model's mass on the 8-bit bin around `data`:
///   `Φ((1/255 - d) / σ) - Φ((-1/255 - d) / σ)` with `σ = exp(L / 2)`. The bin has no lower edge where
///   `data < -0.999`, and no upper edge where `data > 0.999`. Φ is the approximation that Ho et al. use,
///   `sigmoid(2 √(2/π) (u + 0.044715 u³))`.
#[derive(Clone, Debug)]
pub struct VarianceLoss {
    pub v: Tensor,
    pub prediction: Tensor,
    pub target: Tensor,
    /// The clean images, in `[-1, 1]`.
    pub data: Tensor,
    /// `[n, 1, 1, 8]`: each image's `log_posterior`, `log_beta`, `mean_scale`, `is_first_step`, `loss_weight` and
    /// `gradient_weight`, and two that are not used.
    pub coefficients: Tensor,
    /// `[n, 1, 1, 1]`.
    pub losses: Tensor,
    pub gradient: Tensor,
}

impl VarianceLoss {
    pub const HALF_BIN: f64 = 1.0 / 255.0;
    /// Data beyond this lies in the first or last bin.
    pub const EDGE: f64 = 0.999;
    pub const SMALLEST_MASS: f64 = 1e-12;
    /// `Φ(u) = sigmoid(CDF_SLOPE * (u + CDF_CUBIC * u³))`.
    pub const CDF_SLOPE: f64 = std::f64::consts::FRAC_2_SQRT_PI * std::f64::consts::SQRT_2;
    pub const CDF_CUBIC: f64 = 0.044715;
}

impl Operation for VarianceLoss {
    fn operands(&self) -> Operands {
        Operands::default()
            .floats(Read, [self.v, self.prediction, self.target, self.data, self.coefficients])
            .floats(Update, [self.losses])
            .floats(Write, [self.gradient])
    }

    fn check(&self) -> Result<()> {
        let shape = self.v.shape;
        expect_shape(Shape::rows(shape.n, 8), [self.coefficients])?;
        expect_shape(Shape::rows(shape.n, 1), [self.losses])?;
        expect_shape(shape, [self.prediction, self.target, self.data, self.gradient])
    }
}

/// With `p = softmax(logits)`: `losses[i] = -loss_weight * ln p[class]`, and
/// `gradient = gradient_weight * (p - onehot(class))`. A class out of range counts as the nearest in range.
#[derive(Clone, Debug)]
pub struct CrossEntropy {
    /// `[n, 1, 1, classes]`.
    pub logits: Tensor,
    /// `[n, 1, 1, 3]`: each image's `class`, which is a whole number, `loss_weight` and `gradient_weight`.
    pub coefficients: Tensor,
    /// `[n, 1, 1, 1]`.
    pub losses: Tensor,
    pub gradient: Tensor,
}

impl Operation for CrossEntropy {
    fn operands(&self) -> Operands {
        Operands::default()
            .floats(Read, [self.logits, self.coefficients])
            .floats(Write, [self.losses, self.gradient])
    }

    fn check(&self) -> Result<()> {
        let Shape { n, c: classes, .. } = self.logits.shape;
        expect_shape(Shape::rows(n, 3), [self.coefficients])?;
        expect_shape(Shape::rows(n, 1), [self.losses])?;
        expect_shape(Shape::rows(n, classes), [self.logits, self.gradient])
    }
}

/// Decides on the device what [`Adam`] does with this step's gradient, so the host need not wait to see it.
///
/// With `settings = [max_norm, unscale, row, 0]`, `loss = Σ losses` and `norm = unscale * √Σ squares`:
/// - `log[row] = [loss, norm]`, where `row` is a whole number, kept in range;
/// - `status[0] = unscale * min(1, max_norm / (norm + 1e-6))`, or 0 once halted;
/// - `status[1]`, the halt flag, becomes 1 when `loss` or `norm` is not finite, and otherwise stays as it was.
#[derive(Clone, Debug)]
pub struct ClipGradient {
    /// Partial sums of the squared gradient, of any shape, as is `losses`.
    pub squares: Tensor,
    pub losses: Tensor,
    pub settings: Tensor,
    /// `[1, 1, 1, 2]`.
    pub status: Tensor,
    /// `[rows, 1, 1, 2]`.
    pub log: Tensor,
}

impl Operation for ClipGradient {
    fn operands(&self) -> Operands {
        Operands::default()
            .floats(Read, [self.squares, self.losses, self.settings])
            .floats(Update, [self.status, self.log])
    }

    fn check(&self) -> Result<()> {
        expect_shape(Shape::vector(4), [self.settings])?;
        expect_shape(Shape::vector(2), [self.status])?;
        expect_shape(Shape::rows(self.log.shape.n, 2), [self.log])
    }
}

/// One step of Adam and of the moving average. It changes nothing when the halt flag `status[1]` is set.
///
/// With `settings = [step_size, second_correction, ema_weight, shrinkage]`:
/// ```text
/// g        = status[0] * gradient + weight_decay * weight
/// first   += first_rate * (g - first)
/// second  += second_rate * (g² - second)
/// weight  -= shrinkage * weight + step_size * first / (√second * second_correction + eps)
/// average += ema_weight * (weight - average)
/// ```
/// `shrinkage` is AdamW's decoupled decay (Loshchilov and Hutter, 2019): the learning rate times the decay.
#[derive(Clone, Debug)]
pub struct Adam {
    pub weight: Tensor,
    pub gradient: Tensor,
    pub first: Tensor,
    pub second: Tensor,
    pub average: Tensor,
    pub settings: Tensor,
    /// As [`ClipGradient`] leaves it.
    pub status: Tensor,
    /// `1 - β₁`.
    pub first_rate: f32,
    /// `1 - β₂`.
    pub second_rate: f32,
    pub eps: f32,
    pub weight_decay: f32,
}

impl Adam {
    /// The same step of the elements from `start` on, as many as `shape` holds.
    pub fn part(&self, start: usize, shape: Shape) -> Self {
        Self {
            weight: self.weight.slice(start, shape),
            gradient: self.gradient.slice(start, shape),
            first: self.first.slice(start, shape),
            second: self.second.slice(start, shape),
            average: self.average.slice(start, shape),
            ..*self
        }
    }
}

impl Operation for Adam {
    fn operands(&self) -> Operands {
        Operands::default()
            .floats(Read, [self.gradient, self.settings, self.status])
            .floats(Update, [self.weight, self.first, self.second, self.average])
    }

    fn check(&self) -> Result<()> {
        expect_shape(Shape::vector(4), [self.settings])?;
        expect_shape(Shape::vector(2), [self.status])?;
        expect_shape(self.weight.shape, [self.gradient, self.first, self.second, self.average])
    }
}
