// Convolution and its gradients on Hopper's `wgmma`, for sm_90a alone. conv.cuh has their method.
//
// A block is two warpgroups, which take turns at the tile's runs of 64 rows and each make all 128 columns. The
// tensor cores read both factors straight from shared memory, through descriptors, while the same threads copy later
// stages with `cp.async`. A stage is two tiles, so 64 deep. It is bound by the tensor cores' reads of shared memory.
#define USES_WARPGROUPS
#include "conv.cuh"

// Where a factor's 16 steps of depth start, and how they are swizzled. Addresses and offsets count 16 bytes.
template <class Layout> INLINE u64 describe(u32 tile, u32 first_index, u32 half) {
    constexpr bool ALONG_DEPTH = Layout::ALONG == Along::Depth;
    constexpr u64 SWIZZLE_128_BYTES = 1;
    constexpr u64 SWIZZLE_64_BYTES = 2;
    constexpr u64 SWIZZLE = ALONG_DEPTH ? SWIZZLE_64_BYTES : SWIZZLE_128_BYTES;
    // From one panel to the next. A tile along the depth has no panels, and the field is then ignored.
    constexpr u32 LEADING_OFFSET = ALONG_DEPTH ? 16 : Layout::PANEL_BYTES;
    // From one run of 8 lines to the next.
    constexpr u64 STRIDE_OFFSET = 8 * (ALONG_DEPTH ? Layout::LINE_BYTES : 128);
    u32 start = tile + (ALONG_DEPTH ? Layout::offset(first_index, 2 * half) : Layout::offset(16 * half, first_index / CHUNK));
    return SWIZZLE << 62 | STRIDE_OFFSET / 16 << 32 | (LEADING_OFFSET / 16 << 16 | (start & 0x3ffff) / 16);
}

#define UNIT(v) "+f"(top[v][0]), "+f"(top[v][1]), "+f"(bottom[v][0]), "+f"(bottom[v][1])
#define FOUR_UNITS(v) UNIT(v), UNIT(v + 1), UNIT(v + 2), UNIT(v + 3)

// Starts to add a product of 64 rows, 128 columns and 16 steps. A warp has 16 of the rows, and `top` is its first 8.
template <class LayoutA, class LayoutB> INLINE void wgmma(float (&top)[16][2], float (&bottom)[16][2], u64 a, u64 b) {
    asm volatile("{ .reg .pred adds; setp.ne.b32 adds, 1, 0;"
                 " wgmma.mma_async.sync.aligned.m64n128k16.f32." FACTOR_TYPES " {"
                 "%0, %1, %2, %3, %4, %5, %6, %7, %8, %9, %10, %11, %12, %13, %14, %15, "
                 "%16, %17, %18, %19, %20, %21, %22, %23, %24, %25, %26, %27, %28, %29, %30, %31, "
                 "%32, %33, %34, %35, %36, %37, %38, %39, %40, %41, %42, %43, %44, %45, %46, %47, "
                 "%48, %49, %50, %51, %52, %53, %54, %55, %56, %57, %58, %59, %60, %61, %62, %63"
                 "}, %64, %65, adds, 1, 1, %66, %67; }"
                 : FOUR_UNITS(0), FOUR_UNITS(4), FOUR_UNITS(8), FOUR_UNITS(12)
                 : "l"(a), "l"(b), "n"(int(LayoutA::ALONG == Along::Index)), "n"(int(LayoutB::ALONG == Along::Index)));
}

template <u32 ROWS, u32 STAGES> struct WarpgroupProduct : Sums<ROWS, 128, 8, 1> {
    using Base = Sums<ROWS, 128, 8, 1>;
    using Base::ROW_UNITS, Base::sums;
    static constexpr u32 SPAN = 2;
    static constexpr u32 STAGE_DEPTH = SPAN * DEPTH;
    static constexpr u32 TILE_BYTES = (ROWS + 128) * DEPTH * sizeof(Act);
    static constexpr u32 STAGE_BYTES = SPAN * TILE_BYTES;
    // The swizzles act on the address itself, so tiles start at multiples of their period.
    static constexpr u32 ALIGNMENT = 1024;
    static constexpr u32 SHARED_BYTES = larger(STAGES * STAGE_BYTES + ALIGNMENT, Base::DRAIN_BYTES);

    // Keeps the compiler from moving an access to the sums across this point.
    INLINE void pin_sums() {
        UNROLL for (u32 i = 0; i < ROW_UNITS * 32; i++) asm volatile("" : "+f"(sums[i / 32][i / 2 % 16][i % 2])::"memory");
    }

    template <class A, class B> INLINE void start_stage(u32 stage) {
        using LayoutA = typename A::Layout;
        using LayoutB = typename B::Layout;
        // The shuffle tells the assembler that a warp's lanes agree, so descriptors stay in uniform registers.
        u32 warpgroup = __shfl_sync(ALL_LANES, threadIdx.x / 128, 0);
        u32 own_rows = stage + LayoutA::BYTES / ROWS * 64 * warpgroup;
        asm volatile("wgmma.fence.sync.aligned;" ::: "memory");
        UNROLL for (u32 step = 0; step < 2 * SPAN; step++) {
            u32 tile = step / 2 * TILE_BYTES;
            u64 b = describe<LayoutB>(stage + tile + A::STAGE_BYTES, 0, step % 2);
            UNROLL for (u32 u = 0; u < ROW_UNITS; u += 2) {
                wgmma<LayoutA, LayoutB>(sums[u], sums[u + 1], describe<LayoutA>(own_rows + tile, 64 * u, step % 2), b);
            }
        }
        asm volatile("wgmma.commit_group.sync.aligned;" ::: "memory");
    }

    // Adds the product over depths `begin..end`. It ends with a barrier, after which `shared` is free.
    //
    // One stage's product may still run while the next starts. So copies run only STAGES - 2 stages ahead, into the
    // stage before those two, which every warp had waited for when it reached this round's barrier.
    template <class A, class B> INLINE void multiply(const A &a, const B &b, u32 begin, u32 end, u32 shared) {
        constexpr u32 AHEAD = STAGES - 2;
        const u32 first_stage = (shared + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
        auto after = [&](u32 stage) { return stage == first_stage + (STAGES - 1) * STAGE_BYTES ? first_stage : stage + STAGE_BYTES; };
        ROLLED for (u32 i = 0; i < AHEAD; i++) copy_stage<SPAN>(a, b, begin + i * STAGE_DEPTH, end, first_stage + i * STAGE_BYTES);
        u32 stage = first_stage;
        u32 spare = first_stage + AHEAD * STAGE_BYTES;
        u32 depth = begin;
        pin_sums();
        ROLLED do {
            await_copies<AHEAD - 1>();
            start_stage<A, B>(stage);
            copy_stage<SPAN>(a, b, depth + AHEAD * STAGE_DEPTH, end, spare);
            asm volatile("wgmma.wait_group.sync.aligned 1;" ::: "memory");
            stage = after(stage);
            spare = after(spare);
            depth += STAGE_DEPTH;
        } while (depth < end);
        asm volatile("wgmma.wait_group.sync.aligned 0;" ::: "memory");
        pin_sums();
        await_copies<0>();
    }
};

using Tile256x128_wgmma = WarpgroupProduct<256, 4>;
using Tile128x128_wgmma = WarpgroupProduct<128, 4>;

LARGE_CONVOLUTIONS(256x128_wgmma)
LARGE_CONVOLUTIONS(128x128_wgmma)
