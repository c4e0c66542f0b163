// Convolution and its gradients, as implicit matrix products. They are bound by arithmetic.
//
//                     rows            columns    depth
//   conv              output pixels   outputs    (tap, input)
//   conv_input_grad   input pixels    inputs     (tap, output)
//   conv_weight_grad  (tap, input)    outputs    output pixels
//
// Activations are NHWC and weights [tap, input, output], both of type Act and with channels in whole
// chunks; `pad` makes them so where they are not. Block (split, row tile, column tile) either finishes
// its sums or leaves them in `partials`. The splits are then added in order, by the tile's last block to
// arrive or by a `*_finish` kernel.
#pragma once
#include "arrival.cuh"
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
        Vec<N> bias = load<N>(t.bias + column, t.bias && column < columns);
        Vec<N> added[BATCH];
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
    // Whether a tile's last block adds up the splits.
    u32 merges;
};

// A block may declare this much shared memory. More must be dynamic.
constexpr u32 STATIC_SHARED_LIMIT = 48 << 10;

template <u32 BYTES> INLINE u32 reserve_shared() {
    if constexpr (BYTES > STATIC_SHARED_LIMIT) {
        return shared_address(dynamic_shared);
    } else {
        __shared__ __align__(128) char shared[BYTES];
        return shared_address(shared);
    }
}

template <class P> struct Block {
    u32 split, tile, row, column;

    INLINE Block(const Extents &e, u32 index = blockIdx.x) {
        u32 across = (e.columns + P::COLUMNS - 1) / P::COLUMNS;
        u32 down = (e.rows + P::ROWS - 1) / P::ROWS;
        split = index / across / down;
        tile = index - split * across * down;
        row = tile / across * P::ROWS;
        column = tile % across * P::COLUMNS;
    }

    template <class A, class B, class Y>
    INLINE void run(const A &a, const B &b, const Targets<Y> &t, const Epilogue &epilogue, const Extents &e) const {
        u32 shared = reserve_shared<P::SHARED_BYTES>();
        P product;
        u32 begin = split * e.split_depth;
        product.multiply(a, b, begin, min(begin + e.split_depth, e.depth), shared);
        Block(e, fresh_block_index()).template write_sums<A, B>(product, shared, t, epilogue, e);
    }

    template <class A, class B, class Y>
    INLINE void write_sums(const P &product, u32 shared, const Targets<Y> &t, const Epilogue &epilogue, const Extents &e) const {
        auto write = [&](u32 down, u32 across, Vec<4>(&sums)[P::BATCH]) {
            if (!t.partials) return epilogue.apply(t, row + down, P::BATCH_STEP, column + across, sums);
            UNROLL for (u32 i = 0; i < P::BATCH; i++) {
                u32 r = row + down + i * P::BATCH_STEP;
                u32 c = column + across;
                if (r < e.rows & c < e.columns) store(t.partials + ((split * e.rows + r) * e.columns + c), sums[i]);
            }
        };
        product.template drain<typename A::Layout, typename B::Layout>(shared, write);
        if (e.merges) Block(e, fresh_block_index()).merge(t, epilogue, e);
    }

    // A thread takes four columns of BATCH rows from AHEAD splits at a time, so that many loads are in flight.
    template <class Y> INLINE void merge(const Targets<Y> &t, const Epilogue &epilogue, const Extents &e) const {
        constexpr u32 BATCH = 4;
        constexpr u32 AHEAD = 4;
        constexpr u32 ROW_THREADS = P::COLUMNS / 4;
        constexpr u32 STEP = P::THREADS / ROW_THREADS;
        u32 splits = (e.depth + e.split_depth - 1) / e.split_depth;
        if (!is_last_to_arrive(tile, splits)) return;
        u32 c = column + threadIdx.x % ROW_THREADS * 4;
        u32 end = c < e.columns ? min(row + P::ROWS, e.rows) : 0;
        ROLLED for (u32 r = row + threadIdx.x / ROW_THREADS; r < end; r += BATCH * STEP) {
            Vec<4> sums[BATCH] = {};
            ROLLED for (u32 first = 0; first < splits; first += AHEAD) {
                UNROLL for (u32 i = 0; i < AHEAD * BATCH; i++) {
                    u32 part = first + i / BATCH;
                    u32 own_row = r + i % BATCH * STEP;
                    const float *partial = t.partials + ((part * e.rows + own_row) * e.columns + c);
                    sums[i % BATCH].add(load_from_other_block(partial, part < splits & own_row < end));
                }
            }
            epilogue.apply(t, r, STEP, c, sums);
        }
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

#define PRODUCT(name, method, Y, P)                                                                                \
    KERNEL(P::THREADS) name(const Act *a, const Act *b, Targets<Y> t, Epilogue epilogue, Extents e, Gather g) {    \
        method<P>(a, b, t, epilogue, e, g);                                                                        \
    }

// The three kernels of the product `Tile##tile`.
#define CONVOLUTIONS(tile)                                       \
    PRODUCT(conv_##tile, forward, Act, Tile##tile)               \
    PRODUCT(conv_input_grad_##tile, input_grad, Act, Tile##tile) \
    PRODUCT(conv_weight_grad_##tile, weight_grad, float, Tile##tile)

// The same with dynamic shared memory, whose size the build script reads from a constant named after the kernel.
#define LARGE_CONVOLUTIONS(tile)                                                      \
    extern "C" {                                                                      \
    __device__ u32 conv_##tile##_shared_bytes = Tile##tile::SHARED_BYTES;             \
    __device__ u32 conv_input_grad_##tile##_shared_bytes = Tile##tile::SHARED_BYTES;  \
    __device__ u32 conv_weight_grad_##tile##_shared_bytes = Tile##tile::SHARED_BYTES; \
    }                                                                                 \
    CONVOLUTIONS(tile)

// Each run of `run` rows of y has `padded_run` rows in the product.
template <class Y> INLINE void finish(const Targets<Y> &t, const Epilogue &epilogue, const Extents &e, u32 run, u32 padded_run) {
    visit_own_run<4>(epilogue.rows * epilogue.columns, epilogue.columns % 4 == 0, [&]<u32 N>(Width<N>, u32 at) {
        u32 row = at / epilogue.columns;
        u32 column = at % epilogue.columns;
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
