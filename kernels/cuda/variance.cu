// The loss of a learned variance, as `VarianceLoss` in src/runtime/op/training.rs defines it.
//
// A block takes one flat image, with neighbouring threads on neighbouring elements. It is bound by the exponentials.
// src/backend/cpu/variance.rs says how a bin's mass is kept from cancelling.
#include "common.cuh"

constexpr float HALF_BIN = 1.0f / 255;
constexpr float EDGE = 0.999f;
// This is -ln 1e-12.
constexpr float LARGEST_TERM = 27.631021f;
constexpr float CDF_SLOPE = 1.5957691f;
constexpr float CDF_CUBIC = 0.044715f;

// A value, and its derivative with respect to the model's log variance.
struct Term {
    float value, slope;

    INLINE void add(Term other) {
        value += other.value;
        slope += other.slope;
    }
};

struct Coefficients {
    float log_posterior, log_beta, mean_scale, is_first_step, loss_weight, gradient_weight, unused[2];
};

// 1 - exp(-x). Near 0 a series stands in, where that would cancel.
INLINE float rise(float x) { return fabsf(x) < 0.05f ? x * (1 - x * (0.5f - x * (1.0f / 6 - x / 24))) : 1 - __expf(-x); }

// -ln Phi(u), where `u` is proportional to the inverse of the model's deviation.
INLINE Term edge_term(float u) {
    float cubic = CDF_CUBIC * u * u * u;
    float z = CDF_SLOPE * (u + cubic);
    float small = __expf(-fabsf(z));
    float complement = (z > 0 ? small : 1) / (1 + small);
    return {fmaxf(-z, 0) + logf(1 + small), complement * CDF_SLOPE * (u + 3 * cubic) / 2};
}

INLINE Term decoder_term(float data, float d, float log_variance) {
    float inverse_deviation = __expf(-log_variance / 2);
    float upper = (HALF_BIN - d) * inverse_deviation;
    float lower = (-HALF_BIN - d) * inverse_deviation;
    Term term = {};
    if (data <= EDGE) term.add(edge_term(upper));
    if (data >= -EDGE) term.add(edge_term(-lower));
    if (fabsf(data) <= EDGE) {
        float linear = CDF_SLOPE * 2 * HALF_BIN * inverse_deviation;
        float cubic = linear * CDF_CUBIC * (upper * upper + upper * lower + lower * lower);
        float gap = linear + cubic;
        term.add({-logf(rise(gap)), (linear + 3 * cubic) / 2 * __expf(-gap) / rise(gap)});
    }
    return term.value > LARGEST_TERM ? Term{LARGEST_TERM, 0} : term;
}

INLINE Term divergence_term(float d, float log_variance, float log_ratio) {
    float excess = d * d * __expf(-log_variance) - rise(log_ratio);
    return {(log_ratio + excess) / 2, -excess / 2};
}

KERNEL(THREADS)
variance_loss(const float *v, const float *prediction, const float *target, const float *data, const Coefficients *coefficients,
              float *losses, float *gradient, u32 size) {
    Coefficients k = coefficients[blockIdx.x];
    float half_range = (k.log_beta - k.log_posterior) / 2;
    float sum = block_sum(size, [&](u32 i) {
        u32 at = blockIdx.x * size + i;
        float log_ratio = (v[at] + 1) * half_range;
        float log_variance = k.log_posterior + log_ratio;
        float d = k.mean_scale * (prediction[at] - target[at]);
        Term term = k.is_first_step != 0 ? decoder_term(data[at], d, log_variance) : divergence_term(d, log_variance, log_ratio);
        gradient[at] = k.gradient_weight * term.slope * half_range;
        return term.value;
    });
    if (threadIdx.x == 0) losses[blockIdx.x] += k.loss_weight * sum;
}
