// The gradient of a convolution's biases: sums of `dy` over pixels, and then over images. It is bound by memory.
//
// Block (image, chunk, slab) sums a chunk of pixels for `slab` quads of channels, as src/backend/gpu/conv.rs lays out.
#pragma once
#include "arrival.cuh"

INLINE void sum_bias_chunk(const Act *dy, float *partials, u32 pixels, u32 channels, u32 slab, u32 chunks, u32 chunk_pixels) {
    __shared__ float totals[32];
    u32 quads = (channels + 3) / 4;
    u32 slabs = (quads + slab - 1) / slab;
    u32 rows = THREADS / slab;
    u32 part = blockIdx.x / slabs;
    u32 first_channel = blockIdx.x % slabs * slab * 4;
    u32 first = part / chunks * pixels + part % chunks * chunk_pixels;
    u32 end = min(first + chunk_pixels, (part / chunks + 1) * pixels);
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

struct BiasGrad {
    const Act *dy;
    float *partials, *dbias;
    Act *dimage_bias;
    u32 pixels, channels, slab, chunks, chunk_pixels, images;
    float scale;
    u32 accumulate;

    // Adds up the partials of `quads` quads from `first_channel` on. Rows of threads share out the images.
    INLINE void finish(u32 first_channel, u32 quads) const {
        __shared__ float totals[32];
        u32 stride = (channels + 3) / 4 * 4;
        u32 rows = THREADS / quads;
        u32 channel = first_channel + threadIdx.x % quads * 4;
        u32 end = threadIdx.x < rows * quads && channel < channels ? images : 0;
        Vec<4> total = {};
        ROLLED for (u32 image = threadIdx.x / quads; image < end; image += rows) {
            Vec<4> sum = {};
            ROLLED for (u32 chunk = 0; chunk < chunks;) {
                UNROLL for (u32 i = 0; i < 4; i++, chunk++) {
                    sum.add(load_from_other_block(partials + ((image * chunks + chunk) * stride + channel), chunk < chunks));
                }
            }
            total.add(sum, scale);
            if (dimage_bias) {
                visit_run<4>(channel, channels, channels % 4 == 0, [&]<u32 N>(Width<N>, u32 at) {
                    Vec<N> run;
                    UNROLL for (u32 i = 0; i < N; i++) run[i] = scale * sum[i];
                    store(dimage_bias + (image * channels + at), run);
                    // The next single channel finds its own sum first.
                    sum = {sum[1], sum[2], sum[3]};
                });
            }
        }
        column_sums(total, quads, totals);
        u32 own = first_channel + threadIdx.x;
        if (threadIdx.x < 4 * quads && own < channels) dbias[own] = totals[threadIdx.x] + (accumulate ? dbias[own] : 0);
    }

    // Both steps in one launch: a slab's last block finishes it.
    INLINE void run() const {
        sum_bias_chunk(dy, partials, pixels, channels, slab, chunks, chunk_pixels);
        u32 own_slab = blockIdx.x % ((channels + 4 * slab - 1) / (4 * slab));
        if (is_last_to_arrive(own_slab, images * chunks)) finish(own_slab * 4 * slab, slab);
    }
};
