// Fused attention and its gradients. The probabilities never leave the multiprocessor.
//
// A block owns 64 rows (pixels) of one head and a slice of its width, and walks over all the others: the keys
// where its rows are queries, and the queries where its rows are keys.
// For each group of them it takes the logits over the whole width, turns them into weights in
// registers, and multiplies those by its slice of the values. So a head may have any width; one that is
// wider than a slice repeats its logits in each. Inputs have their heads padded to whole chunks.
#include "product.cuh"

struct Heads {
    u32 queries, keys, heads, width, padded_width;
    // width^-1/2
    float scale;
};

template <u32 WARPS_ACROSS> struct Block {
    static constexpr u32 ROWS = 64;
    static constexpr u32 OTHERS = 32 * WARPS_ACROSS;
    static constexpr u32 SLICE = 64 * WARPS_ACROSS;
    using Logits = Product<ROWS, OTHERS, 2, WARPS_ACROSS>;
    using Output = Product<ROWS, SLICE, 2, WARPS_ACROSS>;
    using Weights = Resident<ROWS, OTHERS / DEPTH>;
    static constexpr u32 THREADS = Logits::THREADS;
    using Values = Matrix<Along::Index, SLICE, THREADS>;
    static constexpr u32 PIPELINE_BYTES = larger(Logits::PIPELINE_BYTES, Output::STAGES * Values::STAGE_BYTES);
    static constexpr u32 SHARED_BYTES = larger(PIPELINE_BYTES + Weights::BYTES, Output::DRAIN_BYTES);

    const Heads &h;
    // How many pixels there are of the kind that it owns, and of the kind that it walks over.
    u32 rows, others;
    // `head` counts over images too.
    u32 head, first_row, first_column;
    u32 shared = shared_address(dynamic_shared);
    Output output;

    // Each head has blocks for `tiled` rows, which may be more than there are.
    INLINE Block(const Heads &h, u32 index, u32 rows, u32 others, u32 tiled) : h(h), rows(rows), others(others) {
        u32 slices = (h.width + SLICE - 1) / SLICE;
        u32 row_tiles = (tiled + ROWS - 1) / ROWS;
        head = index / slices / row_tiles;
        first_row = index / slices % row_tiles * ROWS;
        first_column = index % slices * SLICE;
    }

    // A thread has the same four rows of the logits and of the output.
    static INLINE u32 row(u32 u) { return Logits::first_row() + 8 * u + lane_group(); }
    static INLINE u32 other(u32 v, u32 e) { return Logits::first_column() + 8 * v + 2 * lane_member() + e; }

    INLINE u32 head_offset(u32 pixels, u32 width) const { return (head / h.heads * pixels * h.heads + head % h.heads) * width; }

    INLINE Logits compare(const Act *own, const Act *theirs, u32 first_other) const {
        u32 stride = h.heads * h.padded_width;
        Matrix<Along::Depth, ROWS, THREADS> a(own + head_offset(rows, h.padded_width), stride, first_row, rows);
        Matrix<Along::Depth, OTHERS, THREADS> b(theirs + head_offset(others, h.padded_width), stride, first_other, others);
        Logits logits;
#ifdef PRECISION_F32
        // The exponential magnifies a large logit's rounding, and short sums round less.
        ROLLED for (u32 depth = 0; depth < h.padded_width; depth += 64) {
            Logits part;
            part.multiply(a, b, depth, min(depth + 64, h.padded_width), shared);
            UNROLL for (u32 i = 0; i < 32; i++) logits.sums[i / 8][i / 2 % 4][i % 2] += part.sums[i / 8][i / 2 % 4][i % 2];
        }
#else
        logits.multiply(a, b, 0, h.padded_width, shared);
#endif
        return logits;
    }

    INLINE void accumulate(const Logits &weights, const Act *values, u32 first_other) {
        Weights resident{shared + PIPELINE_BYTES};
        UNROLL for (u32 u = 0; u < 4; u++) {
            UNROLL for (u32 v = 0; v < 4; v++) resident.write_pair(row(u), other(v, 0), weights.sums[u][v][0], weights.sums[u][v][1]);
        }
        Values slice(values + head_offset(others, h.padded_width), h.heads * h.padded_width, first_column, h.padded_width);
        output.multiply(resident, slice, first_other, min(first_other + OTHERS, others), shared);
    }

    INLINE void scale_row(u32 u, float factor) {
        UNROLL for (u32 i = 0; i < 2 * Output::COLUMN_UNITS; i++) output.sums[u][i / 2][i % 2] *= factor;
    }

    INLINE void write(Act *y) const {
        y += head_offset(rows, h.width);
        auto write = [&](u32 down, u32 across, Vec<4>(&sums)[Output::BATCH]) {
            UNROLL for (u32 i = 0; i < Output::BATCH; i++) {
                u32 r = first_row + down + i * Output::BATCH_STEP;
                u32 c = first_column + across;
                if (r < rows & c < h.width) store(y + (r * h.heads * h.width + c), sums[i]);
            }
        };
        output.template drain<typename Weights::Layout, typename Values::Layout>(shared, write);
    }

    // Reduces each row over the threads that share it.
    template <class Op> static INLINE void reduce_rows(float (&values)[4], Op op) {
        __shared__ float parts[WARPS_ACROSS][ROWS];
        UNROLL for (u32 u = 0; u < 4; u++) {
            float part = warp_reduce<4>(values[u], op);
            if (lane_member() == 0) parts[threadIdx.x / 32 % WARPS_ACROSS][row(u)] = part;
        }
        __syncthreads();
        UNROLL for (u32 u = 0; u < 4; u++) {
            values[u] = parts[0][row(u)];
            UNROLL for (u32 warp = 1; warp < WARPS_ACROSS; warp++) values[u] = op(values[u], parts[warp][row(u)]);
        }
    }
};

// Online softmax: when a row's largest logit grows, what it has summed so far shrinks to match.
template <class B> INLINE void forward(const Act *q, const Act *k, const Act *v, Act *y, float *log_sums, const Heads &h) {
    B block(h, blockIdx.x, h.queries, h.keys, h.queries);
    float top[4] = {-INFINITY, -INFINITY, -INFINITY, -INFINITY};
    float total[4] = {};
    ROLLED for (u32 first = 0; first < h.keys; first += B::OTHERS) {
        auto logits = block.compare(q, k, first);
        float new_top[4];
        UNROLL for (u32 u = 0; u < 4; u++) {
            new_top[u] = top[u];
            UNROLL for (u32 i = 0; i < 8; i++) {
                float &logit = logits.sums[u][i / 2][i % 2];
                logit = first + B::other(i / 2, i % 2) < h.keys ? logit : -INFINITY;
                new_top[u] = fmaxf(new_top[u], logit);
            }
        }
        B::reduce_rows(new_top, Max());
        UNROLL for (u32 u = 0; u < 4; u++) {
            float decay = __expf((top[u] - new_top[u]) * h.scale);
            top[u] = new_top[u];
            total[u] *= decay;
            block.scale_row(u, decay);
            UNROLL for (u32 i = 0; i < 8; i++) {
                float &logit = logits.sums[u][i / 2][i % 2];
                logit = __expf((logit - top[u]) * h.scale);
                total[u] += logit;
            }
        }
        block.accumulate(logits, v, first);
    }
    B::reduce_rows(total, Sum());
    UNROLL for (u32 u = 0; u < 4; u++) {
        block.scale_row(u, 1 / total[u]);
        u32 row = block.first_row + B::row(u);
        if (block.first_column == 0 && B::other(0, 0) == 0 && row < h.queries) {
            log_sums[block.head * h.queries + row] = top[u] * h.scale + logf(total[u]);
        }
    }
    block.write(y);
}

struct Gradients {
    const Act *q, *k, *v, *dy;
    const float *log_sums, *expected;
    Act *dq, *dk, *dv;
};

// With p = softmax(scale q kᵀ) and s = scale p (dy vᵀ - expected): dq = s k, dk = sᵀ q and dv = pᵀ dy.
// A third of the blocks make each, so none adds to another's result.
template <class B> INLINE void backward(const Gradients &g, const Heads &h) {
    const bool makes_dq = blockIdx.x % 3 == 0;
    const bool makes_dv = blockIdx.x % 3 == 2;
    B block(h, blockIdx.x / 3, makes_dq ? h.queries : h.keys, makes_dq ? h.keys : h.queries, max(h.queries, h.keys));
    if (block.first_row >= block.rows) return;
    ROLLED for (u32 first = 0; first < block.others; first += B::OTHERS) {
        // Calls `change(u, v, e, value)` with each logit's query's entry of `per_query`.
        auto by_query = [&](const float *per_query, auto change) {
            auto entry = [&](u32 query, bool wanted) {
                return load<1>(per_query + (block.head * h.queries + query), wanted & query < h.queries)[0];
            };
            float of_row[4];
            UNROLL for (u32 u = 0; u < 4; u++) of_row[u] = entry(block.first_row + B::row(u), makes_dq);
            UNROLL for (u32 i = 0; i < 8; i++) {
                float of_other = entry(first + B::other(i / 2, i % 2), !makes_dq);
                UNROLL for (u32 u = 0; u < 4; u++) change(u, i / 2, i % 2, of_row[u] + of_other);
            }
        };
        auto weights = block.compare(makes_dq ? g.q : g.k, makes_dq ? g.k : g.q, first);
        by_query(g.log_sums, [&](u32 u, u32 v, u32 e, float log_sum) {
            float &weight = weights.sums[u][v][e];
            weight = __expf(first + B::other(v, e) < block.others ? weight * h.scale - log_sum : -INFINITY);
        });
        if (!makes_dv) {
            auto slopes = block.compare(makes_dq ? g.dy : g.v, makes_dq ? g.v : g.dy, first);
            by_query(g.expected, [&](u32 u, u32 v, u32 e, float expected) {
                weights.sums[u][v][e] *= h.scale * (slopes.sums[u][v][e] - expected);
            });
        }
        block.accumulate(weights, makes_dq ? g.k : makes_dv ? g.dy : g.q, first);
    }
    block.write(makes_dq ? g.dq : makes_dv ? g.dv : g.dk);
}

// The build script reads a kernel's dynamic shared memory from the constant that is named after it.
#define ATTENTION(slice)                                                                                     \
    using Block##slice = Block<slice / 64>;                                                                  \
    extern "C" {                                                                                             \
    __device__ u32 attention_##slice##_shared_bytes = Block##slice::SHARED_BYTES;                            \
    __device__ u32 attention_grad_##slice##_shared_bytes = Block##slice::SHARED_BYTES;                       \
    }                                                                                                        \
    KERNEL(Block##slice::THREADS)                                                                            \
    attention_##slice(const Act *q, const Act *k, const Act *v, Act *y, float *log_sums, Heads h) {           \
        forward<Block##slice>(q, k, v, y, log_sums, h);                                                      \
    }                                                                                                        \
    KERNEL(Block##slice::THREADS) attention_grad_##slice(Gradients g, Heads h) { backward<Block##slice>(g, h); }

ATTENTION(128)
#ifndef PRECISION_F32
// In f32 this takes more shared memory than sm_75 has.
ATTENTION(256)
#endif

// expected[image, head, pixel] = dy · y over the head. A warp takes each of the `count`.
KERNEL(THREADS) attention_expected(const Act *y, const Act *dy, float *expected, Heads h, u32 count) {
    u32 index = (blockIdx.x * THREADS + threadIdx.x) / 32;
    u32 head = index / h.queries;
    if (index >= count) return;
    u32 start = ((head / h.heads * h.queries + index % h.queries) * h.heads + head % h.heads) * h.width;
    float sum = 0;
    ROLLED for (u32 at = start + threadIdx.x % 32 * 4; at < start + h.width; at += 128) {
        Vec<4> a = load<4>(y + at);
        Vec<4> b = load<4>(dy + at);
#ifdef PRECISION_TF32
        // The gradient subtracts this from products in which dy is rounded. With dy rounded alike here,
        // that error cancels.
        UNROLL for (u32 i = 0; i < 4; i++) b[i] = __uint_as_float(to_factor<true>(__float_as_uint(b[i])));
#endif
        UNROLL for (u32 i = 0; i < 4; i++) sum += a[i] * b[i];
    }
    sum = warp_reduce(sum);
    if (threadIdx.x % 32 == 0) expected[index] = sum;
}
