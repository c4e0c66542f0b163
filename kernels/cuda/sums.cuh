// A block's sums in registers, and their way out through shared memory.
//
// WARPS_DOWN by WARPS_ACROSS warps share ROWS by COLUMNS sums. In every pair of a row unit and a column
// unit, lane (g, t) holds row g and columns 2t and 2t + 1. That is the layout of `mma` and of `wgmma`, and
// the FMA path keeps it, so that all else is common to the three.
#pragma once
#include "tile.cuh"

extern __shared__ __align__(1024) char dynamic_shared[];

constexpr u32 larger(u32 a, u32 b) { return a > b ? a : b; }

template <u32 ROWS_, u32 COLUMNS_, u32 WARPS_DOWN, u32 WARPS_ACROSS> struct Sums {
    static constexpr u32 ROWS = ROWS_;
    static constexpr u32 COLUMNS = COLUMNS_;
    static constexpr u32 THREADS = 32 * WARPS_DOWN * WARPS_ACROSS;
    static constexpr u32 WARP_ROWS = ROWS / WARPS_DOWN;
    static constexpr u32 WARP_COLUMNS = COLUMNS / WARPS_ACROSS;
    static constexpr u32 ROW_UNITS = WARP_ROWS / 8;
    static constexpr u32 COLUMN_UNITS = WARP_COLUMNS / 8;
    // `drain` hands over this many rows at a time, this far apart.
    static constexpr u32 BATCH = 8;
    static constexpr u32 BATCH_STEP = 128 / WARP_COLUMNS;
    // The rows that a warp drains in one pass. Interleaved tiles mix 32, and fewer let two blocks fit on Turing.
    static constexpr u32 PASS_ROWS = sizeof(Act) == 2 && WARP_COLUMNS >= 64 ? 16 : 32;
    // The padding spreads a unit's rows over the banks.
    static constexpr u32 DRAIN_LINE_BYTES = 4 * (WARP_COLUMNS + 8);
    static constexpr u32 DRAIN_BYTES = THREADS / 32 * PASS_ROWS * DRAIN_LINE_BYTES;

    float sums[ROW_UNITS][COLUMN_UNITS][2] = {};

    static INLINE u32 first_row() { return threadIdx.x / 32 / WARPS_ACROSS * WARP_ROWS; }
    static INLINE u32 first_column() { return threadIdx.x / 32 % WARPS_ACROSS * WARP_COLUMNS; }

    static INLINE u32 first_row_of_pass(u32 pass) {
#ifdef USES_WARPGROUPS
        // Each `wgmma` gives neighbouring warps neighbouring runs of 16 rows.
        return (pass * WARPS_DOWN + threadIdx.x / 32) * PASS_ROWS;
#else
        return first_row() + pass * PASS_ROWS;
#endif
    }

    // Passes the sums through shared memory, so that neighbouring lanes get neighbouring columns.
    // `write(row, column, batch)` gets four columns of BATCH rows.
    template <class LayoutA, class LayoutB, class Write> INLINE void drain(u32 shared, Write write) const {
        constexpr u32 PASS_UNITS = PASS_ROWS / 8;
        u32 lines = shared + threadIdx.x / 32 * PASS_ROWS * DRAIN_LINE_BYTES;
        u32 lane = threadIdx.x % 32;
        ROLLED for (u32 pass = 0; pass < ROW_UNITS / PASS_UNITS; pass++) {
            UNROLL for (u32 u = 0; u < ROW_UNITS; u++) {
                u32 line = lines + LayoutA::index(u % PASS_UNITS, lane_group()) * DRAIN_LINE_BYTES;
                if (u / PASS_UNITS == pass) spill_unit<LayoutB>(sums[u], line);
            }
            __syncwarp();
            u32 column = 4 * lane % WARP_COLUMNS;
            ROLLED for (u32 row = 4 * lane / WARP_COLUMNS; row < PASS_ROWS; row += BATCH * BATCH_STEP) {
                Vec<4> batch[BATCH];
                UNROLL for (u32 i = 0; i < BATCH; i++) {
                    u32 w[4];
                    load_shared(w, lines + (row + i * BATCH_STEP) * DRAIN_LINE_BYTES + 4 * column);
                    UNROLL for (u32 j = 0; j < 4; j++) batch[i][j] = __uint_as_float(w[j]);
                }
                write(first_row_of_pass(pass) + row, first_column() + column, batch);
            }
            __syncwarp();
        }
    }

    template <class LayoutB> static INLINE void spill_unit(const float (&row)[COLUMN_UNITS][2], u32 line) {
        auto at = [&](u32 v, u32 e) { return line + 4 * LayoutB::index(v, 2 * lane_member() + e); };
        UNROLL for (u32 v = 0; v < COLUMN_UNITS; v += 2) {
            UNROLL for (u32 i = 0; i < 2; i++) {
                if constexpr (LayoutB::INTERLEAVED) {
                    store_shared_pair<float>(at(v, i), row[v][i], row[v + 1][i]);
                } else {
                    store_shared_pair<float>(at(v + i, 0), row[v + i][0], row[v + i][1]);
                }
            }
        }
    }
};
