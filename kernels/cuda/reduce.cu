// Sums over whole images, as src/backend/gpu/reduce.rs defines them. They are bound by memory.
//
// A thread sums its own elements, warps shuffle, and the block adds its warps: the order is fixed.
#include "common.cuh"

KERNEL(THREADS) dot(float *sums, const float *a, const float *b, Chunks chunks) {
    float sum = chunks.sum([&]<u32 N>(Width<N>, u32 at) {
        Vec<N> v = load<N>(a + at);
        Vec<N> other = load<N>(b + at, b);
        UNROLL for (u32 i = 0; i < N; i++) v[i] *= b ? other[i] : v[i];
        return v;
    });
    if (threadIdx.x == 0) sums[blockIdx.x] = sum;
}

KERNEL(THREADS)
error_norm(float *sums, const float *error, const float *before, const float *after, Chunks chunks, float atol, float rtol) {
    float sum = chunks.sum([&]<u32 N>(Width<N>, u32 at) {
        Vec<N> v = load<N>(error + at);
        Vec<N> a = load<N>(before + at);
        Vec<N> b = load<N>(after + at);
        UNROLL for (u32 i = 0; i < N; i++) {
            float ratio = v[i] / (atol + rtol * fmaxf(fabsf(a[i]), fabsf(b[i])));
            v[i] = ratio * ratio;
        }
        return v;
    });
    if (threadIdx.x == 0) sums[blockIdx.x] = sum;
}

KERNEL(THREADS) sum_rows(const float *partials, float *sums, u32 count) {
    float sum = block_sum(count, [&](u32 i) { return partials[blockIdx.x * count + i]; });
    if (threadIdx.x == 0) sums[blockIdx.x] = sum;
}

KERNEL(THREADS)
norm_ratio(const float *numerators, const float *denominators, const float *polynomials, float *coefficients, u32 images,
           u32 width, u32 batch_mean) {
    float all_tops = block_sum(images, [&](u32 i) { return sqrtf(numerators[i]); });
    float all_bottoms = block_sum(images, [&](u32 i) { return sqrtf(denominators[i]); });
    ROLLED for (u32 i = threadIdx.x; i < images * width; i += THREADS) {
        float top = batch_mean ? all_tops : sqrtf(numerators[i / width]);
        float bottom = batch_mean ? all_bottoms : sqrtf(denominators[i / width]);
        float r = bottom == 0 ? 0 : top / bottom;
        const float *p = polynomials + i % width * 3;
        coefficients[i] = p[0] + p[1] * r + p[2] * r * r;
    }
}

KERNEL(THREADS) standardize(const float *x, const float *dy, float *y, u32 size) {
    u32 start = blockIdx.x * size;
    auto mean_of = [&](auto term) { return block_sum(size, [&](u32 i) { return term(start + i); }) / size; };
    float mean = mean_of([&](u32 i) { return x[i]; });
    float variance = mean_of([&](u32 i) { return (x[i] - mean) * (x[i] - mean); });
    float floor = 1.0f / size;
    float rstd = rsqrtf(fmaxf(variance, floor));
    float shift = 0;
    float stretch = 0;
    if (dy) {
        shift = mean_of([&](u32 i) { return dy[i]; });
        // At the floor, the deviation does not depend on the image.
        if (variance > floor) stretch = mean_of([&](u32 i) { return dy[i] * (x[i] - mean) * rstd; });
    }
    ROLLED for (u32 i = start + threadIdx.x; i < start + size; i += THREADS) {
        float normalized = (x[i] - mean) * rstd;
        y[i] = dy ? rstd * (dy[i] - shift - normalized * stretch) : normalized;
    }
}
