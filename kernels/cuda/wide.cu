// Convolution and its gradients in a tile of 256 by 128, 64 deep, on `mma`. conv.cuh has their method.
//
// It fetches a quarter less for each FLOP than 128 by 128 does. Its two stages take 96 KiB, which every GPU from sm_80
// on can give one block. It is a module of its own, so that only the GPUs that choose it compile it.
#include "conv.cuh"

using Tile256x128 = Product<256, 128, 4, 2, 2>;

LARGE_CONVOLUTIONS(256x128)
