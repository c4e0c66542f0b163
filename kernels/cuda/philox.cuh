// Philox4x32-10, with the counter and the transforms of src/runtime/philox.rs.
#pragma once
#include "common.cuh"

struct alignas(16) Key {
    u32 seed_low, seed_high, step, first_image;

    INLINE uint4 bits(u32 purpose, u32 image, u32 block) const {
        uint4 c = make_uint4(block, first_image + image, step, purpose);
        UNROLL for (u32 round = 0; round < 10; round++) {
            constexpr u32 M0 = 0xD2511F53;
            constexpr u32 M1 = 0xCD9E8D57;
            u32 k0 = seed_low + round * 0x9E3779B9;
            u32 k1 = seed_high + round * 0xBB67AE85;
            c = make_uint4(__umulhi(M1, c.z) ^ c.y ^ k0, M1 * c.z, __umulhi(M0, c.x) ^ c.w ^ k1, M0 * c.x);
        }
        return c;
    }

    // Elements `4 * block ..` of an image's standard normal noise.
    INLINE Vec<4> normals(u32 purpose, u32 image, u32 block) const {
        uint4 words = bits(purpose, image, block);
        auto uniform = [](u32 word) { return ((word >> 9) + 0.5f) * 0x1p-23f; };
        Vec<4> z;
        UNROLL for (u32 i = 0; i < 4; i += 2) {
            float radius = sqrtf(-2 * logf(uniform(i ? words.z : words.x)));
            float sine;
            float cosine;
            sincospif(2 * uniform(i ? words.w : words.y) - 1, &sine, &cosine);
            z[i] = radius * cosine;
            z[i + 1] = radius * sine;
        }
        return z;
    }

    // A bit for each of the elements `8 * block ..` of an image, set if dropout keeps it.
    INLINE u32 kept(u32 purpose, u32 image, u32 block, u32 threshold) const {
        uint4 words = bits(purpose, image, block);
        auto pair = [&](u32 word) { return u32((word & 0xffff) >= threshold) | u32(word >> 16 >= threshold) << 1; };
        return pair(words.x) | pair(words.y) << 2 | pair(words.z) << 4 | pair(words.w) << 6;
    }
};
