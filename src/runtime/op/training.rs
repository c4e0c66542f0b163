//! Losses with their gradients, and the optimiser. All `f32`.

use anyhow::Result;

use super::Access::{Read, Update, Write};
use super::{Operands, Operation, Shape, Tensor, expect_shape};

/// With `r = k[0] * prediction - target`: `losses[i] = k[1] * Σ r²` over image `i`, and `gradient = k[2] * r`.
#[derive(Clone, Debug)]
pub struct SquaredLoss {
    pub prediction: Tensor,
    pub target: Tensor,
    /// `k`, `[n, 1, 1, 3]`.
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

/// With `p = softmax(logits)` and the class `k[0]`, a whole number: `losses[i] = -k[1] * ln p[class]`, and
/// `gradient = k[2] * (p - onehot(class))`. A class out of range counts as the nearest in range.
#[derive(Clone, Debug)]
pub struct CrossEntropy {
    /// `[n, 1, 1, classes]`.
    pub logits: Tensor,
    /// `k`, `[n, 1, 1, 3]`.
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
/// With `settings = [step_size, second_correction, ema_weight, 0]`:
/// ```text
/// g        = status[0] * gradient + weight_decay * weight
/// first   += first_rate * (g - first)
/// second  += second_rate * (g² - second)
/// weight  -= step_size * first / (√second * second_correction + eps)
/// average += ema_weight * (weight - average)
/// ```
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
