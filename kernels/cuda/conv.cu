// The kernels of one convolution and of its gradients, in each tile. conv.cuh has their method.
#include "bias.cuh"
#include "conv.cuh"

CONVOLUTIONS(128x128)
CONVOLUTIONS(128x64)
CONVOLUTIONS(64x64)
CONVOLUTIONS(128x32)

KERNEL(THREADS) conv_finish(Targets<Act> t, Epilogue epilogue, Extents e, u32 run, u32 padded_run) {
    finish(t, epilogue, e, run, padded_run);
}

KERNEL(THREADS) conv_weight_grad_finish(Targets<float> t, Epilogue epilogue, Extents e, u32 run, u32 padded_run) {
    finish(t, epilogue, e, run, padded_run);
}

// Matrices of `rows` by `columns` grow with zeros to `padded_rows` by `padded_columns`.
struct Padding {
    u32 count, rows, columns, padded_rows, padded_columns;

    template <class X> INLINE void apply(const X *x, Act *y) const {
        u32 at = blockIdx.x * THREADS + threadIdx.x;
        u32 column = at % padded_columns;
        u32 line = at / padded_columns;
        u32 row = line % padded_rows;
        u32 from = (line / padded_rows * rows + row) * columns + column;
        if (at < count) store(y + at, load<1>(x + from, row < rows & column < columns));
    }
};

KERNEL(THREADS) pad(const Act *x, Act *y, Padding padding) { padding.apply(x, y); }

KERNEL(THREADS) pad_weight(const float *x, Act *y, Padding padding) { padding.apply(x, y); }

KERNEL(THREADS) bias_partials(const Act *dy, float *partials, u32 pixels, u32 channels, u32 slab, u32 chunks, u32 chunk_pixels) {
    sum_bias_chunk(dy, partials, pixels, channels, slab, chunks, chunk_pixels);
}

KERNEL(THREADS)
bias_finish(float *partials, float *dbias, Act *dimage_bias, u32 images, u32 chunks, u32 channels, float scale, u32 accumulate) {
    BiasGrad op{.partials = partials, .dbias = dbias, .dimage_bias = dimage_bias, .channels = channels, .chunks = chunks,
                .images = images, .scale = scale, .accumulate = accumulate};
    op.finish(4 * blockIdx.x, 1);
}

KERNEL(THREADS) bias_grad(BiasGrad op) { op.run(); }

// Nothing but the main loop's arithmetic: a thread does 2048 FLOPs in each round.
KERNEL(THREADS) peak(float *y, u32 rounds, u32 zero) {
    Product<32, 32, 1, 1> p;
#ifdef PRECISION_F32
    float factor = __uint_as_float(zero);
    UNROLL for (u32 i = 0; i < 32; i++) p.sums[i / 8][i / 2 % 4][i % 2] = i;
    ROLLED for (u32 round = 0; round < 8 * rounds; round++) {
        UNROLL for (u32 i = 0; i < 128; i++) {
            float &sum = p.sums[i / 8 % 4][i / 2 % 4][i % 2];
            sum = fmaf(sum, factor, factor);
        }
    }
#else
    decltype(p)::Factors factors;
    UNROLL for (u32 i = 0; i < 8; i++) factors.a[i / 2][i % 2] = factors.b[i / 2][i % 2] = zero * (i + threadIdx.x);
    ROLLED for (u32 round = 0; round < rounds; round++) {
        UNROLL for (u32 i = 0; i < sizeof(Act); i++) p.multiply_half(factors);
    }
#endif
    float total = 0;
    UNROLL for (u32 i = 0; i < 32; i++) total += p.sums[i / 8][i / 2 % 4][i % 2];
    // Only so that the sums are used: they are zeros.
    if (total != 0) *y = total;
}
