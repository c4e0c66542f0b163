// A block's part of a matrix product: the pipelined main loop, on `mma` or on FMA.
//
// A stage of the pipeline holds SPAN tiles of each factor. With `cp.async`, copies run STAGES - 1 stages ahead.
// Without it, as in f32 and on Turing, the next tile waits in registers while this one is multiplied.
#pragma once
#include "sums.cuh"

template <u32 ROWS, u32 COLUMNS, u32 WARPS_DOWN, u32 WARPS_ACROSS, u32 SPAN = 1>
struct Product : Sums<ROWS, COLUMNS, WARPS_DOWN, WARPS_ACROSS> {
    using Base = Sums<ROWS, COLUMNS, WARPS_DOWN, WARPS_ACROSS>;
    using Base::COLUMN_UNITS, Base::ROW_UNITS, Base::first_column, Base::first_row, Base::sums;
#ifdef HAS_ASYNC_COPIES
    static constexpr u32 STAGES = SPAN > 1 ? 2 : ROWS + COLUMNS > 192 ? 3 : 4;
#else
    static constexpr u32 STAGES = 2;
#endif
    static constexpr u32 PIPELINE_BYTES = STAGES * SPAN * (ROWS + COLUMNS) * DEPTH * sizeof(Act);
    static constexpr u32 SHARED_BYTES = larger(PIPELINE_BYTES, Base::DRAIN_BYTES);

#ifdef PRECISION_F32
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

    template <class LayoutA, class LayoutB> INLINE void multiply_tile(u32 tile_a, u32 tile_b) {
        ROLLED for (u32 chunk = 0; chunk < 4; chunk++) multiply_chunk<LayoutA, LayoutB>(tile_a, tile_b, chunk);
    }
#else
    // The 128 by 128 tile does the bulk of a full batch, and takes tf32's cheaper rounding. The rest take the exact one.
    static constexpr bool NEAREST = ROWS < 128 || COLUMNS < 128;

    // Half of a tile's depth, in registers.
    struct Factors {
        u32 a[ROW_UNITS][2], b[COLUMN_UNITS][2];

        template <class LayoutA, class LayoutB> INLINE void read(u32 tile_a, u32 tile_b, u32 half) {
            LayoutA::template read<true, NEAREST>(a, tile_a, first_row(), half);
            LayoutB::template read<false, NEAREST>(b, tile_b, first_column(), half);
        }
    };

    INLINE void multiply_half(const Factors &f) {
        UNROLL for (u32 v = 0; v < COLUMN_UNITS; v++) {
            UNROLL for (u32 u = 0; u < ROW_UNITS; u += 2) mma(sums[u][v], sums[u + 1][v], f.a[u], f.a[u + 1], f.b[v]);
        }
    }

    template <class LayoutA, class LayoutB> INLINE void multiply_tile(u32 tile_a, u32 tile_b) {
        UNROLL for (u32 half = 0; half < 2; half++) {
            Factors factors;
            factors.template read<LayoutA, LayoutB>(tile_a, tile_b, half);
            multiply_half(factors);
        }
    }
#endif

    // Adds the product over depths `begin..end`. It ends with a barrier, after which `shared` is free.
    //
    // Tiles past the end are zeros, so the loop has no special last round.
    template <class A, class B> INLINE void multiply(const A &a, const B &b, u32 begin, u32 end, u32 shared) {
        using LayoutA = typename A::Layout;
        using LayoutB = typename B::Layout;
        constexpr u32 TILE_BYTES = A::STAGE_BYTES + B::STAGE_BYTES;
#ifdef HAS_ASYNC_COPIES
        constexpr u32 STAGE_BYTES = SPAN * TILE_BYTES;
        constexpr u32 STAGE_DEPTH = SPAN * DEPTH;
        // A resident factor numbers its tiles by round, and has a SPAN of 1.
        auto read_half = [&](Factors &f, u32 tiles, u32 round, u32 half) {
            f.template read<LayoutA, LayoutB>(a.address(tiles, round), tiles + A::STAGE_BYTES, half);
        };
        ROLLED for (u32 i = 0; i < STAGES - 1; i++) copy_stage<SPAN>(a, b, begin + i * STAGE_DEPTH, end, shared + i * STAGE_BYTES);
        await_copies<STAGES - 2>();
        const u32 last_stage = shared + (STAGES - 1) * STAGE_BYTES;
        u32 stage = shared;
        u32 spare = last_stage;
        // Reads run half a tile ahead of the tensor cores.
        Factors even, odd;
        read_half(even, stage, 0, 0);
        ROLLED for (u32 depth = begin, round = 0; depth < end; depth += STAGE_DEPTH, round++) {
            read_half(odd, stage, round, 1);
            copy_stage<SPAN>(a, b, depth + (STAGES - 1) * STAGE_DEPTH, end, spare);
            multiply_half(even);
            UNROLL for (u32 tile = 1; tile < SPAN; tile++) {
                read_half(even, stage + tile * TILE_BYTES, round, 0);
                multiply_half(odd);
                read_half(odd, stage + tile * TILE_BYTES, round, 1);
                multiply_half(even);
            }
            await_copies<STAGES - 2>();
            spare = stage;
            stage = stage == last_stage ? shared : stage + STAGE_BYTES;
            read_half(even, stage, round + 1, 0);
            multiply_half(odd);
        }
        await_copies<0>();
#else
        InFlight<A>(a, begin, end).land(shared);
        InFlight<B>(b, begin, end).land(shared + A::STAGE_BYTES);
        __syncthreads();
        ROLLED for (u32 depth = begin, round = 0; depth < end; depth += DEPTH, round++) {
            InFlight<A> next_a(a, depth + DEPTH, end);
            InFlight<B> next_b(b, depth + DEPTH, end);
            u32 stage = shared + round % 2 * TILE_BYTES;
            u32 next = shared + (round + 1) % 2 * TILE_BYTES;
            multiply_tile<LayoutA, LayoutB>(a.address(stage, round), stage + A::STAGE_BYTES);
            next_a.land(next);
            next_b.land(next + A::STAGE_BYTES);
            __syncthreads();
        }
#endif
    }
};
