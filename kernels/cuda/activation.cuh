// The activations and their slopes.
#pragma once
#include "common.cuh"

enum Activation : u32 { IDENTITY, SILU, RELU, ELU };

// Flushing denormals saves the instructions that would rescale them, and changes the result by under 1e-38.
INLINE float sigmoid(float x) {
    constexpr float LOG2_E = 1.44269504f;
    float power, result;
    asm("ex2.approx.ftz.f32 %0, %1;" : "=f"(power) : "f"(-LOG2_E * x));
    asm("rcp.approx.ftz.f32 %0, %1;" : "=f"(result) : "f"(1 + power));
    return result;
}

template <u32 N> INLINE void apply_activation(Activation activation, Vec<N> &x) {
    if (activation == SILU) {
        UNROLL for (u32 i = 0; i < N; i++) x[i] *= sigmoid(x[i]);
    } else if (activation == RELU) {
        UNROLL for (u32 i = 0; i < N; i++) x[i] = fmaxf(x[i], 0);
    } else if (activation == ELU) {
        UNROLL for (u32 i = 0; i < N; i++) x[i] = x[i] > 0 ? x[i] : __expf(x[i]) - 1;
    }
}

// Multiplies `gradient` by the slope at `x`.
template <u32 N> INLINE void apply_slope(Activation activation, const Vec<N> &x, Vec<N> &gradient) {
    if (activation == SILU) {
        UNROLL for (u32 i = 0; i < N; i++) {
            float s = sigmoid(x[i]);
            gradient[i] *= s * (1 + x[i] * (1 - s));
        }
    } else if (activation == RELU) {
        UNROLL for (u32 i = 0; i < N; i++) gradient[i] = x[i] > 0 ? gradient[i] : 0;
    } else if (activation == ELU) {
        UNROLL for (u32 i = 0; i < N; i++) gradient[i] *= __expf(fminf(x[i], 0));
    }
}
