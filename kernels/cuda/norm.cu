// Group normalisation with its activation and dropout, and its gradients. They are bound by memory.
//
// Block (image, chunk, slab) keeps a chunk of pixels and a slab of channels in registers, as
// src/backend/gpu/norm.rs lays out. Where 16-bit channels come in eights, a thread takes two quads of
// half as many pixels, so that its accesses are still 16 bytes. norm_rows.cu takes over at batches that
// fill the GPU.
#include "norm.cuh"

using PerChannel = ChannelPairs<4 * THREADS>;

enum Phase : u32 { WHOLE, SUM, APPLY };

struct Norm {
    Phase phase;
    u32 pixels, channels, first_channels, groups, slab, chunks, affine_stride;
    Activation activation;
    u32 purpose, threshold;
    float gain;

    INLINE bool in_chunks() const { return (4 * slab | channels | first_channels) % CHUNK == 0; }
};

// This thread's N channels of COUNT pixels.
template <u32 N, u32 HELD> struct Place {
    static constexpr u32 COUNT = HELD * 4 / N;
    const Norm &n;
    u32 part, image, slab_start, slab_channels, chunk_pixels, columns, rows, own, channel, pixel, end;

    INLINE Place(const Norm &n) : n(n) {
        u32 slabs = (n.channels / 4 + n.slab - 1) / n.slab;
        u32 full_chunk = THREADS / n.slab * HELD;
        part = blockIdx.x / slabs;
        image = part / n.chunks;
        slab_start = blockIdx.x % slabs * 4 * n.slab;
        slab_channels = min(4 * n.slab, n.channels - slab_start);
        u32 first_pixel = part % n.chunks * full_chunk;
        chunk_pixels = min(full_chunk, n.pixels - first_pixel);
        columns = 4 * n.slab / N;
        rows = THREADS / columns;
        own = threadIdx.x % columns * N;
        pixel = first_pixel + threadIdx.x / columns;
        end = threadIdx.x < rows * columns && own < slab_channels ? first_pixel + chunk_pixels : 0;
        own = min(own, slab_channels - N);
        channel = slab_start + own;
    }

    INLINE bool holds(u32 i) const { return pixel + i * rows < end; }
    INLINE u32 width() const { return n.channels / n.groups; }
    // This image's row of gamma or beta.
    INLINE const float *row_of(const float *affine) const { return affine + image * n.affine_stride; }

    template <class T> INLINE T *at(T *tensor, u32 i) const {
        return tensor + ((image * n.pixels + pixel + i * rows) * n.channels + channel);
    }

    template <class T> INLINE T *at(const Joined<T> &joined, u32 i) const {
        bool is_first = channel < n.first_channels;
        u32 stride = is_first ? n.first_channels : n.channels - n.first_channels;
        T *column = is_first ? joined.first + channel : joined.second + (channel - n.first_channels);
        return column + (image * n.pixels + pixel + i * rows) * stride;
    }

    INLINE Vec<N> own_of(const float *per_channel) const {
        Vec<N> v;
        UNROLL for (u32 j = 0; j < N; j++) v[j] = per_channel[own + j];
        return v;
    }

    // Calls `visit(channel in the slab, index of its group among all images')`, spread over the block.
    template <class Visit> INLINE void visit_channels(Visit visit) const {
        ROLLED for (u32 c = threadIdx.x; c < slab_channels; c += THREADS) visit(c, image * n.groups + (slab_start + c) / width());
    }

    INLINE void write_partials(float *partials, const PerChannel &sums) const {
        visit_channels([&](u32 c, u32) {
            partials[2 * part * n.channels + slab_start + c] = sums.first[c];
            partials[(2 * part + 1) * n.channels + slab_start + c] = sums.second[c];
        });
    }

    // Gives each channel its group's pair.
    INLINE void spread(const float *per_group, PerChannel &out) const {
        visit_channels([&](u32 c, u32 group) {
            float2 pair = ((const float2 *)per_group)[group];
            out.first[c] = pair.x;
            out.second[c] = pair.y;
        });
    }

    // Bit `N * i + j` is set if dropout keeps channel j of pixel i.
    INLINE u64 kept(const Key *key) const {
        if (!key) return 0;
        u64 mask = 0;
        Key own_key = *key;
        ROLLED for (u32 i = 0; holds(i); i++) {
            u32 element = (pixel + i * rows) * n.channels + channel;
            u32 eight = own_key.kept(n.purpose, image, element / 8, n.threshold);
            mask |= u64(eight >> element % 8 & (1 << N) - 1) << N * i;
        }
        return mask;
    }

    INLINE void drop(const Key *key, u64 kept, u32 i, Vec<N> &v) const {
        if (!key) return;
        UNROLL for (u32 j = 0; j < N; j++) v[j] *= u32(kept >> N * i) & 1 << j ? n.gain : 0;
    }
};

struct Forward {
    Joined<const Act> x;
    Act *y;
    const float *gamma, *beta;
    float *stats;
    const Key *key;
    float *partials;
};

template <u32 N, u32 HELD> INLINE void forward(const Forward &f, const Norm &n, float eps, PerChannel &moments, PerChannel &stats) {
    Place<N, HELD> p(n);
    Vec<N> x[p.COUNT];
    UNROLL for (u32 i = 0; i < p.COUNT; i++) x[i] = load<N>(p.at(f.x, i), p.holds(i));
    if (n.phase == APPLY) {
        p.spread(f.stats, stats);
    } else {
        Vec<N> sum = {};
        Vec<N> squares = {};
        UNROLL for (u32 i = 0; i < p.COUNT; i++) sum.add(x[i]);
        sum.scale(1.0f / p.chunk_pixels);
        column_sums(sum, p.columns, moments.first);
        Vec<N> mean = p.own_of(moments.first);
        UNROLL for (u32 i = 0; i < p.COUNT; i++) {
            UNROLL for (u32 j = 0; j < N; j++) {
                if (p.holds(i)) squares[j] += (x[i][j] - mean[j]) * (x[i][j] - mean[j]);
            }
        }
        column_sums(squares, p.columns, moments.second);
        if (n.phase == SUM) return p.write_partials(f.partials, moments);
        p.visit_channels([&](u32 c, u32 group) {
            float2 pair = group_stats(moments, c - c % p.width(), p.width(), n.pixels, eps);
            stats.first[c] = pair.x;
            stats.second[c] = pair.y;
            if (c % p.width() == 0) ((float2 *)f.stats)[group] = pair;
        });
    }
    Vec<N> gamma = load<N>(p.row_of(f.gamma) + p.channel, p.holds(0));
    Vec<N> beta = load<N>(p.row_of(f.beta) + p.channel, p.holds(0));
    u64 kept = p.kept(f.key);
    __syncthreads();
    Vec<N> mean = p.own_of(stats.first);
    Vec<N> rstd = p.own_of(stats.second);
    UNROLL for (u32 i = 0; i < p.COUNT; i++) {
        if (!p.holds(i)) break;
        UNROLL for (u32 j = 0; j < N; j++) x[i][j] = (x[i][j] - mean[j]) * (rstd[j] * gamma[j]) + beta[j];
        apply_activation(n.activation, x[i]);
        p.drop(f.key, kept, i, x[i]);
        store(p.at(f.y, i), x[i]);
    }
}

struct Backward {
    Joined<const Act> x;
    const Act *dy;
    Joined<const Act> add;
    Joined<Act> dx;
    const float *gamma, *beta, *stats;
    const Key *key;
    float *partials;
    const float *means;
};

// `u` is the normalised input, and `d` the gradient at the activation's input.
template <u32 N, u32 HELD>
INLINE void backward(const Backward &b, const Norm &n, float add_scale, PerChannel &sums, PerChannel &means) {
    __shared__ PerChannel stats;
    Place<N, HELD> p(n);
    Vec<N> u[p.COUNT];
    Vec<N> d[p.COUNT];
    Vec<N> d_sum = {};
    Vec<N> du_sum = {};
    UNROLL for (u32 i = 0; i < p.COUNT; i++) {
        u[i] = load<N>(p.at(b.x, i), p.holds(i));
        d[i] = load<N>(p.at(b.dy, i), p.holds(i));
    }
    p.spread(b.stats, stats);
    Vec<N> gamma = load<N>(p.row_of(b.gamma) + p.channel, p.holds(0));
    Vec<N> beta = load<N>(p.row_of(b.beta) + p.channel, p.holds(0));
    u64 kept = p.kept(b.key);
    __syncthreads();
    Vec<N> mean = p.own_of(stats.first);
    Vec<N> rstd = p.own_of(stats.second);
    UNROLL for (u32 i = 0; i < p.COUNT; i++) {
        if (!p.holds(i)) continue;
        Vec<N> affine;
        UNROLL for (u32 j = 0; j < N; j++) {
            u[i][j] = (u[i][j] - mean[j]) * rstd[j];
            affine[j] = gamma[j] * u[i][j] + beta[j];
        }
        p.drop(b.key, kept, i, d[i]);
        apply_slope(n.activation, affine, d[i]);
        d_sum.add(d[i]);
        UNROLL for (u32 j = 0; j < N; j++) du_sum[j] += d[i][j] * u[i][j];
    }
    if (n.phase == APPLY) {
        p.spread(b.means, means);
    } else {
        column_sums(d_sum, p.columns, sums.first);
        column_sums(du_sum, p.columns, sums.second);
        if (b.partials) p.write_partials(b.partials, sums);
        if (n.phase == SUM) return;
        p.visit_channels([&](u32 c, u32) {
            float shift = 0;
            float stretch = 0;
            ROLLED for (u32 i = c - c % p.width(), end = i + p.width(); i < end; i++) {
                shift += p.row_of(b.gamma)[p.slab_start + i] * sums.first[i];
                stretch += p.row_of(b.gamma)[p.slab_start + i] * sums.second[i];
            }
            means.first[c] = shift / (p.width() * n.pixels);
            means.second[c] = stretch / (p.width() * n.pixels);
        });
    }
    __syncthreads();
    Vec<N> shift = p.own_of(means.first);
    Vec<N> stretch = p.own_of(means.second);
    UNROLL for (u32 i = 0; i < p.COUNT; i++) {
        UNROLL for (u32 j = 0; j < N; j++) d[i][j] = rstd[j] * (gamma[j] * d[i][j] - shift[j] - u[i][j] * stretch[j]);
    }
    if (b.add.first) {
        UNROLL for (u32 i = 0; i < p.COUNT; i++) d[i].add(load<N>(p.at(b.add, i), p.holds(i)), add_scale);
    }
    UNROLL for (u32 i = 0; i < p.COUNT; i++) {
        if (p.holds(i)) store(p.at(b.dx, i), d[i]);
    }
}

#define GROUP_NORM(held)                                                                          \
    KERNEL(THREADS) group_norm_##held(Forward f, Norm n, float eps) {                             \
        __shared__ PerChannel moments, stats;                                                     \
        if (CHUNK > 4 && n.in_chunks()) return forward<CHUNK, held>(f, n, eps, moments, stats);   \
        forward<4, held>(f, n, eps, moments, stats);                                              \
    }                                                                                             \
    KERNEL(THREADS) group_norm_grad_##held(Backward b, Norm n, float add_scale) {                 \
        __shared__ PerChannel sums, means;                                                        \
        if (CHUNK > 4 && n.in_chunks()) return backward<CHUNK, held>(b, n, add_scale, sums, means); \
        backward<4, held>(b, n, add_scale, sums, means);                                          \
    }

GROUP_NORM(4)
GROUP_NORM(8)
GROUP_NORM(16)

// Block (image, group) merges the group's partials.
struct Merge {
    u32 pixels, channels, groups, chunks;

    // The mean over the group's elements, given `term(chunk, channel, first partial, second partial)`.
    template <class Term> INLINE float mean(const float *partials, Term term) const {
        u32 width = channels / groups;
        u32 first_part = blockIdx.x / groups * chunks;
        float sum = block_sum(chunks * width, [&](u32 i) {
            u32 chunk = i / width;
            u32 channel = blockIdx.x % groups * width + i % width;
            const float *pair = partials + (2 * (first_part + chunk) * channels + channel);
            return term(chunk, channel, pair[0], pair[channels]);
        });
        return sum / (width * pixels);
    }
};

KERNEL(THREADS) group_norm_merge(const float *partials, float2 *stats, Merge m, u32 chunk_pixels, float eps) {
    auto count = [&](u32 chunk) { return min(chunk_pixels, m.pixels - chunk * chunk_pixels); };
    float mean = m.mean(partials, [&](u32 chunk, u32, float own, float) { return count(chunk) * own; });
    float variance = m.mean(partials, [&](u32 chunk, u32, float own, float squares) {
        return squares + count(chunk) * (own - mean) * (own - mean);
    });
    if (threadIdx.x == 0) stats[blockIdx.x] = make_float2(mean, rsqrtf(variance + eps));
}

KERNEL(THREADS) group_norm_grad_merge(const float *partials, const float *gamma, float2 *means, Merge m, u32 affine_stride) {
    gamma += blockIdx.x / m.groups * affine_stride;
    float shift = m.mean(partials, [&](u32, u32 channel, float d, float) { return gamma[channel] * d; });
    float stretch = m.mean(partials, [&](u32, u32 channel, float, float du) { return gamma[channel] * du; });
    if (threadIdx.x == 0) means[blockIdx.x] = make_float2(shift, stretch);
}

KERNEL(THREADS) group_norm_affine(const float *partials, float *dgamma, float *dbeta, u32 rows, u32 channels, u32 accumulate) {
    __shared__ float totals[8];
    Vec<4> sum = {};
    // Even threads meet the first of each pair, and odd ones the second.
    ROLLED for (u32 row = threadIdx.x; row < 2 * rows; row += THREADS) sum.add(load<4>(partials + (row * channels + 4 * blockIdx.x)));
    column_sums(sum, 2, totals);
    if (threadIdx.x < 8) {
        float *out = (threadIdx.x < 4 ? dbeta : dgamma) + 4 * blockIdx.x + threadIdx.x % 4;
        *out = totals[threadIdx.x] + (accumulate ? *out : 0);
    }
}
