// What the two methods of group normalisation have in common.
#pragma once
#include "activation.cuh"
#include "philox.cuh"

// The concatenation of two tensors along channels.
template <class T> struct Joined {
    T *first, *second;
};

// Two numbers for each channel of the slab.
template <u32 MAX_SLAB_CHANNELS> struct ChannelPairs {
    float first[MAX_SLAB_CHANNELS], second[MAX_SLAB_CHANNELS];
};

// Merges the moments of a group's channels. Deviations are from each channel's own mean, so none cancel.
template <class Pairs> INLINE float2 group_stats(const Pairs &moments, u32 first, u32 width, u32 pixels, float eps) {
    float mean = 0;
    float squares = 0;
    ROLLED for (u32 c = first; c < first + width; c++) mean += moments.first[c];
    mean /= width;
    ROLLED for (u32 c = first; c < first + width; c++) {
        squares += moments.second[c] + pixels * (moments.first[c] - mean) * (moments.first[c] - mean);
    }
    return make_float2(mean, rsqrtf(squares / (width * pixels) + eps));
}
