// Types, vector accesses and block-wide sums for every family.
//
// A family is compiled once for each precision, with PRECISION_F32, _TF32, _BF16 or _F16 set.
// A kernel's arguments are its buffers and then its 32-bit scalars, in the order in which the launch
// code names them. An absent buffer is null.
#pragma once

using u16 = unsigned short;
using u32 = unsigned int;
using u64 = unsigned long long;

// A bf16 or an f16, as the precision says.
struct Narrow {
    u16 bits;
};

// How activations are stored.
#if defined(PRECISION_BF16) || defined(PRECISION_F16)
#define HAS_NARROW_ACTIVATIONS
using Act = Narrow;
#else
using Act = float;
#endif

#define INLINE __device__ __forceinline__
#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
// The build script reads a kernel's block size from its launch bounds. Asking for just one resident
// block keeps ptxas from spilling registers to fit more.
#define KERNEL(threads) RESIDENT_KERNEL(threads, 1)
// A kernel whose registers must leave room for `blocks` on a multiprocessor.
#define RESIDENT_KERNEL(threads, blocks) extern "C" __global__ void __launch_bounds__(threads, blocks)
#define INFINITY __int_as_float(0x7f800000)

constexpr u32 THREADS = 256;
constexpr u32 ALL_LANES = 0xffffffff;
// The activations in 16 bytes.
constexpr u32 CHUNK = 16 / sizeof(Act);
// The threads that cover as many activations, a chunk each, as THREADS do with four each.
constexpr u32 CHUNK_THREADS = THREADS * 4 / CHUNK;

template <u32 N> struct Vec {
    float at[N];

    INLINE float &operator[](u32 i) { return at[i]; }
    INLINE float operator[](u32 i) const { return at[i]; }

    INLINE void add(const Vec &other, float factor = 1) {
        UNROLL for (u32 i = 0; i < N; i++) at[i] += factor * other[i];
    }

    INLINE void scale(float factor) {
        UNROLL for (u32 i = 0; i < N; i++) at[i] *= factor;
    }
};

// Loads are predicated, not branched around, so that a thread's loads are all in flight together.
#define LOAD_IF(instruction, flag) "{ .reg .pred p; setp.ne.u32 p, " flag ", 0; @p " instruction "; }"

template <u32 BYTES> INLINE void load_words(u32 *w, const void *from, u32 wanted) {
    if constexpr (BYTES == 16) {
        asm(LOAD_IF("ld.global.v4.b32 {%0, %1, %2, %3}, [%4]", "%5")
            : "+r"(w[0]), "+r"(w[1]), "+r"(w[2]), "+r"(w[3])
            : "l"(from), "r"(wanted));
    } else if constexpr (BYTES == 8) {
        asm(LOAD_IF("ld.global.v2.b32 {%0, %1}, [%2]", "%3") : "+r"(w[0]), "+r"(w[1]) : "l"(from), "r"(wanted));
    } else if constexpr (BYTES == 4) {
        asm(LOAD_IF("ld.global.b32 %0, [%1]", "%2") : "+r"(w[0]) : "l"(from), "r"(wanted));
    } else if constexpr (BYTES == 2) {
        asm(LOAD_IF("ld.global.u16 %0, [%1]", "%2") : "+r"(w[0]) : "l"(from), "r"(wanted));
    } else {
        load_words<16>(w, from, wanted);
        load_words<BYTES - 16>(w + 4, (const char *)from + 16, wanted);
    }
}

// The lower or the upper of two 16-bit activations.
INLINE float unpack(u32 pair, bool upper) {
#ifdef PRECISION_F16
    float value;
    asm("cvt.f32.f16 %0, %1;" : "=f"(value) : "h"(u16(upper ? pair >> 16 : pair)));
    return value;
#else
    return __uint_as_float(upper ? pair & 0xffff0000 : pair << 16);
#endif
}

// Two 16-bit activations, rounded to nearest.
INLINE u32 pack(float low, float high) {
    u32 pair;
#ifndef PRECISION_F16
    asm("cvt.rn.bf16x2.f32 %0, %1, %2;" : "=r"(pair) : "f"(high), "f"(low));
#elif __CUDA_ARCH__ >= 800
    asm("cvt.rn.f16x2.f32 %0, %1, %2;" : "=r"(pair) : "f"(high), "f"(low));
#else
    asm("{ .reg .b16 l, h; cvt.rn.f16.f32 l, %2; cvt.rn.f16.f32 h, %1; mov.b32 %0, {l, h}; }" : "=r"(pair) : "f"(high), "f"(low));
#endif
    return pair;
}

// N aligned elements of global memory, or zeros unless `wanted`. The compiler may move the load, so
// only a store of what it computes may change those elements.
template <u32 N, class T> INLINE Vec<N> load(const T *from, bool wanted = true) {
    u32 words[(N * sizeof(T) + 3) / 4] = {};
    load_words<N * sizeof(T)>(words, from, wanted);
    Vec<N> v;
    UNROLL for (u32 i = 0; i < N; i++) v[i] = sizeof(T) == 4 ? __uint_as_float(words[i]) : unpack(words[i / 2], i % 2);
    return v;
}

template <u32 N> INLINE void store(float *to, const Vec<N> &v) {
    if constexpr (N == 1) {
        *to = v[0];
    } else {
        UNROLL for (u32 i = 0; i < N; i += 4) __stwb((float4 *)(to + i), make_float4(v[i], v[i + 1], v[i + 2], v[i + 3]));
    }
}

template <u32 N> INLINE void store(Narrow *to, const Vec<N> &v) {
    auto pair = [&](u32 i) { return pack(v[2 * i], v[2 * i + 1]); };
    if constexpr (N == 1) {
        to->bits = pack(v[0], 0);
    } else if constexpr (N == 4) {
        __stwb((uint2 *)to, make_uint2(pair(0), pair(1)));
    } else {
        __stwb((uint4 *)to, make_uint4(pair(0), pair(1), pair(2), pair(3)));
    }
}

template <u32 N> struct Width {};

// Visits the elements from `start` on, at most N and none from `end` on: as one vector if it can, or singly.
template <u32 N, class Visit> INLINE void visit_run(u32 start, u32 end, bool aligned, Visit visit) {
    if (aligned && start + N <= end) {
        visit(Width<N>(), start);
    } else {
        ROLLED for (u32 at = start; at < min(start + N, end); at++) visit(Width<1>(), at);
    }
}

// Gives each thread of the grid one run of N out of `count` elements.
template <u32 N, class Visit> INLINE void visit_own_run(u32 count, bool aligned, Visit visit) {
    visit_run<N>((blockIdx.x * blockDim.x + threadIdx.x) * N, count, aligned, visit);
}

// Divides numbers below 2^31 by a multiplication.
struct Divisor {
    u32 value, multiplier, shift;

    INLINE u32 quotient(u32 n) const { return (__umulhi(n, multiplier) + n) >> shift; }

    // Returns the quotient, and leaves the remainder in `n`.
    INLINE u32 split(u32 &n) const {
        u32 q = quotient(n);
        n -= q * value;
        return q;
    }
};

struct Sum {
    INLINE float operator()(float a, float b) const { return a + b; }
};

struct Max {
    INLINE float operator()(float a, float b) const { return fmaxf(a, b); }
};

// Over each aligned group of LANES lanes, all of which get the result.
template <u32 LANES = 32, class Op = Sum> INLINE float warp_reduce(float value, Op op = {}) {
    UNROLL for (u32 step = LANES / 2; step > 0; step /= 2) value = op(value, __shfl_xor_sync(ALL_LANES, value, step));
    return value;
}

// Over a block of THREADS, all of which get the result.
template <class Op = Sum> INLINE float block_reduce(float value, Op op = {}) {
    __shared__ float of_warp[THREADS / 32];
    value = warp_reduce(value, op);
    if (threadIdx.x % 32 == 0) of_warp[threadIdx.x / 32] = value;
    __syncthreads();
    value = of_warp[threadIdx.x % (THREADS / 32)];
    __syncthreads();
    return warp_reduce<THREADS / 32>(value, op);
}

// The sum of `term(i)` for all `i < count`, shared out over a block of THREADS.
template <class Term> INLINE float block_sum(u32 count, Term term) {
    float sum = 0;
    ROLLED for (u32 i = threadIdx.x; i < count; i += THREADS) sum += term(i);
    return block_reduce(sum);
}

// With thread t in column `t % columns`, sums each column's vectors into `totals[column * N ..]`, which
// is shared memory. The threads of a last, short row must pass zeros.
template <u32 N> INLINE void column_sums(Vec<N> v, u32 columns, float *totals) {
    __shared__ float parts[THREADS * N];
    u32 lane = threadIdx.x % 32;
    ROLLED for (u32 step = columns; step < 32; step *= 2) {
        UNROLL for (u32 i = 0; i < N; i++) {
            float other = __shfl_down_sync(ALL_LANES, v[i], step);
            v[i] += lane + step < 32 ? other : 0;
        }
    }
    u32 part = columns < 32 ? threadIdx.x / 32 * columns + threadIdx.x % columns : threadIdx.x;
    if (lane < columns) {
        UNROLL for (u32 i = 0; i < N; i++) parts[part * N + i] = v[i];
    }
    __syncthreads();
    u32 rows = THREADS / max(columns, 32);
    ROLLED for (u32 i = threadIdx.x; i < columns * N; i += THREADS) {
        float sum = 0;
        ROLLED for (u32 row = 0; row < rows; row++) sum += parts[row * columns * N + i];
        totals[i] = sum;
    }
    __syncthreads();
}

// Block (image, chunk) sums `chunk_size` of an image's `size` elements.
struct Chunks {
    u32 size, chunks, chunk_size;

    INLINE u32 image() const { return blockIdx.x / chunks; }

    // `terms(width, at)` gives the terms of the elements from `at` on.
    template <class Terms> INLINE float sum(Terms terms) const {
        u32 first = image() * size + blockIdx.x % chunks * chunk_size;
        u32 end = min(first + chunk_size, (image() + 1) * size);
        float sum = 0;
        ROLLED for (u32 start = first + 4 * threadIdx.x; start < end; start += 4 * THREADS) {
            visit_run<4>(start, end, first % 4 == 0, [&]<u32 N>(Width<N> width, u32 at) {
                Vec<N> v = terms(width, at);
                UNROLL for (u32 i = 0; i < N; i++) sum += v[i];
            });
        }
        return block_reduce(sum);
    }
};
