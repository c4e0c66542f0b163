// Lets the last of several blocks add up what all of them wrote, which saves a second launch.
//
// Only the count of arrivals is atomic. The sum itself has a fixed order, so its bits do not depend on who is last.
#pragma once
#include "common.cuh"

// src/backend/cuda/kernels.rs has the same number. A count returns to 0 with its last arrival, and a module's
// launches run one after another, so all of its kernels can share the table.
constexpr u32 MEETINGS = 4096;
__device__ u32 arrivals[MEETINGS];

// `blockIdx.x`, hidden from the compiler. What follows from it is then worked out anew, and holds no registers through
// the loop before.
INLINE u32 fresh_block_index() {
    u32 index;
    asm volatile("mov.u32 %0, %%ctaid.x;" : "=r"(index));
    return index;
}

// All threads call this together, after their writes. Each row of the grid has its own meetings.
INLINE bool is_last_to_arrive(u32 meeting, u32 blocks) {
    __threadfence();
    __syncthreads();
    u32 *count = &arrivals[meeting * gridDim.y + blockIdx.y];
    bool is_last = __syncthreads_or(threadIdx.x == 0 && atomicInc(count, blocks - 1) == blocks - 1);
    __threadfence();
    return is_last;
}

// Four floats that another block of this launch wrote, or zeros unless `wanted`. They bypass the L1 cache, which
// is not coherent.
INLINE Vec<4> load_from_other_block(const float *from, u32 wanted) {
    Vec<4> v = {};
    asm volatile(LOAD_IF("ld.global.cg.v4.f32 {%0, %1, %2, %3}, [%4]", "%5")
                 : "+f"(v[0]), "+f"(v[1]), "+f"(v[2]), "+f"(v[3])
                 : "l"(from), "r"(wanted)
                 : "memory");
    return v;
}
