// The small kernels around norm.cu that give each image its own gain and offset: scale-shift and InstanceNorm++.
//
// src/backend/gpu/image_affine.rs defines them and their layouts. They move a few rows of channels for each image,
// with neighbouring threads on neighbouring channels, so they are bound by the cost of a launch.
#include "activation.cuh"

KERNEL(THREADS)
scale_shift_fold(const Act *scale_shift, const float *gamma, const float *beta, float *image_gamma, float *image_beta,
                 u32 count, u32 channels) {
    u32 at = 4 * (blockIdx.x * THREADS + threadIdx.x);
    if (at >= count) return;
    u32 channel = at % channels;
    const Act *scales = scale_shift + (2 * at - channel);
    Vec<4> scale = load<4>(scales);
    Vec<4> shift = load<4>(scales + channels);
    Vec<4> gain = load<4>(gamma + channel);
    Vec<4> offset = load<4>(beta + channel);
    UNROLL for (u32 i = 0; i < 4; i++) {
        gain[i] *= 1 + scale[i];
        offset[i] = offset[i] * (1 + scale[i]) + shift[i];
    }
    store(image_gamma + at, gain);
    store(image_beta + at, offset);
}

KERNEL(THREADS)
scale_shift_grad(const float *totals, const Act *scale_shift, const float *gamma, const float *beta, Act *dscale_shift,
                 float *dgamma, float *dbeta, u32 images, u32 channels, u32 scale_shift_stride, u32 accumulate) {
    __shared__ float results[8];
    u32 channel = 4 * blockIdx.x;
    // The quad's four sums for dbeta, then its four for dgamma.
    Vec<8> sums = {};
    ROLLED for (u32 image = threadIdx.x; image < images; image += THREADS) {
        u32 at = 2 * image * channels + channel;
        Vec<4> d = load<4>(totals + at);
        Vec<4> du = load<4>(totals + at + channels);
        Vec<4> scale = load<4>(scale_shift + (image * scale_shift_stride + channel));
        Vec<4> gain = load<4>(gamma + channel);
        Vec<4> offset = load<4>(beta + channel);
        Vec<4> dscale;
        UNROLL for (u32 i = 0; i < 4; i++) {
            dscale[i] = gain[i] * du[i] + offset[i] * d[i];
            sums[i] += (1 + scale[i]) * d[i];
            sums[4 + i] += (1 + scale[i]) * du[i];
        }
        if (dscale_shift) {
            store(dscale_shift + at, dscale);
            store(dscale_shift + at + channels, d);
        }
    }
    if (!dgamma) return;
    column_sums(sums, 1, results);
    if (threadIdx.x < 8) {
        float *out = (threadIdx.x < 4 ? dbeta : dgamma) + channel + threadIdx.x % 4;
        *out = results[threadIdx.x] + (accumulate ? *out : 0);
    }
}

// The threads of block (image, slab) form rows of `slab` quads, and the rows share out the chunks.
struct ChunkRows {
    u32 channels, chunks, slab;

    INLINE u32 slabs() const { return (channels / 4 + slab - 1) / slab; }
    INLINE u32 image() const { return blockIdx.x / slabs(); }
    INLINE u32 channel() const { return 4 * (blockIdx.x % slabs() * slab + threadIdx.x % slab); }
    // Whether this thread writes its quad's result.
    INLINE bool leads() const { return threadIdx.x < slab && channel() < channels; }

    // The sum of `term(chunk, first partial, second partial)` over the chunks. All threads call it together.
    template <class Term> INLINE Vec<4> sum(const float *partials, Term term) const {
        __shared__ float results[32];
        u32 rows = THREADS / slab;
        bool busy = threadIdx.x < rows * slab && channel() < channels;
        Vec<4> total = {};
        ROLLED for (u32 chunk = threadIdx.x / slab; busy && chunk < chunks; chunk += rows) {
            const float *pair = partials + (2 * (image() * chunks + chunk) * channels + channel());
            total.add(term(chunk, pair, pair + channels));
        }
        column_sums(total, slab, results);
        UNROLL for (u32 i = 0; i < 4; i++) total[i] = results[threadIdx.x % slab * 4 + i];
        return total;
    }
};

KERNEL(THREADS) channel_totals(const float *partials, float *totals, ChunkRows rows) {
    Vec<4> d = rows.sum(partials, [](u32, const float *first, const float *) { return load<4>(first); });
    Vec<4> du = rows.sum(partials, [](u32, const float *, const float *second) { return load<4>(second); });
    if (!rows.leads()) return;
    float *pair = totals + (2 * rows.image() * rows.channels + rows.channel());
    store(pair, d);
    store(pair + rows.channels, du);
}

KERNEL(THREADS) instance_norm_stats(const float *partials, float *stats, ChunkRows rows, u32 pixels, u32 chunk_pixels, float eps) {
    auto pixels_of = [&](u32 chunk) { return min(chunk_pixels, pixels - chunk * chunk_pixels); };
    Vec<4> mean = rows.sum(partials, [&](u32 chunk, const float *means, const float *) {
        Vec<4> sum = load<4>(means);
        sum.scale(pixels_of(chunk));
        return sum;
    });
    mean.scale(1.0f / pixels);
    Vec<4> squares = rows.sum(partials, [&](u32 chunk, const float *means, const float *deviations) {
        Vec<4> own = load<4>(means);
        Vec<4> sum = load<4>(deviations);
        UNROLL for (u32 i = 0; i < 4; i++) sum[i] += pixels_of(chunk) * (own[i] - mean[i]) * (own[i] - mean[i]);
        return sum;
    });
    if (!rows.leads()) return;
    Vec<8> pairs;
    UNROLL for (u32 i = 0; i < 4; i++) {
        pairs[2 * i] = mean[i];
        pairs[2 * i + 1] = rsqrtf(squares[i] / pixels + eps);
    }
    store(stats + 2 * (rows.image() * rows.channels + rows.channel()), pairs);
}

// InstanceNorm++'s parameters, or their gradients.
template <class T> struct Table {
    const float *labels;
    T *gamma, *alpha, *beta;
};

struct TableLayout {
    u32 channels, label_stride, rows, row_stride;

    INLINE u32 row_of(const float *labels, u32 image) const {
        return labels ? min(__float2uint_rz(labels[image * label_stride]), rows - 1) : 0;
    }
};

// Standardises the means of this block's image across its channels. All threads construct it together.
struct Standardizer {
    // Each channel's mean and rstd.
    const float2 *pairs;
    float centre, rstd;

    INLINE Standardizer(const float2 *stats, u32 channels, float eps) : pairs(stats + blockIdx.x * channels) {
        centre = block_sum(channels, [&](u32 c) { return pairs[c].x; }) / channels;
        float squares = block_sum(channels, [&](u32 c) { return (pairs[c].x - centre) * (pairs[c].x - centre); });
        rstd = rsqrtf(squares / (channels - 1) + eps);
    }

    INLINE float m(u32 channel) const { return (pairs[channel].x - centre) * rstd; }
};

KERNEL(THREADS)
instance_norm_fold(Table<const float> table, const float2 *stats, float *image_gamma, float *image_beta, TableLayout layout,
                   float eps) {
    Standardizer means(stats, layout.channels, eps);
    u32 row = layout.row_of(table.labels, blockIdx.x) * layout.row_stride;
    ROLLED for (u32 c = threadIdx.x; c < layout.channels; c += THREADS) {
        float gamma = table.gamma[row + c];
        image_gamma[blockIdx.x * layout.channels + c] = gamma;
        image_beta[blockIdx.x * layout.channels + c] = gamma * table.alpha[row + c] * means.m(c) + table.beta[row + c];
    }
}

KERNEL(THREADS)
instance_norm_solve(Table<const float> table, const float2 *stats, const float *totals, float2 *applied, float *image_grads,
                    TableLayout layout, float eps, u32 pixels) {
    u32 channels = layout.channels;
    Standardizer means(stats, channels, eps);
    u32 row = layout.row_of(table.labels, blockIdx.x) * layout.row_stride;
    const float *d = totals + 2 * blockIdx.x * channels;
    const float *du = d + channels;
    auto dm = [&](u32 c) { return table.gamma[row + c] * table.alpha[row + c] * d[c]; };
    float mean_dm = block_sum(channels, dm) / channels;
    float along_m = block_sum(channels, [&](u32 c) { return dm(c) * means.m(c); }) / (channels - 1);
    ROLLED for (u32 c = threadIdx.x; c < channels; c += THREADS) {
        float gamma = table.gamma[row + c];
        float m = means.m(c);
        float dmean = means.rstd * (dm(c) - mean_dm - m * along_m);
        applied[blockIdx.x * channels + c] = make_float2((gamma * d[c] - dmean / means.pairs[c].y) / pixels, gamma * du[c] / pixels);
        if (image_grads) {
            float *grads = image_grads + (3 * blockIdx.x * channels + c);
            grads[0] = du[c] + table.alpha[row + c] * m * d[c];
            grads[channels] = gamma * m * d[c];
            grads[2 * channels] = d[c];
        }
    }
}

KERNEL(THREADS) instance_norm_affine(Table<float> grads, const float *image_grads, TableLayout layout, u32 images, u32 accumulate) {
    u32 index = blockIdx.x * THREADS + threadIdx.x;
    u32 row = index / layout.channels;
    u32 channel = index % layout.channels;
    if (row >= layout.rows) return;
    Vec<3> sums = {};
    for (u32 image = 0; image < images; image++) {
        bool has_label = layout.row_of(grads.labels, image) == row;
        UNROLL for (u32 i = 0; i < 3; i++) sums[i] += load<1>(image_grads + ((3 * image + i) * layout.channels + channel), has_label)[0];
    }
    u32 at = row * layout.row_stride + channel;
    grads.gamma[at] = sums[0] + (accumulate ? grads.gamma[at] : 0);
    grads.alpha[at] = sums[1] + (accumulate ? grads.alpha[at] : 0);
    grads.beta[at] = sums[2] + (accumulate ? grads.beta[at] : 0);
}

// A block takes a plane: one channel of one image.
struct PlaneInputs {
    const Act *x;
    float2 *stats;
    const float *image_gamma, *image_beta;

    INLINE float normalized(u32 at) const { return (load<1>(x + at)[0] - stats[blockIdx.x].x) * stats[blockIdx.x].y; }
    INLINE Vec<1> affine(float u) const { return {image_gamma[blockIdx.x] * u + image_beta[blockIdx.x]}; }
};

struct Plane {
    u32 pixels, channels;
    Activation activation;

    INLINE u32 at(u32 pixel) const { return (blockIdx.x / channels * pixels + pixel) * channels + blockIdx.x % channels; }
};

KERNEL(THREADS) plane_norm(PlaneInputs in, Act *y, Plane plane, float eps) {
    if (y) {
        ROLLED for (u32 pixel = threadIdx.x; pixel < plane.pixels; pixel += THREADS) {
            Vec<1> value = in.affine(in.normalized(plane.at(pixel)));
            apply_activation(plane.activation, value);
            store(y + plane.at(pixel), value);
        }
        return;
    }
    auto x = [&](u32 pixel) { return load<1>(in.x + plane.at(pixel))[0]; };
    float mean = block_sum(plane.pixels, x) / plane.pixels;
    float squares = block_sum(plane.pixels, [&](u32 pixel) { return (x(pixel) - mean) * (x(pixel) - mean); });
    if (threadIdx.x == 0) in.stats[blockIdx.x] = make_float2(mean, rsqrtf(squares / plane.pixels + eps));
}

KERNEL(THREADS) plane_norm_grad(PlaneInputs in, const Act *dy, float *sums, const Act *add, Act *dx, Plane plane) {
    float d_sum = 0;
    float du_sum = 0;
    ROLLED for (u32 pixel = threadIdx.x; pixel < plane.pixels; pixel += THREADS) {
        u32 at = plane.at(pixel);
        float u = in.normalized(at);
        Vec<1> d = load<1>(dy + at);
        apply_slope(plane.activation, in.affine(u), d);
        d_sum += d[0];
        du_sum += d[0] * u;
        if (dx) {
            float centred = in.image_gamma[blockIdx.x] * d[0] - sums[2 * blockIdx.x] - u * sums[2 * blockIdx.x + 1];
            store(dx + at, Vec<1>{in.stats[blockIdx.x].y * centred + load<1>(add + at, add)[0]});
        }
    }
    if (dx) return;
    d_sum = block_reduce(d_sum);
    du_sum = block_reduce(du_sum);
    if (threadIdx.x == 0) {
        u32 at = 2 * blockIdx.x - blockIdx.x % plane.channels;
        sums[at] = d_sum;
        sums[at + plane.channels] = du_sum;
    }
}
