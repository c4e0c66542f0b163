// Group normalisation and its gradients for batches that fill the GPU. They are bound by memory.
//
// Block (image, slab) streams through all pixels of a slab of channels, which is whole groups and whole 128-byte cache
// lines of each pixel's row. A thread keeps to 16 bytes of channels, so it holds only their sums and coefficients, and
// several blocks fit a multiprocessor. A first sweep takes the sums. A second writes the result, and goes backwards,
// so that it starts with what the caches still hold.
#include "arrival.cuh"
#include "norm.cuh"

// The pixels that a thread has in flight in one round.
constexpr u32 BATCH = 4;
// The gradient draws this many rounds of dropout's bits once for both sweeps, and any others in each.
constexpr u32 KEPT_ROUNDS = 8;

// src/backend/cuda/norm.rs keeps slabs within this width.
using PerChannel = ChannelPairs<512>;

struct Norm {
    u32 pixels, channels, first_channels, groups, slab_channels, affine_stride;
    Activation activation;
    u32 purpose, threshold;
    float gain;
};

// A thread's channels of one image's first pixel, and the distance to those of the next.
template <class T> struct Column {
    T *start;
    u32 stride;

    INLINE T *at(u32 pixel) const { return start + pixel * stride; }
};

// A chunk as it lies in memory. In 16 bits it takes half the registers until it is unpacked.
struct Packed {
    u32 words[4] = {};

    INLINE Vec<CHUNK> unpacked() const {
        Vec<CHUNK> v;
        UNROLL for (u32 j = 0; j < CHUNK; j++) v[j] = CHUNK == 4 ? __uint_as_float(words[j % 4]) : unpack(words[j / 2], j % 2);
        return v;
    }
};

// This thread's CHUNK channels of every `rows`-th pixel.
struct Place {
    const Norm &n;
    u32 image, slab, slab_start, columns, rows, rounds, own, channel, first_pixel, end;

    INLINE Place(const Norm &n, u32 block = blockIdx.x) : n(n) {
        u32 slabs = n.channels / n.slab_channels;
        image = block / slabs;
        slab = block % slabs;
        slab_start = slab * n.slab_channels;
        columns = n.slab_channels / CHUNK;
        rows = THREADS / columns;
        rounds = (n.pixels + BATCH * rows - 1) / (BATCH * rows);
        own = threadIdx.x % columns * CHUNK;
        channel = slab_start + own;
        first_pixel = threadIdx.x / columns;
        end = first_pixel < rows ? n.pixels : 0;
    }

    INLINE u32 pixel(u32 round, u32 i) const { return first_pixel + (BATCH * round + i) * rows; }
    INLINE u32 width() const { return n.channels / n.groups; }
    // The index, among all images' groups, of the group of a channel of the slab.
    INLINE u32 group_of(u32 c) const { return image * n.groups + (slab_start + c) / width(); }
    INLINE const float *slab_of(const float *affine) const { return affine + (image * n.affine_stride + slab_start); }

    template <class T> INLINE Column<T> column_of(T *tensor) const {
        return {tensor + (image * n.pixels * n.channels + channel), n.channels};
    }

    template <class T> INLINE Column<T> column_of(const Joined<T> &joined) const {
        bool is_first = channel < n.first_channels;
        u32 stride = is_first ? n.first_channels : n.channels - n.first_channels;
        T *start = is_first ? joined.first + channel : joined.second + (channel - n.first_channels);
        return {start + image * n.pixels * stride, stride};
    }

    // Pixels past the end are zeros.
    INLINE void read(Packed (&chunks)[BATCH], const Column<const Act> &column, u32 round) const {
        UNROLL for (u32 i = 0; i < BATCH; i++) load_words<16>(chunks[i].words, column.at(pixel(round, i)), pixel(round, i) < end);
    }

    // Starts a round's pixels on their way, where there are no registers to load them into yet.
    INLINE void prefetch(const Column<const Act> &column, u32 round) const {
        UNROLL for (u32 i = 0; i < BATCH; i++) {
            asm volatile("prefetch.global.L2 [%0];" ::"l"(column.at(min(pixel(round, i), n.pixels - 1))));
        }
    }

    INLINE Vec<CHUNK> own_of(const float *per_channel) const {
        Vec<CHUNK> v;
        UNROLL for (u32 j = 0; j < CHUNK; j++) v[j] = per_channel[own + j];
        return v;
    }

    // Calls `visit(channel in the slab)`, spread over the block, and then waits for the block.
    template <class Visit> INLINE void visit_channels(Visit visit) const {
        ROLLED for (u32 c = threadIdx.x; c < n.slab_channels; c += THREADS) visit(c);
        __syncthreads();
    }

    // Bit `8 * i + j` is set if dropout keeps channel j of the round's pixel i. All threads call it together.
    INLINE u32 kept(const Key &key, u32 round) const {
        // One draw serves 8 channels. Where two neighbouring threads share those, each draws for half of the pixels.
        constexpr u32 SHARERS = 8 / CHUNK;
        constexpr u32 DRAWS = BATCH / SHARERS;
        u32 sharer = threadIdx.x % SHARERS;
        u32 bits = 0;
        ROLLED for (u32 i = sharer * DRAWS, draw = 0; draw < DRAWS; i++, draw++) {
            bits |= key.kept(n.purpose, image, (pixel(round, i) * n.channels + channel) / 8, n.threshold) << 8 * i;
        }
        if (SHARERS > 1) bits |= __shfl_xor_sync(ALL_LANES, bits, 1);
        return bits >> CHUNK * sharer;
    }

    INLINE void drop(u32 kept, u32 i, Vec<CHUNK> &v) const {
        UNROLL for (u32 j = 0; j < CHUNK; j++) v[j] *= kept & 1u << (8 * i + j) ? n.gain : 0;
    }
};

// Gives each channel its mean, and its sum of squared deviations from that.
INLINE void take_moments(const Place &p, const Column<const Act> &x, PerChannel &moments) {
    // A thread sums deviations from its own first pixel, so a large mean does not cancel the variance.
    Vec<CHUNK> pivot = load<CHUNK>(x.at(p.first_pixel), p.first_pixel < p.end);
    Vec<CHUNK> sum = {};
    Vec<CHUNK> squares = {};
    float count = 0;
    ROLLED for (u32 round = 0; round < p.rounds; round++) {
        Packed xs[BATCH];
        p.read(xs, x, round);
        UNROLL for (u32 i = 0; i < BATCH; i++) {
            float exists = p.pixel(round, i) < p.end;
            count += exists;
            Vec<CHUNK> value = xs[i].unpacked();
            UNROLL for (u32 j = 0; j < CHUNK; j++) {
                float deviation = value[j] - exists * pivot[j];
                sum[j] += deviation;
                squares[j] += deviation * deviation;
            }
        }
    }
    Vec<CHUNK> own_mean = pivot;
    float per_pixel = 1 / fmaxf(count, 1);
    own_mean.add(sum, per_pixel);
    Vec<CHUNK> share = own_mean;
    share.scale(count / p.n.pixels);
    column_sums(share, p.columns, moments.first);
    Vec<CHUNK> mean = p.own_of(moments.first);
    UNROLL for (u32 j = 0; j < CHUNK; j++) {
        float offset = own_mean[j] - mean[j];
        squares[j] += count * offset * offset - per_pixel * sum[j] * sum[j];
    }
    column_sums(squares, p.columns, moments.second);
}

struct Forward {
    Joined<const Act> x;
    Act *y;
    const float *gamma, *beta;
    float2 *stats;
    const Key *key;
};

RESIDENT_KERNEL(THREADS, 2) group_norm_rows(Forward f, Norm n, float eps) {
    __shared__ PerChannel moments, stats;
    Place p(n);
    Column<const Act> x = p.column_of(f.x);
    take_moments(p, x, moments);
    p.visit_channels([&](u32 c) {
        float2 pair = group_stats(moments, c - c % p.width(), p.width(), n.pixels, eps);
        stats.first[c] = pair.x;
        stats.second[c] = pair.y * p.slab_of(f.gamma)[c];
        if (c % p.width() == 0) f.stats[p.group_of(c)] = pair;
    });
    Vec<CHUNK> mean = p.own_of(stats.first);
    Vec<CHUNK> gain = p.own_of(stats.second);
    Vec<CHUNK> beta = load<CHUNK>(p.slab_of(f.beta) + p.own);
    Column<Act> y = p.column_of(f.y);
    Key key = f.key ? *f.key : Key{};
    ROLLED for (u32 round = p.rounds; round-- > 0;) {
        Packed xs[BATCH];
        p.read(xs, x, round);
        u32 kept = f.key ? p.kept(key, round) : 0;
        UNROLL for (u32 i = 0; i < BATCH; i++) {
            if (p.pixel(round, i) >= p.end) break;
            Vec<CHUNK> value = xs[i].unpacked();
            UNROLL for (u32 j = 0; j < CHUNK; j++) value[j] = (value[j] - mean[j]) * gain[j] + beta[j];
            apply_activation(n.activation, value);
            if (f.key) p.drop(kept, i, value);
            store(y.at(p.pixel(round, i)), value);
        }
    }
}

struct Backward {
    Joined<const Act> x;
    const Act *dy;
    Joined<const Act> add;
    Joined<Act> dx;
    const float *gamma, *beta;
    const float2 *stats;
    const Key *key;
    // [images, 2, channels]: each channel's sum of d, and then of d times the normalised input.
    float *partials;
    float *dgamma, *dbeta;
};

// The last block of a slab sums every image's partials into the gradients of beta and gamma.
INLINE void sum_affine_gradients(const Backward &b, const Place &p, bool accumulate, float *totals) {
    u32 images = gridDim.x / (p.n.channels / p.n.slab_channels);
    if (!is_last_to_arrive(p.slab, images)) return;
    u32 quads = p.n.slab_channels / 4;
    u32 rows = THREADS / quads;
    u32 end = threadIdx.x < rows * quads ? images : 0;
    ROLLED for (u32 half = 0; half < 2; half++) {
        const float *partials = b.partials + (half * p.n.channels + p.slab_start + threadIdx.x % quads * 4);
        Vec<4> sum = {};
        ROLLED for (u32 image = threadIdx.x / quads; image < end;) {
            UNROLL for (u32 i = 0; i < 8; i++, image += rows) {
                sum.add(load_from_other_block(partials + 2 * image * p.n.channels, image < end));
            }
        }
        column_sums(sum, quads, totals);
        float *out = (half ? b.dgamma : b.dbeta) + p.slab_start;
        p.visit_channels([&](u32 c) { out[c] = totals[c] + (accumulate ? out[c] : 0); });
    }
}

// With d the gradient at the activation's input, dx = gain * d + stretch * (x - mean) + shift.
RESIDENT_KERNEL(THREADS, 2) group_norm_grad_rows(Backward b, Norm n, float add_scale, u32 accumulate) {
    __shared__ PerChannel sums, pairs;
    __shared__ u32 kept_bits[KEPT_ROUNDS][THREADS];
    Place p(n);
    ROLLED for (u32 round = 0; b.key && round < min(p.rounds, KEPT_ROUNDS); round++) {
        kept_bits[round][threadIdx.x] = p.kept(*b.key, round);
    }
    auto kept_in = [&](u32 round) { return !b.key ? 0 : round < KEPT_ROUNDS ? kept_bits[round][threadIdx.x] : p.kept(*b.key, round); };
    const float *gamma = p.slab_of(b.gamma);
    p.visit_channels([&](u32 c) {
        float2 stats = b.stats[p.group_of(c)];
        pairs.first[c] = stats.x;
        pairs.second[c] = stats.y * gamma[c];
    });
    Vec<CHUNK> mean = p.own_of(pairs.first);
    Vec<CHUNK> gain = p.own_of(pairs.second);
    Vec<CHUNK> beta = load<CHUNK>(p.slab_of(b.beta) + p.own);
    Column<const Act> x = p.column_of(b.x);
    Column<const Act> dy = p.column_of(b.dy);
    // Turns x into x - mean, and dy into d.
    auto pull_back = [&](Vec<CHUNK> &centred, Vec<CHUNK> &d, u32 kept, u32 i) {
        Vec<CHUNK> affine;
        UNROLL for (u32 j = 0; j < CHUNK; j++) {
            centred[j] -= mean[j];
            affine[j] = centred[j] * gain[j] + beta[j];
        }
        if (b.key) p.drop(kept, i, d);
        apply_slope(n.activation, affine, d);
    };

    Vec<CHUNK> d_sum = {};
    Vec<CHUNK> moment = {};
    ROLLED for (u32 round = 0; round < p.rounds; round++) {
        u32 kept = kept_in(round);
        Packed xs[BATCH], dys[BATCH];
        p.read(xs, x, round);
        p.read(dys, dy, round);
        UNROLL for (u32 i = 0; i < BATCH; i++) {
            if (p.pixel(round, i) >= p.end) break;
            Vec<CHUNK> centred = xs[i].unpacked();
            Vec<CHUNK> d = dys[i].unpacked();
            pull_back(centred, d, kept, i);
            d_sum.add(d);
            UNROLL for (u32 j = 0; j < CHUNK; j++) moment[j] += d[j] * centred[j];
        }
    }
    column_sums(d_sum, p.columns, sums.first);
    column_sums(moment, p.columns, sums.second);
    p.visit_channels([&](u32 c) {
        float rstd = b.stats[p.group_of(c)].y;
        float along_one = 0;
        float along_x = 0;
        ROLLED for (u32 i = c - c % p.width(), end = i + p.width(); i < end; i++) {
            along_one += gamma[i] * sums.first[i];
            along_x += gamma[i] * sums.second[i];
        }
        float per_element = -rstd / (p.width() * n.pixels);
        pairs.first[c] = per_element * along_one;
        pairs.second[c] = per_element * (along_x * rstd) * rstd;
        if (b.partials) {
            float *partial = b.partials + (2 * p.image * n.channels + p.slab_start + c);
            partial[0] = sums.first[c];
            partial[n.channels] = sums.second[c] * rstd;
        }
    });

    Vec<CHUNK> shift = p.own_of(pairs.first);
    Vec<CHUNK> stretch = p.own_of(pairs.second);
    Column<const Act> add = p.column_of(b.add);
    Column<Act> dx = p.column_of(b.dx);
    ROLLED for (u32 round = p.rounds; round-- > 0;) {
        u32 kept = kept_in(round);
        Packed xs[BATCH], dys[BATCH];
        p.read(xs, x, round);
        p.read(dys, dy, round);
        if (b.add.first) p.prefetch(add, round);
        UNROLL for (u32 i = 0; i < BATCH; i++) {
            u32 pixel = p.pixel(round, i);
            if (pixel >= p.end) break;
            Vec<CHUNK> result = shift;
            Vec<CHUNK> centred = xs[i].unpacked();
            Vec<CHUNK> d = dys[i].unpacked();
            pull_back(centred, d, kept, i);
            UNROLL for (u32 j = 0; j < CHUNK; j++) result[j] = gain[j] * d[j] + (stretch[j] * centred[j] + result[j]);
            if (b.add.first) result.add(load<CHUNK>(add.at(pixel)), add_scale);
            store(dx.at(pixel), result);
        }
    }
    if (b.dgamma) sum_affine_gradients(b, Place(n, fresh_block_index()), accumulate, sums.first);
}
