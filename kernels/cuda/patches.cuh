// The factors that make a convolution a matrix product without ever storing its patches.
#pragma once
#include "tile.cuh"

// Every position of a grid gathers one pixel of a source image for each tap.
struct Gather {
    Divisor grid_pixels, grid_width, kernel_width;
    // Of the source, and a multiple of CHUNK.
    Divisor channels;
    u32 height, width, kernel_height, stride, dilation, pad_top, pad_left;
};

// Rows are positions, and the depth is (tap, channel). Under ADJOINT the positions are the convolution's
// inputs and the source is its output.
template <bool ADJOINT, u32 EXTENT, u32 BLOCK_THREADS> struct Patches : Share<Along::Depth, EXTENT, BLOCK_THREADS> {
    using Base = Share<Along::Depth, EXTENT, BLOCK_THREADS>;
    const Act *data;
    const Gather &g;
    // The offset that tap (0, 0) would have, which may wrap.
    u32 corner[Base::COUNT];
    // A bit for each row of the kernel that meets the source, and 16 bits up one for each column.
    u32 inside[Base::COUNT] = {};

    INLINE Patches(const Act *data, const Gather &g, u32 first, u32 positions) : data(data), g(g) {
        u32 top[Base::COUNT], left[Base::COUNT];
        UNROLL for (u32 i = 0; i < Base::COUNT; i++) {
            u32 column = first + Base::index(i);
            u32 image = g.grid_pixels.split(column);
            u32 row = g.grid_width.split(column);
            top[i] = ADJOINT ? row + g.pad_top : row * g.stride - g.pad_top;
            left[i] = ADJOINT ? column + g.pad_left : column * g.stride - g.pad_left;
            corner[i] = ((image * g.height + unstride(top[i])) * g.width + unstride(left[i])) * g.channels.value;
        }
        ROLLED for (u32 tap = 0; tap < max(g.kernel_height, g.kernel_width.value); tap++) {
            UNROLL for (u32 i = 0; i < Base::COUNT; i++) {
                bool exists = first + Base::index(i) < positions;
                inside[i] |= (u32(exists & meets(top[i], tap, g.height)) | u32(meets(left[i], tap, g.width)) << 16) << tap;
            }
        }
    }

    // The stride is 1 or 2.
    INLINE u32 unstride(u32 n) const { return ADJOINT ? n >> (g.stride - 1) : n; }

    INLINE bool meets(u32 start, u32 tap, u32 size) const {
        u32 reach = tap * g.dilation;
        return ADJOINT ? ((start - reach) & (g.stride - 1)) == 0 & unstride(start - reach) < size : start + reach < size;
    }

    INLINE void locate(u32 depth, Origin (&origins)[Base::COUNT]) const {
        u32 channel = depth;
        u32 column = g.channels.split(channel);
        u32 row = g.kernel_width.split(column);
        // Far past the end of the depth the shifts overflow, which `__funnelshift_l` keeps defined.
        u32 needed = __funnelshift_l(0, 1, row) | 0x10000 << column;
        u32 pixels = unstride(row) * g.width + unstride(column);
        u32 step = (ADJOINT ? -pixels : pixels) * (g.dilation * g.channels.value) + channel;
        UNROLL for (u32 i = 0; i < Base::COUNT; i++) origins[i] = {corner[i] + step, (needed & ~inside[i]) == 0};
    }
};

// The weight as the input's gradient needs it: columns are input channels, and the depth is (tap, output).
template <u32 EXTENT, u32 BLOCK_THREADS> struct AdjointWeight : Matrix<Along::Depth, EXTENT, BLOCK_THREADS> {
    using Base = Matrix<Along::Depth, EXTENT, BLOCK_THREADS>;
    const Divisor &outputs;

    INLINE AdjointWeight(const Act *data, const Divisor &outputs, u32 first, u32 inputs)
        : Base(data, outputs.value, first, inputs), outputs(outputs) {}

    INLINE void locate(u32 depth, Origin (&origins)[Base::COUNT]) const {
        u32 tap = outputs.split(depth);
        Base::locate(tap * Base::indices * outputs.value + depth, origins);
    }
};

// The transpose of `Patches`: rows are (tap, channel), and the depth is positions.
template <u32 EXTENT, u32 BLOCK_THREADS> struct TransposedPatches : Share<Along::Index, EXTENT, BLOCK_THREADS> {
    using Base = Share<Along::Index, EXTENT, BLOCK_THREADS>;
    const Act *data;
    const Gather &g;
    u32 down[Base::COUNT], across[Base::COUNT], step[Base::COUNT];

    INLINE TransposedPatches(const Act *data, const Gather &g, u32 first, u32 rows) : data(data), g(g) {
        UNROLL for (u32 i = 0; i < Base::COUNT; i++) {
            u32 channel = first + Base::index(i);
            u32 column = g.channels.split(channel);
            u32 row = g.kernel_width.split(column);
            down[i] = first + Base::index(i) < rows ? row * g.dilation - g.pad_top : g.height;
            across[i] = column * g.dilation - g.pad_left;
            step[i] = (down[i] * g.width + across[i]) * g.channels.value + channel;
        }
    }

    INLINE void locate(u32 depth, Origin (&origins)[Base::COUNT]) const {
        u32 image = g.grid_pixels.split(depth);
        u32 row = g.grid_width.split(depth) * g.stride;
        u32 column = depth * g.stride;
        u32 centre = ((image * g.height + row) * g.width + column) * g.channels.value;
        UNROLL for (u32 i = 0; i < Base::COUNT; i++) {
            origins[i] = {centre + step[i], row + down[i] < g.height && column + across[i] < g.width};
        }
    }
};
