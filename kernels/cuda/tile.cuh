// One factor's tile in shared memory: who copies which part of it, and how a warp reads it.
//
// A tile has EXTENT indices (rows of A, or columns of B) and DEPTH steps of the sum. It keeps the
// order of global memory, in 16-byte chunks that are swizzled so that no access has a bank conflict.
// A warp's indices come in units of 8. Lane `4 * g + t` is member t of group g.
#pragma once
#include "ptx.cuh"

constexpr u32 DEPTH = 4 * CHUNK;

// What neighbours in memory differ in.
enum class Along { Depth, Index };

INLINE u32 lane_group() { return threadIdx.x % 32 / 4; }
INLINE u32 lane_member() { return threadIdx.x % 4; }

template <Along ALONG_, u32 EXTENT> struct Tile {
    static constexpr Along ALONG = ALONG_;
    static constexpr u32 BYTES = EXTENT * DEPTH * sizeof(Act);
    static constexpr u32 LINE_CHUNKS = ALONG == Along::Depth ? 4 : EXTENT / CHUNK;
    static constexpr u32 LINE_BYTES = 16 * LINE_CHUNKS;
    static constexpr u32 PANEL_BYTES = DEPTH * 128;
    // `ldmatrix` cannot transpose 32-bit values. A lane instead loads four neighbouring indices at once,
    // and uses them in four different units.
    static constexpr bool INTERLEAVED = ALONG == Along::Index && sizeof(Act) == 4;

    // Any 8 aligned lines put a chunk in 8 different banks, and two neighbours put four chunks in 8.
    static INLINE u32 offset(u32 line, u32 chunk) {
#ifdef USES_WARPGROUPS
        // `wgmma` knows only its own swizzles. Lines of four chunks have its 64-byte one already. Longer lines are cut
        // into panels of 8 chunks, which have its 128-byte one.
        if (ALONG == Along::Index) return chunk / 8 * PANEL_BYTES + line * 128 + 16 * (chunk % 8 ^ line % 8);
#endif
        u32 twist = LINE_CHUNKS == 4 ? line / 2 % 4 : (line & 1) << 2 | (line & 2) | (line >> 2 & 1);
        return line * LINE_BYTES + 16 * (chunk ^ twist);
    }

    // Where member `place` of a unit lies among the warp's indices.
    static INLINE u32 index(u32 unit, u32 place) {
        return INTERLEAVED ? unit / 4 * 32 + 4 * place + unit % 4 : 8 * unit + place;
    }

#ifdef PRECISION_F32
    // One chunk of depth, for member `place` of the four units from index `first` on.
    static INLINE void read(float (&values)[4][4], u32 tile, u32 first, u32 place, u32 chunk) {
        UNROLL for (u32 i = 0; i < 4; i++) {
            u32 w[4];
            load_shared(w, tile + (INTERLEAVED ? offset(4 * chunk + i, first / 4 + place)
                                               : offset(first + place, chunk) + 8 * i * LINE_BYTES));
            UNROLL for (u32 j = 0; j < 4; j++) (INTERLEAVED ? values[j][i] : values[i][j]) = __uint_as_float(w[j]);
        }
    }
#else
    // Half of the depth, for UNITS units from index `first` on. `mma` wants A's registers ordered by chunk
    // and B's by unit, and loading them so saves moves.
    template <bool IS_A, bool NEAREST, u32 UNITS> static INLINE void read(u32 (&factors)[UNITS][2], u32 tile, u32 first, u32 half) {
        auto unit_of = [](u32 matrix) { return IS_A ? matrix % 2 : matrix / 2; };
        auto chunk_of = [](u32 matrix) { return IS_A ? matrix / 2 : matrix % 2; };
        u32 row = threadIdx.x % 8;
        u32 unit = unit_of(threadIdx.x / 8 % 4);
        u32 chunk = chunk_of(threadIdx.x / 8 % 4);
        UNROLL for (u32 i = 0; i < UNITS / 2; i++) {
            u32 w[4];
            if constexpr (INTERLEAVED) {
                u32 own = offset(4 * (i % 2) + lane_member(), first / 4 + lane_group());
                load_shared(w, tile + own + 8 * half * LINE_BYTES + i / 2 * 128);
            } else if constexpr (ALONG == Along::Depth) {
                load_matrices<false>(w, tile + offset(first + 8 * unit + row, 2 * half + chunk) + 16 * i * LINE_BYTES);
            } else {
                load_matrices<true>(w, tile + offset(8 * chunk + row, first / 8 + 2 * i + unit) + 16 * half * LINE_BYTES);
            }
            UNROLL for (u32 j = 0; j < 4; j++) {
                (INTERLEAVED ? factors[i / 2 * 4 + j][i % 2] : factors[2 * i + unit_of(j)][chunk_of(j)]) = to_factor<NEAREST>(w[j]);
            }
        }
    }
#endif
};

// Where a chunk comes from: an offset into its tensor, unless it is padding.
struct Origin {
    u32 offset;
    bool exists;
};

// The COUNT chunks of a tile that this thread copies. They all start at the same depth, so whatever
// depends on the depth is worked out once.
//
// A factor derives from this, and adds `data` and `locate(depth, origins)`.
template <Along ALONG, u32 EXTENT, u32 BLOCK_THREADS> struct Share {
    using Layout = Tile<ALONG, EXTENT>;
    static constexpr u32 STAGE_BYTES = Layout::BYTES;
    static constexpr u32 COUNT = Layout::BYTES / 16 / BLOCK_THREADS;
    static constexpr u32 LINE_THREADS = ALONG == Along::Depth ? 4 : BLOCK_THREADS / DEPTH;

    static INLINE u32 line(u32 i) {
        return threadIdx.x / LINE_THREADS + (ALONG == Along::Depth ? i * BLOCK_THREADS / 4 : 0);
    }
    static INLINE u32 chunk(u32 i) { return threadIdx.x % LINE_THREADS + (ALONG == Along::Depth ? 0 : i * LINE_THREADS); }
    static INLINE u32 index(u32 i) { return ALONG == Along::Depth ? line(i) : chunk(i) * CHUNK; }
    static INLINE u32 depth() { return ALONG == Along::Depth ? chunk(0) * CHUNK : line(0); }
    static INLINE u32 offset(u32 i) { return Layout::offset(line(i), chunk(i)); }

    // Where the product finds its n-th tile, given where copies of that tile went.
    INLINE u32 address(u32 stage, u32) const { return stage; }
};

// A factor that is a plain matrix, whose lines lie `stride` apart. The tile starts at index `first`.
template <Along ALONG, u32 EXTENT, u32 BLOCK_THREADS> struct Matrix : Share<ALONG, EXTENT, BLOCK_THREADS> {
    using Base = Share<ALONG, EXTENT, BLOCK_THREADS>;
    const Act *data;
    u32 stride, first, indices;

    INLINE Matrix(const Act *data, u32 stride, u32 first, u32 indices)
        : data(data), stride(stride), first(first), indices(indices) {}

    INLINE void locate(u32 depth, Origin (&origins)[Base::COUNT]) const {
        UNROLL for (u32 i = 0; i < Base::COUNT; i++) {
            u32 index = first + Base::index(i);
            origins[i] = {ALONG == Along::Depth ? index * stride + depth : depth * stride + index, index < indices};
        }
    }
};

// A factor A of TILES tiles that the block has itself written to shared memory.
template <u32 EXTENT, u32 TILES> struct Resident {
    using Layout = Tile<Along::Depth, EXTENT>;
    static constexpr u32 STAGE_BYTES = 0;
    static constexpr u32 BYTES = TILES * Layout::BYTES;
    u32 base;

    INLINE u32 address(u32, u32 tile) const { return base + tile % TILES * Layout::BYTES; }

    INLINE void write_pair(u32 index, u32 depth, float first, float second) const {
        u32 within = Layout::offset(index, depth % DEPTH / CHUNK) + depth % CHUNK * sizeof(Act);
        store_shared_pair<Act>(base + depth / DEPTH * Layout::BYTES + within, first, second);
    }
};

// Calls `visit(chunk, source, exists)` for this thread's chunks of a factor's tile that starts at `depth`.
template <class Factor, class Visit> INLINE void visit_chunks(const Factor &f, u32 depth, u32 end, Visit visit) {
    Origin origins[Factor::COUNT];
    depth += Factor::depth();
    f.locate(depth, origins);
    UNROLL for (u32 i = 0; i < Factor::COUNT; i++) visit(i, f.data + origins[i].offset, origins[i].exists & depth < end);
}

#ifdef HAS_ASYNC_COPIES
// Starts to copy TILES tiles of both factors from `depth` on, as one commit. Each tile of A is followed by B's.
template <u32 TILES, class A, class B> INLINE void copy_stage(const A &a, const B &b, u32 depth, u32 end, u32 stage) {
    auto copy = [&]<class Factor>(const Factor &factor) {
        if constexpr (Factor::STAGE_BYTES > 0) {
            visit_chunks(factor, depth, end, [&](u32 i, const Act *from, bool exists) {
                copy_async(stage + Factor::offset(i), from, exists);
            });
            stage += Factor::STAGE_BYTES;
        }
    };
    UNROLL for (u32 tile = 0; tile < TILES; tile++, depth += DEPTH) {
        copy(a);
        copy(b);
    }
    commit_copies();
}
#else
// A tile on its way through registers, for want of `cp.async`.
template <class Factor> struct InFlight {
    u32 words[Factor::COUNT][4] = {};

    INLINE InFlight(const Factor &factor, u32 depth, u32 end) {
        visit_chunks(factor, depth, end, [&](u32 i, const Act *from, bool exists) { load_words<16>(words[i], from, exists); });
    }

    INLINE void land(u32 stage) const {
        UNROLL for (u32 i = 0; i < Factor::COUNT; i++) {
            store_shared(stage + Factor::offset(i), words[i][0], words[i][1], words[i][2], words[i][3]);
        }
    }
};

template <u32 EXTENT, u32 TILES> struct InFlight<Resident<EXTENT, TILES>> {
    INLINE InFlight(const Resident<EXTENT, TILES> &, u32, u32) {}
    INLINE void land(u32) const {}
};
#endif
