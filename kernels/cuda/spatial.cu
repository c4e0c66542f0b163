// Resampling, pooling, resizing and maps along one axis, as src/backend/gpu/spatial.rs defines them.
//
// A thread takes 16 bytes of one output pixel. Windows overlap, and the caches serve the repeats.
#include "common.cuh"

struct Images {
    u32 count, channels, x_height, x_width, y_height, y_width;

    // `compute(width, channel of the input's first pixel, row, column, channel)` gives a run of y, less `add`.
    template <class Compute> INLINE void fill(const Act *x, Act *y, const Act *add, Compute compute) const {
        visit_own_run<CHUNK>(count, channels % CHUNK == 0, [&]<u32 N>(Width<N> width, u32 at) {
            u32 pixel = at / channels;
            u32 channel = at % channels;
            u32 line = pixel / y_width;
            const Act *image = x + (line / y_height * x_height * x_width * channels + channel);
            Vec<N> result = compute(width, image, line % y_height, pixel % y_width, channel);
            if (add) result.add(load<N>(add + at));
            store(y + at, result);
        });
    }
};

struct Filter {
    u32 up, down, pad, count;
    float taps[8];

    // The first tap that meets a sample, and not a zero between samples. `up` is 1 or 2.
    INLINE u32 first_tap(u32 output) const { return (output * down - pad) & (up - 1); }

    // Before the first sample, this wraps to a large number.
    INLINE u32 source(u32 output, u32 tap) const { return (output * down + tap - pad) >> (up - 1); }
};

KERNEL(CHUNK_THREADS) resample(const Act *x, Act *y, const float *bias, Images s, const __grid_constant__ Filter f) {
    s.fill(x, y, nullptr, [&]<u32 N>(Width<N>, const Act *image, u32 row, u32 column, u32 channel) {
        Vec<N> sum = load<N>(bias + channel, bias);
        bool is_signal = s.x_height == 1 && s.y_height == 1;
        ROLLED for (u32 i = is_signal ? f.count - 1 : f.first_tap(row); i < f.count; i += f.up) {
            u32 r = is_signal ? 0 : f.source(row, i);
            float row_weight = is_signal ? 1 : f.taps[i];
            ROLLED for (u32 j = f.first_tap(column); j < f.count && r < s.x_height;) {
                UNROLL for (u32 ahead = 0; ahead < 4; ahead++, j += f.up) {
                    u32 c = f.source(column, j);
                    Vec<N> sample = load<N>(image + (r * s.x_width + c) * s.channels, j < f.count & c < s.x_width);
                    sum.add(sample, row_weight * f.taps[j % 8]);
                }
            }
        }
        return sum;
    });
}

KERNEL(CHUNK_THREADS) pool(const Act *x, Act *y, Images s, u32 size, u32 stride, u32 pad_top, u32 pad_left, u32 mean) {
    s.fill(x, y, nullptr, [&]<u32 N>(Width<N>, const Act *image, u32 row, u32 column, u32) {
        u32 top = max(row * stride, pad_top) - pad_top;
        u32 bottom = min(row * stride + size - pad_top, s.x_height);
        u32 left = max(column * stride, pad_left) - pad_left;
        u32 right = min(column * stride + size - pad_left, s.x_width);
        Vec<N> result;
        UNROLL for (u32 i = 0; i < N; i++) result[i] = mean ? 0 : -INFINITY;
        ROLLED for (u32 r = top; r < bottom; r++) {
            ROLLED for (u32 c = left; c < right; c++) {
                Vec<N> v = load<N>(image + (r * s.x_width + c) * s.channels);
                UNROLL for (u32 i = 0; i < N; i++) result[i] = mean ? result[i] + v[i] : fmaxf(result[i], v[i]);
            }
        }
        if (mean) result.scale(1.0f / ((bottom - top) * (right - left)));
        return result;
    });
}

KERNEL(CHUNK_THREADS) pool_winners(const Act *x, Act *y, Images s, u32 size, u32 pad_top, u32 pad_left) {
    s.fill(x, y, nullptr, [&]<u32 N>(Width<N>, const Act *image, u32 row, u32 column, u32) {
        u32 top = max(row, pad_top) - row;
        u32 left = max(column, pad_left) - column;
        u32 bottom = min(size, s.x_height + pad_top - row);
        u32 right = min(size, s.x_width + pad_left - column);
        Vec<N> best, winner;
        UNROLL for (u32 k = 0; k < N; k++) {
            best[k] = -INFINITY;
            winner[k] = top * size + left;
        }
        ROLLED for (u32 i = top; i < bottom; i++) {
            ROLLED for (u32 j = left; j < right; j++) {
                Vec<N> v = load<N>(image + ((row + i - pad_top) * s.x_width + column + j - pad_left) * s.channels);
                UNROLL for (u32 k = 0; k < N; k++) {
                    winner[k] = v[k] > best[k] ? i * size + j : winner[k];
                    best[k] = fmaxf(best[k], v[k]);
                }
            }
        }
        return winner;
    });
}

KERNEL(CHUNK_THREADS)
max_pool_grad(const Act *dy, Act *dx, const Act *winners, const Act *add, Images s, u32 size, u32 pad_top, u32 pad_left) {
    s.fill(dy, dx, add, [&]<u32 N>(Width<N>, const Act *image, u32 row, u32 column, u32) {
        const Act *image_winners = winners + (image - dy);
        Vec<N> sum = {};
        ROLLED for (u32 i = 0; i < size; i++) {
            ROLLED for (u32 j = 0; j < size; j++) {
                // This is the window that has the pixel at (i, j). One before the first wraps round.
                u32 r = row + pad_top - i;
                u32 c = column + pad_left - j;
                bool exists = r < s.x_height & c < s.x_width;
                u32 at = (r * s.x_width + c) * s.channels;
                Vec<N> winner = load<N>(image_winners + at, exists);
                Vec<N> gradient = load<N>(image + at, exists);
                UNROLL for (u32 k = 0; k < N; k++) sum[k] += winner[k] == i * size + j ? gradient[k] : 0;
            }
        }
        return sum;
    });
}

// One axis, as `Interpolation` in src/runtime/op/spatial.rs defines it. Where `source_step` is 0, all sources lie
// on the one target.
struct Interpolation {
    u32 target_step, source_step, reach;

    INLINE u32 first_source(u32 target) const {
        return target * target_step < reach ? 0 : (target * target_step - reach) / source_step + 1;
    }

    INLINE u32 end_of_sources(u32 target, u32 count) const {
        return source_step == 0 ? count : min((target * target_step + reach - 1) / source_step + 1, count);
    }

    INLINE float weight(u32 target, u32 source) const {
        return __fdividef(reach - abs(int(target * target_step - source * source_step)), reach);
    }
};

KERNEL(CHUNK_THREADS) interpolate(const Act *x, Act *y, const Act *add, Images s, Interpolation vertical, Interpolation horizontal) {
    s.fill(x, y, add, [&]<u32 N>(Width<N>, const Act *image, u32 row, u32 column, u32) {
        u32 bottom = vertical.end_of_sources(row, s.x_height);
        u32 left = horizontal.first_source(column);
        u32 right = horizontal.end_of_sources(column, s.x_width);
        Vec<N> sum = {};
        ROLLED for (u32 r = vertical.first_source(row); r < bottom; r++) {
            ROLLED for (u32 c = left; c < right; c++) {
                sum.add(load<N>(image + (r * s.x_width + c) * s.channels), vertical.weight(row, r) * horizontal.weight(column, c));
            }
        }
        return sum;
    });
}

KERNEL(THREADS) axis_matmul(const float *x, const float *matrix, float *y, u32 count, u32 rows, u32 columns, u32 inner) {
    u32 at = blockIdx.x * THREADS + threadIdx.x;
    u32 line = at / inner;
    if (at >= count) return;
    const float *weights = matrix + line % rows * columns;
    const float *values = x + (line / rows * columns * inner + at % inner);
    float sum = 0;
    for (u32 j = 0; j < columns; j++) sum += weights[j] * values[j * inner];
    y[at] = sum;
}

KERNEL(THREADS / CHUNK)
copy_channels(const Act *x, Act *y, u32 count, u32 width, u32 x_channels, u32 x_start, u32 y_channels, u32 y_start) {
    bool aligned = (width | x_channels | x_start | y_channels | y_start) % CHUNK == 0;
    visit_own_run<CHUNK>(count, aligned, [&]<u32 N>(Width<N>, u32 at) {
        u32 pixel = at / width;
        u32 channel = at % width;
        store(y + (pixel * y_channels + y_start + channel), load<N>(x + (pixel * x_channels + x_start + channel)));
    });
}

struct Walks {
    u32 image_stride;
    struct {
        u32 extent, stride;
    } along[6];

    // Where element `index` of the output lies in the input.
    INLINE u32 source(u32 index) const {
        u32 at = 0;
        UNROLL for (u32 axis = 0; axis < 6; axis++) {
            auto [extent, stride] = along[axis];
            if (extent == 1) continue;
            at += index % extent * stride;
            index /= extent;
        }
        return index * image_stride + at;
    }
};

KERNEL(THREADS) rearrange(const Act *x, Act *y, Walks walks, u32 count) {
    u32 index = blockIdx.x * THREADS + threadIdx.x;
    if (index < count) y[index] = x[walks.source(index)];
}

KERNEL(THREADS) transpose(const Act *x, Act *y, Walks walks, u32 rows, u32 middle) {
    constexpr u32 TILE = 32;
    // The extra column puts a column's elements in different banks.
    __shared__ float square[TILE][TILE + 1];
    auto [columns, column_stride] = walks.along[0];
    u32 across = (columns + TILE - 1) / TILE;
    u32 down = (rows + TILE - 1) / TILE;
    u32 first_column = blockIdx.x % across * TILE;
    u32 first_row = blockIdx.x / across % down * TILE;
    u32 plane = blockIdx.x / across / down;
    u32 to = ((plane / middle * rows + first_row) * middle + plane % middle) * columns + first_column;
    u32 from = walks.source(to);
    u32 lane = threadIdx.x % TILE;
    UNROLL for (u32 step = 0; step < TILE; step += THREADS / TILE) {
        u32 column = step + threadIdx.x / TILE;
        bool wanted = first_row + lane < rows & first_column + column < columns;
        square[column][lane] = load<1>(x + (from + column * column_stride + lane), wanted)[0];
    }
    __syncthreads();
    UNROLL for (u32 step = 0; step < TILE; step += THREADS / TILE) {
        u32 row = step + threadIdx.x / TILE;
        bool wanted = first_row + row < rows & first_column + lane < columns;
        if (wanted) store(y + (to + row * middle * columns + lane), Vec<1>{square[lane][row]});
    }
}
