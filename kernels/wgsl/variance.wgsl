// The loss of a learned variance, as `VarianceLoss` in src/runtime/op/training.rs defines it.
//
// A workgroup takes one flat image, with neighbouring threads on neighbouring elements. It is bound by the
// exponentials. src/backend/cpu/variance.rs says how a bin's mass is kept from cancelling. A term is a pair: a value,
// and its derivative with respect to the model's log variance.

#kernel variance_loss
#buffers v: f32, prediction: f32, wanted: f32, data: f32, coefficients: f32, losses: f32, gradient: f32
#scalars size: u32
#use block

const HALF_BIN = 1.0 / 255.0;
const EDGE = 0.999;
const LARGEST_TERM = -log(1e-12);
const CDF_SLOPE = 1.5957691216057308;
const CDF_CUBIC = 0.044715;

// 1 - exp(-x). Near 0 a series stands in, where that would cancel.
fn rise(x: f32) -> f32 {
    return select(1.0 - exp(-x), x * (1.0 - x * (0.5 - x * (1.0 / 6.0 - x / 24.0))), abs(x) < 0.05);
}

// -ln Φ(u), where `u` is proportional to the inverse of the model's deviation.
fn edge_term(u: f32) -> vec2f {
    let cubic = CDF_CUBIC * u * u * u;
    let z = CDF_SLOPE * (u + cubic);
    let small = exp(-abs(z));
    let complement = select(1.0, small, z > 0.0) / (1.0 + small);
    return vec2f(max(-z, 0.0) + log(1.0 + small), complement * CDF_SLOPE * (u + 3.0 * cubic) / 2.0);
}

fn decoder_term(clean: f32, d: f32, log_variance: f32) -> vec2f {
    let inverse_deviation = exp(-log_variance / 2.0);
    let upper = (HALF_BIN - d) * inverse_deviation;
    let lower = (-HALF_BIN - d) * inverse_deviation;
    var term = vec2f();
    if clean <= EDGE { term += edge_term(upper); }
    if clean >= -EDGE { term += edge_term(-lower); }
    if abs(clean) <= EDGE {
        let straight = CDF_SLOPE * 2.0 * HALF_BIN * inverse_deviation;
        let cubic = straight * CDF_CUBIC * (upper * upper + upper * lower + lower * lower);
        let gap = straight + cubic;
        term += vec2f(-log(rise(gap)), (straight + 3.0 * cubic) / 2.0 * exp(-gap) / rise(gap));
    }
    return select(term, vec2f(LARGEST_TERM, 0.0), term.x > LARGEST_TERM);
}

fn divergence_term(d: f32, log_variance: f32, log_ratio: f32) -> vec2f {
    let excess = d * d * exp(-log_variance) - rise(log_ratio);
    return vec2f(log_ratio + excess, -excess) / 2.0;
}

fn run(image: u32) {
    let log_posterior = coefficients_get(8u * image);
    let half_range = (coefficients_get(8u * image + 1u) - log_posterior) / 2.0;
    let mean_scale = coefficients_get(8u * image + 2u);
    let is_first_step = coefficients_get(8u * image + 3u) != 0.0;
    let loss_weight = coefficients_get(8u * image + 4u);
    let gradient_weight = coefficients_get(8u * image + 5u);
    var sum = 0.0;
    for (var i = thread; i < args.size; i += THREADS) {
        let at = image * args.size + i;
        let log_ratio = (v_get(at) + 1.0) * half_range;
        let d = mean_scale * (prediction_get(at) - wanted_get(at));
        var term = divergence_term(d, log_posterior + log_ratio, log_ratio);
        if is_first_step { term = decoder_term(data_get(at), d, log_posterior + log_ratio); }
        sum += term.x;
        gradient_set(at, gradient_weight * term.y * half_range);
    }
    sum = block_sum(vec4f(sum)).x;
    if thread == 0u { losses_set(image, losses_get(image) + loss_weight * sum); }
}
