// A block's part of a matrix product: the pipelined main loop, and the way out of the registers.
//
// WARPS_DOWN by WARPS_ACROSS warps share ROWS by COLUMNS sums. In every pair of a row unit and a column
// unit, lane (g, t) holds row g and columns 2t and 2t + 1. That is the layout of `mma`, and the FMA
// path keeps it, so that all else is common to both.
#pragma once
#include "tile.cuh"

template <u32 ROWS_, u32 COLUMNS_, u32 WARPS_DOWN, u32 WARPS_ACROSS> struct Product {
    static constexpr u32 ROWS = ROWS_, COLUMNS = COLUMNS_, THREADS = 32 * WARPS_DOWN * WARPS_ACROSS;
    static constexpr u32 WARP_ROWS = ROWS / WARPS_DOWN, WARP_COLUMNS = COLUMNS / WARPS_ACROSS;
    static constexpr u32 ROW_UNITS = WARP_ROWS / 8, COLUMN_UNITS = WARP_COLUMNS / 8;
#ifdef PRECISION_F32
    static constexpr u32 STAGES = 2;
#else
    static constexpr u32 STAGES = ROWS + COLUMNS > 192 ? 3 : 4;
#endif
    static constexpr u32 PIPELINE_BYTES = STAGES * (ROWS + COLUMNS) * DEPTH * sizeof(Act);
    // The padding spreads a unit's rows over the banks.
    static constexpr u32 DRAIN_LINE_BYTES = 4 * (WARP_COLUMNS + 8), DRAIN_BYTES = THREADS * DRAIN_LINE_BYTES;
    static constexpr u32 SHARED_BYTES = PIPELINE_BYTES > DRAIN_BYTES ? PIPELINE_BYTES : DRAIN_BYTES;
    // `drain` hands over this many rows at a time, this far apart.
    static constexpr u32 BATCH = 8, BATCH_STEP = 128 / WARP_COLUMNS;

    float sums[ROW_UNITS][COLUMN_UNITS][2] = {};

    static INLINE u32 first_row() { return threadIdx.x / 32 / WARPS_ACROSS * WARP_ROWS; }
    static INLINE u32 first_column() { return threadIdx.x / 32 % WARPS_ACROSS * WARP_COLUMNS; }

    // Calls `visit(chunk, source, exists)` for this thread's chunks of the tile that starts at `depth`.
    template <class Factor, class Visit> static INLINE void visit_chunks(const Factor &f, u32 depth, u32 end, Visit visit) {
        if constexpr (Factor::STAGE_BYTES > 0) {
            Origin origins[Factor::COUNT];
            depth += Factor::depth();
            f.locate(depth, origins);
            UNROLL for (u32 i = 0; i < Factor::COUNT; i++) visit(i, f.data + origins[i].offset, origins[i].exists & depth < end);
        }
    }

#ifdef PRECISION_F32
    // A tile on its way through registers, for want of `cp.async`.
    template <class Factor> struct InFlight {
        u32 words[Factor::STAGE_BYTES / 16 / THREADS + 1][4] = {};

        INLINE InFlight(const Factor &factor, u32 depth, u32 end) {
            visit_chunks(factor, depth, end, [&](u32 i, const Act *from, bool exists) { load_words<16>(words[i], from, exists); });
        }

        INLINE void land(u32 stage) const {
            if constexpr (Factor::STAGE_BYTES > 0) {
                UNROLL for (u32 i = 0; i < Factor::COUNT; i++) {
                    store_shared(stage + Factor::offset(i), words[i][0], words[i][1], words[i][2], words[i][3]);
                }
            }
        }
    };

    template <class LayoutA, class LayoutB> INLINE void multiply_chunk(u32 tile_a, u32 tile_b, u32 chunk) {
        float a[ROW_UNITS / 4][4][4], b[4][4];
        UNROLL for (u32 i = 0; i < ROW_UNITS / 4; i++) LayoutA::read(a[i], tile_a, first_row() + 32 * i, lane_group(), chunk);
        UNROLL for (u32 j = 0; j < COLUMN_UNITS / 4; j++) {
            UNROLL for (u32 e = 0; e < 2; e++) {
                LayoutB::read(b, tile_b, first_column() + 32 * j, 2 * lane_member() + e, chunk);
                UNROLL for (u32 k = 0; k < 4; k++) {
                    UNROLL for (u32 u = 0; u < ROW_UNITS; u++) {
                        UNROLL for (u32 v = 0; v < 4; v++) sums[u][4 * j + v][e] += a[u / 4][u % 4][k] * b[v][k];
                    }
                }
            }
        }
    }

    // Adds the product over depths `begin..end`. It ends with a barrier, after which `shared` is free.
    template <class A, class B> INLINE void multiply(const A &a, const B &b, u32 begin, u32 end, u32 shared) {
        constexpr u32 STAGE_BYTES = A::STAGE_BYTES + B::STAGE_BYTES;
        InFlight<A>(a, begin, end).land(shared);
        InFlight<B>(b, begin, end).land(shared + A::STAGE_BYTES);
        __syncthreads();
        ROLLED for (u32 depth = begin, tile = 0; depth < end; depth += DEPTH, tile++) {
            InFlight<A> next_a(a, depth + DEPTH, end);
            InFlight<B> next_b(b, depth + DEPTH, end);
            u32 stage = shared + tile % 2 * STAGE_BYTES, next = shared + (tile + 1) % 2 * STAGE_BYTES;
            ROLLED for (u32 chunk = 0; chunk < 4; chunk++) {
                multiply_chunk<typename A::Layout, typename B::Layout>(a.address(stage, tile), stage + A::STAGE_BYTES, chunk);
            }
            next_a.land(next);
            next_b.land(next + A::STAGE_BYTES);
            __syncthreads();
        }
    }
#else
    struct Factors {
        u32 a[ROW_UNITS][2], b[COLUMN_UNITS][2];
    };

    INLINE void multiply_half(const Factors &f) {
        UNROLL for (u32 v = 0; v < COLUMN_UNITS; v++) {
            UNROLL for (u32 u = 0; u < ROW_UNITS; u += 2) mma(sums[u][v], sums[u + 1][v], f.a[u], f.a[u + 1], f.b[v]);
        }
    }

    template <class Factor> static INLINE void copy(const Factor &factor, u32 depth, u32 end, u32 stage) {
        if constexpr (Factor::STAGE_BYTES > 0) {
            visit_chunks(factor, depth, end, [&](u32 i, const Act *from, bool exists) {
                copy_async(stage + Factor::offset(i), from, exists);
            });
        }
    }

    // Adds the product over depths `begin..end`. It ends with a barrier, after which `shared` is free.
    //
    // Copies run STAGES - 1 tiles ahead of the tensor cores, and reads half a tile ahead. Tiles past the
    // end are zeros, so the loop has no special last round.
    template <class A, class B> INLINE void multiply(const A &a, const B &b, u32 begin, u32 end, u32 shared) {
        constexpr u32 STAGE_BYTES = A::STAGE_BYTES + B::STAGE_BYTES;
        auto copy_tile = [&](u32 depth, u32 stage) {
            copy(a, depth, end, stage);
            copy(b, depth, end, stage + A::STAGE_BYTES);
            commit_copies();
        };
        auto read_half = [&](Factors &f, u32 stage, u32 tile, u32 half) {
            A::Layout::template read<true>(f.a, a.address(stage, tile), first_row(), half);
            B::Layout::template read<false>(f.b, stage + A::STAGE_BYTES, first_column(), half);
        };
        ROLLED for (u32 i = 0; i < STAGES - 1; i++) copy_tile(begin + i * DEPTH, shared + i * STAGE_BYTES);
        await_copies<STAGES - 2>();
        const u32 last_stage = shared + (STAGES - 1) * STAGE_BYTES;
        u32 stage = shared, spare = last_stage;
        Factors even, odd;
        read_half(even, stage, 0, 0);
        ROLLED for (u32 depth = begin, tile = 0; depth < end; depth += DEPTH, tile++) {
            read_half(odd, stage, tile, 1);
            copy_tile(depth + (STAGES - 1) * DEPTH, spare);
            multiply_half(even);
            await_copies<STAGES - 2>();
            spare = stage;
            stage = stage == last_stage ? shared : stage + STAGE_BYTES;
            read_half(even, stage, tile + 1, 0);
            multiply_half(odd);
        }
        await_copies<0>();
    }
#endif

    // Passes the sums through shared memory, 32 rows of a warp at a time, so that neighbouring lanes get
    // neighbouring columns. `write(row, column, batch)` gets four columns of BATCH rows.
    template <class LayoutA, class LayoutB, class Write> INLINE void drain(u32 shared, Write write) const {
        u32 lines = shared + threadIdx.x / 32 * 32 * DRAIN_LINE_BYTES, lane = threadIdx.x % 32;
        ROLLED for (u32 pass = 0; pass < ROW_UNITS / 4; pass++) {
            UNROLL for (u32 u = 0; u < ROW_UNITS; u++) {
                if (u / 4 == pass) spill_unit<LayoutB>(sums[u], lines + LayoutA::index(u % 4, lane_group()) * DRAIN_LINE_BYTES);
            }
            __syncwarp();
            u32 column = 4 * lane % WARP_COLUMNS;
            ROLLED for (u32 row = 4 * lane / WARP_COLUMNS; row < 32; row += BATCH * BATCH_STEP) {
                Vec<4> batch[BATCH];
                UNROLL for (u32 i = 0; i < BATCH; i++) {
                    u32 w[4];
                    load_shared(w, lines + (row + i * BATCH_STEP) * DRAIN_LINE_BYTES + 4 * column);
                    UNROLL for (u32 j = 0; j < 4; j++) batch[i][j] = __uint_as_float(w[j]);
                }
                write(first_row() + 32 * pass + row, first_column() + column, batch);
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
