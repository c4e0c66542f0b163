// The inline PTX of the matrix products. Shared memory is addressed by 32-bit offsets.
#pragma once
#include "common.cuh"

INLINE u32 shared_address(const void *pointer) { return __cvta_generic_to_shared(pointer); }

INLINE void load_shared(u32 (&w)[4], u32 from) {
    asm volatile("ld.shared.v4.b32 {%0, %1, %2, %3}, [%4];" : "=r"(w[0]), "=r"(w[1]), "=r"(w[2]), "=r"(w[3]) : "r"(from));
}

INLINE void store_shared(u32 to, u32 a, u32 b, u32 c, u32 d) {
    asm volatile("st.shared.v4.b32 [%0], {%1, %2, %3, %4};" ::"r"(to), "r"(a), "r"(b), "r"(c), "r"(d));
}

// Stores two neighbouring elements as T.
template <class T> INLINE void store_shared_pair(u32 to, float first, float second) {
    if constexpr (sizeof(T) == 2) {
        asm volatile("st.shared.b32 [%0], %1;" ::"r"(to), "r"(pack(first, second)));
    } else {
        asm volatile("st.shared.v2.f32 [%0], {%1, %2};" ::"r"(to), "f"(first), "f"(second));
    }
}

#if !defined(PRECISION_F32) && __CUDA_ARCH__ >= 800
#define HAS_ASYNC_COPIES

// Starts to copy 16 bytes, or to write zeros without touching `from` unless `wanted`.
INLINE void copy_async(u32 to, const void *from, bool wanted) {
    asm volatile("cp.async.cg.shared.global [%0], [%1], 16, %2;" ::"r"(to), "l"(from), "r"(wanted ? 16 : 0));
}

INLINE void commit_copies() { asm volatile("cp.async.commit_group;"); }

// Waits until all of the block's copies have landed, but for its newest PENDING commits.
template <u32 PENDING> INLINE void await_copies() {
    asm volatile("cp.async.wait_group %0;" ::"n"(PENDING) : "memory");
#ifdef USES_WARPGROUPS
    // `wgmma` reads shared memory through another proxy, which sees a thread's copies only after this fence.
    asm volatile("fence.proxy.async.shared::cta;" ::: "memory");
#endif
    __syncthreads();
}

#endif

#ifndef PRECISION_F32

// Loads four matrices of 8 rows by 16 bytes. Lane `8 * i + r` gives the address of row r of matrix i.
template <bool TRANSPOSED> INLINE void load_matrices(u32 (&w)[4], u32 row) {
    if constexpr (TRANSPOSED) {
        asm volatile("ldmatrix.sync.aligned.m8n8.x4.trans.shared.b16 {%0, %1, %2, %3}, [%4];"
                     : "=r"(w[0]), "=r"(w[1]), "=r"(w[2]), "=r"(w[3])
                     : "r"(row));
    } else {
        asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0, %1, %2, %3}, [%4];"
                     : "=r"(w[0]), "=r"(w[1]), "=r"(w[2]), "=r"(w[3])
                     : "r"(row));
    }
}

// Tensor cores cut an f32 short at 10 mantissa bits, which shrinks a factor by 3.52e-4 on average. Rounding it to
// NEAREST first assembles to four instructions. Growing it by the mean loss is one, and its error is about 6% larger.
// A value that fits in 10 bits is exact either way, as the growth is under its last bit.
template <bool NEAREST> INLINE u32 to_factor(u32 word) {
#ifdef PRECISION_TF32
    if (!NEAREST) return __float_as_uint(__uint_as_float(word) * 1.000352f);
    asm("cvt.rna.tf32.f32 %0, %1;" : "=r"(word) : "f"(__uint_as_float(word)));
#endif
    return word;
}

#if defined(PRECISION_TF32)
#define MMA_SHAPE "m16n8k8"
#define FACTOR_TYPES "tf32.tf32"
#elif defined(PRECISION_BF16)
#define MMA_SHAPE "m16n8k16"
#define FACTOR_TYPES "bf16.bf16"
#else
#define MMA_SHAPE "m16n8k16"
#define FACTOR_TYPES "f16.f16"
#endif

// Adds a product of 16 rows, 8 columns and two chunks of depth. `top` is the first 8 rows, and each factor
// has a register for each chunk.
INLINE void mma(float (&top_sums)[2], float (&bottom_sums)[2], const u32 (&top)[2], const u32 (&bottom)[2],
                const u32 (&columns)[2]) {
#if __CUDA_ARCH__ >= 800
    asm volatile("mma.sync.aligned." MMA_SHAPE ".row.col.f32." FACTOR_TYPES ".f32"
                 " {%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
                 : "+f"(top_sums[0]), "+f"(top_sums[1]), "+f"(bottom_sums[0]), "+f"(bottom_sums[1])
                 : "r"(top[0]), "r"(bottom[0]), "r"(top[1]), "r"(bottom[1]), "r"(columns[0]), "r"(columns[1]));
#else
    // Turing's instruction is one chunk deep.
    UNROLL for (u32 chunk = 0; chunk < 2; chunk++) {
        asm volatile("mma.sync.aligned.m16n8k8.row.col.f32.f16.f16.f32 {%0, %1, %2, %3}, {%4, %5}, {%6}, {%0, %1, %2, %3};"
                     : "+f"(top_sums[0]), "+f"(top_sums[1]), "+f"(bottom_sums[0]), "+f"(bottom_sums[1])
                     : "r"(top[chunk]), "r"(bottom[chunk]), "r"(columns[chunk]));
    }
#endif
}

#endif
