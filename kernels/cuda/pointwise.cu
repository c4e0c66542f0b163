// Element-by-element ops, as src/backend/gpu/pointwise.rs defines them. They are bound by memory.
//
// A thread takes 16 bytes of activations, or four floats.
#include "activation.cuh"
#include "philox.cuh"

#ifdef HAS_NARROW_ACTIVATIONS
KERNEL(THREADS) narrow(const float *x, Act *y, u32 count) {
    visit_own_run<4>(count, true, [&]<u32 N>(Width<N>, u32 at) { store(y + at, load<N>(x + at)); });
}

KERNEL(THREADS) widen(const Act *x, float *y, u32 count) {
    visit_own_run<4>(count, true, [&]<u32 N>(Width<N>, u32 at) { store(y + at, load<N>(x + at)); });
}
#endif

KERNEL(THREADS) copy(const float *x, float *y, u32 count, float value) {
    visit_own_run<4>(count, true, [&]<u32 N>(Width<N>, u32 at) {
        Vec<N> v = load<N>(x + at, x);
        UNROLL for (u32 i = 0; i < N; i++) v[i] = x ? v[i] : value;
        store(y + at, v);
    });
}

KERNEL(CHUNK_THREADS) add(const Act *a, const Act *b, Act *y, u32 count, float scale, float shift) {
    visit_own_run<CHUNK>(count, true, [&]<u32 N>(Width<N>, u32 at) {
        Vec<N> v = load<N>(a + at, a);
        Vec<N> other = load<N>(b + at, b);
        UNROLL for (u32 i = 0; i < N; i++) v[i] = scale * (v[i] + other[i]) + shift;
        store(y + at, v);
    });
}

KERNEL(CHUNK_THREADS) activate(const Act *x, const Act *dy, const Act *add, Act *y, u32 count, Activation activation) {
    visit_own_run<CHUNK>(count, true, [&]<u32 N>(Width<N>, u32 at) {
        Vec<N> v = load<N>(x + at);
        Vec<N> gradient = load<N>(dy + at, dy);
        if (dy) {
            apply_slope(activation, v, gradient);
            gradient.add(load<N>(add + at, add));
            store(y + at, gradient);
        } else {
            apply_activation(activation, v);
            store(y + at, v);
        }
    });
}

KERNEL(CHUNK_THREADS) product(const Act *a, const Act *b, const Act *add, Act *y, u32 count) {
    visit_own_run<CHUNK>(count, true, [&]<u32 N>(Width<N>, u32 at) {
        Vec<N> first = load<N>(a + at);
        Vec<N> second = load<N>(b + at);
        Vec<N> v = load<N>(add + at, add);
        UNROLL for (u32 i = 0; i < N; i++) v[i] += first[i] * second[i];
        store(y + at, v);
    });
}

enum Curve : u32 { GELU, SIGMOID, TANH };

struct Point {
    float value, slope;
};

// `Curve` in src/runtime/op/pointwise.rs explains the normal distribution's tail.
INLINE Point curve_at(Curve curve, float x) {
    if (curve == GELU) {
        float bell = __expf(-0.5f * x * x);
        float t = __fdividef(1, 1 + 0.2316419f * fabsf(x));
        float tail = bell * t * (0.1274148f + t * (-0.14224837f + t * (0.7107069f + t * (-0.726576f + t * 0.5307027f))));
        float distribution = x > 0 ? 1 - tail : tail;
        return {x * distribution, distribution + 0.3989423f * x * bell};
    }
    if (curve == SIGMOID) {
        float y = sigmoid(x);
        return {y, y * (1 - y)};
    }
    float y = 2 * sigmoid(2 * x) - 1;
    return {y, 1 - y * y};
}

KERNEL(CHUNK_THREADS) bend(const Act *x, const Act *dy, const Act *add, Act *y, u32 count, Curve curve) {
    visit_own_run<CHUNK>(count, true, [&]<u32 N>(Width<N>, u32 at) {
        Vec<N> v = load<N>(x + at);
        Vec<N> gradient = load<N>(dy + at, dy);
        Vec<N> addend = load<N>(add + at, add);
        UNROLL for (u32 i = 0; i < N; i++) {
            Point point = curve_at(curve, v[i]);
            v[i] = dy ? point.slope * gradient[i] + addend[i] : point.value;
        }
        store(y + at, v);
    });
}

struct Terms {
    const float *at[4];
};

KERNEL(THREADS)
combine(Terms terms, const float *coefficients, const Key *key, float *y, u32 images, u32 size, u32 term_count,
        u32 coefficient_stride, u32 purpose, u32 with_constant) {
    u32 index = blockIdx.x * THREADS + threadIdx.x;
    u32 quads = (size + 3) / 4;
    u32 image = index / quads;
    u32 quad = index % quads;
    if (image >= images) return;
    const float *k = coefficients + image * coefficient_stride;
    Vec<4> rest = {};
    if (key) rest.add(key->normals(purpose, image, quad), k[term_count]);
    if (with_constant) rest.add({1, 1, 1, 1}, k[term_count + (key != nullptr)]);
    visit_run<4>(image * size + 4 * quad, (image + 1) * size, image * size % 4 == 0, [&]<u32 N>(Width<N>, u32 at) {
        Vec<N> sum;
        UNROLL for (u32 i = 0; i < N; i++) sum[i] = rest[i];
        UNROLL for (u32 t = 0; t < 4; t++) sum.add(load<N>(terms.at[t] + at, t < term_count), load<1>(k + t, t < term_count)[0]);
        store(y + at, sum);
        // The next single element finds its own part first.
        rest = {rest[1], rest[2], rest[3]};
    });
}

KERNEL(THREADS / 4) blend(const float *mask, const float *a, const float *b, float *y, u32 count, u32 mask_count) {
    visit_own_run<4>(count, mask_count % 4 == 0, [&]<u32 N>(Width<N>, u32 at) {
        Vec<N> m = load<N>(mask + at % mask_count);
        Vec<N> v = load<N>(a + at);
        Vec<N> other = load<N>(b + at, b);
        UNROLL for (u32 i = 0; i < N; i++) v[i] = m[i] * v[i] + (1 - m[i]) * other[i];
        store(y + at, v);
    });
}

KERNEL(THREADS) map(const float *x, const float *coefficients, float *y, u32 count, u32 is_exp) {
    visit_own_run<4>(count, true, [&]<u32 N>(Width<N>, u32 at) {
        Vec<2> k = load<2>(coefficients);
        Vec<N> v = load<N>(x + at);
        UNROLL for (u32 i = 0; i < N; i++) {
            float clamped = v[i] != v[i] ? v[i] : fminf(fmaxf(v[i], k[0]), k[1]);
            v[i] = is_exp ? __expf(k[0] * v[i] + k[1]) : clamped;
        }
        store(y + at, v);
    });
}
