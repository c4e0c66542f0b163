//! The standard normal distribution.

use std::f64::consts::PI;

pub fn log_density(z: f64) -> f64 {
    -0.5 * (z * z + (2.0 * PI).ln())
}

/// The `z` below which `share` of the distribution lies, to a relative error of 1.2e-9 (Acklam, 2003).
pub fn quantile(share: f64) -> f64 {
    const CENTRE: [[f64; 6]; 2] = [
        [
            -39.69683028665376,
            220.9460984245205,
            -275.9285104469687,
            138.357751867269,
            -30.66479806614716,
            2.506628277459239,
        ],
        [
            -54.47609879822406,
            161.5858368580409,
            -155.6989798598866,
            66.80131188771972,
            -13.28068155288572,
            1.0,
        ],
    ];
    const TAIL: [[f64; 6]; 2] = [
        [
            -0.007784894002430293,
            -0.3223964580411365,
            -2.400758277161838,
            -2.549732539343734,
            4.374664141464968,
            2.938163982698783,
        ],
        [0.0, 0.007784695709041462, 0.3224671290700398, 2.445134137142996, 3.754408661907416, 1.0],
    ];
    const TAIL_SHARE: f64 = 0.02425;
    let ratio = |coefficients: [[f64; 6]; 2], x: f64| {
        let [numerator, denominator] =
            coefficients.map(|terms| terms.iter().fold(0.0, |sum, term| sum * x + term));
        numerator / denominator
    };
    let nearer_tail = share.min(1.0 - share).max(1e-12);
    let offset = share - 0.5;
    if nearer_tail < TAIL_SHARE {
        ratio(TAIL, (-2.0 * nearer_tail.ln()).sqrt()).copysign(offset)
    } else {
        offset * ratio(CENTRE, offset * offset)
    }
}

#[test]
fn quantiles_are_those_of_the_tables() {
    for (share, z) in
        [(0.5, 0.0), (0.841344746068543, 1.0), (0.975, 1.959963984540054), (1e-6, -4.753424308822899)]
    {
        assert!((quantile(share) - z).abs() < 1e-8 && (quantile(1.0 - share) + z).abs() < 1e-8, "{share}");
    }
}
