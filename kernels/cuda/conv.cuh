// Convolution and its gradients, as implicit matrix products. They are bound by arithmetic.
//
//                     rows            columns    depth
//   conv              output pixels   outputs    (tap, input)
//   conv_input_grad   input pixels    inputs     (tap, output)
//   conv_weight_grad  (tap, input)    outputs    output pixels
//
// Activations are NHWC and weights [tap, input, output], both of type Act and with channels in whole
// chunks; `pad` makes them so where they are not. Block (split, row tile, column tile) either finishes
// its sums or leaves them in `partials`, where a `*_finish` kernel adds the splits in order.
#pragma once
#include "patches.cuh"
#include "product.cuh"

template <class Y> struct Targets {
    Y *y;
    const float *bias;
    const Y *image_bias, *add;
    // [splits, rows, columns] of the product.
    float *partials;
};

// y = scale * (sum + bias + image_bias) + add_scale * add, where y is `rows` by `columns`.
struct Epilogue {
    u32 rows, columns;
    Divisor image_rows;
    u32 image_bias_stride;
    float scale, add_scale;
    u32 relu;

    template <class Y, u32 N, u32 BATCH>
    INLINE void apply(const Targets<Y> &t, u32 first_row, u32 step, u32 column, Vec<N> (&sums)[BATCH]) const {
        auto row = [&](u32 i) { return first_row + i * step; };
        auto exists = [&](u32 i) { return row(i) < rows & column < columns; };
        Vec<N> bias = load<N>(t.bias + column, t.bias && column < columns), added[BATCH];
        UNROLL for (u32 i = 0; i < BATCH; i++) added[i] = load<N>(t.add + (row(i) * columns + column), t.add && exists(i));
        if (t.image_bias) {
            UNROLL for (u32 i = 0; i < BATCH; i++) {
                sums[i].add(load<N>(t.image_bias + (image_rows.quotient(row(i)) * image_bias_stride + column), exists(i)));
            }
        }
        UNROLL for (u32 i = 0; i < BATCH; i++) {
            UNROLL for (u32 j = 0; j < N; j++) {
                float value = scale * (sums[i][j] + bias[j]) + add_scale * added[i][j];
                sums[i][j] = relu && value < 0 ? 0 : value;
            }
            if (exists(i)) store(t.y + (row(i) * columns + column), sums[i]);
        }
    }
};

// The product, with its channels padded.
struct Extents {
    u32 rows, columns, depth, split_depth;
};

template <class P> struct Block {
    u32 split, row, column;

    INLINE Block(const Extents &e) {
        u32 across = (e.columns + P::COLUMNS - 1) / P::COLUMNS, down = (e.rows + P::ROWS - 1) / P::ROWS;
        split = blockIdx.x / across / down;
        row = blockIdx.x / across % down * P::ROWS;
        column = blockIdx.x % across * P::COLUMNS;
    }

    template <class A, class B, class Y>
    INLINE void run(const A &a, const B &b, const Targets<Y> &t, const Epilogue &epilogue, const Extents &e) const {
        __shared__ __align__(128) char shared[P::SHARED_BYTES];
        P product;
        u32 begin = split * e.split_depth;
        product.multiply(a, b, begin, min(begin + e.split_depth, e.depth), shared_address(shared));
        auto write = [&](u32 down, u32 across, Vec<4>(&sums)[P::BATCH]) {
            if (!t.partials) return epilogue.apply(t, row + down, P::BATCH_STEP, column + across, sums);
            UNROLL for (u32 i = 0; i < P::BATCH; i++) {
                u32 r = row + down + i * P::BATCH_STEP, c = column + across;
                if (r < e.rows & c < e.columns) store(t.partials + ((split * e.rows + r) * e.columns + c), sums[i]);
            }
        };
        product.template drain<typename A::Layout, typename B::Layout>(shared_address(shared), write);
    }
};

#ifdef PRECISION_F32
// Tiles in flight take registers here, which leaves room for half as many sums.
using Tile128x128 = Product<128, 128, 2, 4>;
#else
using Tile128x128 = Product<128, 128, 2, 2>;
#endif
using Tile128x64 = Product<128, 64, 2, 2>;
using Tile64x64 = Product<64, 64, 2, 2>;
using Tile128x32 = Product<128, 32, 4, 1>;

template <class P>
INLINE void forward(const Act *x, const Act *weight, const Targets<Act> &t, const Epilogue &epilogue, const Extents &e, const Gather &g) {
    Block<P> block(e);
    block.run(Patches<false, P::ROWS, P::THREADS>(x, g, block.row, e.rows),
              Matrix<Along::Index, P::COLUMNS, P::THREADS>(weight, e.columns, block.column, e.columns), t, epilogue, e);
}

template <class P>
INLINE void input_grad(const Act *dy, const Act *weight, const Targets<Act> &t, const Epilogue &epilogue, const Extents &e, const Gather &g) {
    Block<P> block(e);
    block.run(Patches<true, P::ROWS, P::THREADS>(dy, g, block.row, e.rows),
              AdjointWeight<P::COLUMNS, P::THREADS>(weight, g.channels, block.column, e.columns), t, epilogue, e);
}

template <class P>
INLINE void weight_grad(const Act *x, const Act *dy, const Targets<float> &t, const Epilogue &epilogue, const Extents &e, const Gather &g) {
    Block<P> block(e);
    block.run(TransposedPatches<P::ROWS, P::THREADS>(x, g, block.row, e.rows),
              Matrix<Along::Index, P::COLUMNS, P::THREADS>(dy, e.columns, block.column, e.columns), t, epilogue, e);
}

// Each run of `run` rows of y has `padded_run` rows in the product.
template <class Y> INLINE void finish(const Targets<Y> &t, const Epilogue &epilogue, const Extents &e, u32 run, u32 padded_run) {
    visit_own_run<4>(epilogue.rows * epilogue.columns, epilogue.columns % 4 == 0, [&]<u32 N>(Width<N>, u32 at) {
        u32 row = at / epilogue.columns, column = at % epilogue.columns;
        const float *partial = t.partials + ((row / run * padded_run + row % run) * e.columns + column);
        Vec<N> sum[1] = {};
        ROLLED for (u32 depth = 0; depth < e.depth;) {
            UNROLL for (u32 i = 0; i < 4; i++, depth += e.split_depth, partial += e.rows * e.columns) {
                sum[0].add(load<N>(partial, depth < e.depth));
            }
        }
        epilogue.apply(t, row, 0, column, sum);
    });
}

// The two steps of a bias gradient, as src/backend/gpu/conv.rs defines them. They are bound by memory.
INLINE void sum_bias_chunk(const Act *dy, float *partials, u32 pixels, u32 channels, u32 slab, u32 chunks, u32 chunk_pixels) {
    __shared__ float totals[32];
    u32 quads = (channels + 3) / 4, slabs = (quads + slab - 1) / slab, rows = THREADS / slab;
    u32 part = blockIdx.x / slabs, first_channel = blockIdx.x % slabs * slab * 4;
    u32 first = part / chunks * pixels + part % chunks * chunk_pixels, end = min(first + chunk_pixels, (part / chunks + 1) * pixels);
    u32 channel = first_channel + threadIdx.x % slab * 4;
    Vec<4> sum = {};
    ROLLED for (u32 pixel = first + threadIdx.x / slab; pixel < end && threadIdx.x < rows * slab;) {
        if (channels % 4 == 0) {
            UNROLL for (u32 i = 0; i < 8; i++, pixel += rows) {
                sum.add(load<4>(dy + (pixel * channels + channel), pixel < end & channel < channels));
            }
        } else {
            UNROLL for (u32 i = 0; i < 4; i++) sum[i] += load<1>(dy + (pixel * channels + channel + i), channel + i < channels)[0];
            pixel += rows;
        }
    }
    column_sums(sum, slab, totals);
    if (threadIdx.x < min(4 * slab, 4 * quads - first_channel)) {
        partials[part * 4 * quads + first_channel + threadIdx.x] = totals[threadIdx.x];
    }
}

INLINE void finish_bias(const float *partials, float *dbias, Act *dimage_bias, u32 images, u32 chunks, u32 channels, float scale, u32 accumulate) {
    __shared__ float totals[4];
    u32 first = 4 * blockIdx.x, stride = (channels + 3) / 4 * 4;
    Vec<4> total = {};
    ROLLED for (u32 image = threadIdx.x; image < images; image += THREADS) {
        Vec<4> sum = {};
        ROLLED for (u32 chunk = 0; chunk < chunks; chunk++) sum.add(load<4>(partials + ((image * chunks + chunk) * stride + first)));
        total.add(sum, scale);
        UNROLL for (u32 i = 0; i < 4; i++) {
            if (dimage_bias && first + i < channels) store(dimage_bias + (image * channels + first + i), Vec<1>{scale * sum[i]});
        }
    }
    column_sums(total, 1, totals);
    u32 channel = first + threadIdx.x;
    if (threadIdx.x < 4 && channel < channels) dbias[channel] = totals[threadIdx.x] + (accumulate ? dbias[channel] : 0);
}
