// Losses and the optimiser, as src/backend/gpu/training.rs defines them. They are bound by memory.
#include "common.cuh"

KERNEL(THREADS)
squared_loss(float *losses, const float *prediction, const float *wanted, const float *coefficients, float *gradient, Chunks chunks,
             float inverse_delta) {
    const float *k = coefficients + 3 * chunks.image();
    float prediction_scale = k[0];
    float gradient_scale = k[2];
    float sum = chunks.sum([&]<u32 N>(Width<N>, u32 at) {
        Vec<N> squares = load<N>(prediction + at);
        Vec<N> residual = load<N>(wanted + at);
        UNROLL for (u32 i = 0; i < N; i++) {
            residual[i] = prediction_scale * squares[i] - residual[i];
            squares[i] = residual[i] * residual[i];
            if (inverse_delta > 0) {
                float ratio = residual[i] * inverse_delta;
                float stretch = sqrtf(1 + ratio * ratio);
                squares[i] *= 2 / (1 + stretch);
                residual[i] /= stretch;
            }
        }
        residual.scale(gradient_scale);
        store(gradient + at, residual);
        return squares;
    });
    if (threadIdx.x == 0) losses[blockIdx.x] = k[1] * sum;
}

KERNEL(THREADS) cross_entropy(const float *logits, const float *coefficients, float *losses, float *gradient, u32 classes) {
    const float *own = logits + blockIdx.x * classes;
    const float *k = coefficients + 3 * blockIdx.x;
    u32 wanted = min(__float2uint_rz(k[0]), classes - 1);
    float top = -INFINITY;
    ROLLED for (u32 i = threadIdx.x; i < classes; i += THREADS) top = fmaxf(top, own[i]);
    top = block_reduce(top, Max());
    float total = block_sum(classes, [&](u32 i) { return __expf(own[i] - top); });
    ROLLED for (u32 i = threadIdx.x; i < classes; i += THREADS) {
        gradient[blockIdx.x * classes + i] = k[2] * (__expf(own[i] - top) / total - (i == wanted));
    }
    if (threadIdx.x == 0) losses[blockIdx.x] = k[1] * (logf(total) + (top - own[wanted]));
}

KERNEL(THREADS)
clip_gradient(const float *squares, const float *losses, const float *settings, float *status, float2 *history,
              u32 square_count, u32 loss_count, u32 rows) {
    float max_norm = settings[0];
    float unscale = settings[1];
    float norm = unscale * sqrtf(block_sum(square_count, [&](u32 i) { return squares[i]; }));
    float loss = block_sum(loss_count, [&](u32 i) { return losses[i]; });
    if (threadIdx.x > 0) return;
    history[min(__float2uint_rz(settings[2]), rows - 1)] = make_float2(loss, norm);
    bool halted = status[1] != 0 || !isfinite(loss) || !isfinite(norm);
    status[0] = halted ? 0 : unscale * fminf(1, max_norm / (norm + 1e-6f));
    status[1] = halted;
}

KERNEL(THREADS)
adam(float *weight, const float *gradient, float *first, float *second, float *average, const float *settings,
     const float *status, u32 count, float first_rate, float second_rate, float eps, float weight_decay) {
    Vec<4> k = load<4>(settings);
    Vec<2> verdict = load<2>(status);
    float step_size = k[0];
    float second_correction = k[1];
    float ema_weight = k[2];
    float shrinkage = k[3];
    float clip = verdict[0];
    if (verdict[1] != 0) return;
    visit_own_run<4>(count, true, [&]<u32 N>(Width<N>, u32 at) {
        Vec<N> w = load<N>(weight + at);
        Vec<N> g = load<N>(gradient + at);
        Vec<N> m = load<N>(first + at);
        Vec<N> v = load<N>(second + at);
        Vec<N> mean = load<N>(average + at);
        UNROLL for (u32 i = 0; i < N; i++) {
            g[i] = clip * g[i] + weight_decay * w[i];
            m[i] += first_rate * (g[i] - m[i]);
            v[i] += second_rate * (g[i] * g[i] - v[i]);
            w[i] -= shrinkage * w[i] + step_size * m[i] / (sqrtf(v[i]) * second_correction + eps);
            mean[i] += ema_weight * (w[i] - mean[i]);
        }
        store(weight + at, w);
        store(first + at, m);
        store(second + at, v);
        store(average + at, mean);
    });
}
