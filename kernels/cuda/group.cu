// Many independent launches of one kernel of conv.cu as a single launch: a grouped matrix product.
//
// `NAME_group` takes a table in global memory with an entry for each row of its grid: the blocks of that row, and
// then the arguments of `NAME`. Layouts, tiles and bounds are those of conv.cuh. What it saves is launches, and the
// splits of the depth that a small product needs to fill a GPU alone.
#include "bias.cuh"
#include "conv.cuh"

template <class Arguments> struct Member {
    u64 blocks;
    Arguments arguments;
};

#define GROUP(name, threads, Arguments, call)                         \
    KERNEL(threads) name##_group(const Member<Arguments> *members) {  \
        if (blockIdx.x >= members[blockIdx.y].blocks) return;         \
        const Arguments &m = members[blockIdx.y].arguments;           \
        call;                                                         \
    }

template <class Y> struct ProductArguments {
    const Act *a, *b;
    Targets<Y> t;
    Epilogue epilogue;
    Extents e;
    Gather g;
};

#define PRODUCTS(name, method, Y, P) GROUP(name, P::THREADS, ProductArguments<Y>, method<P>(m.a, m.b, m.t, m.epilogue, m.e, m.g))

PRODUCTS(conv_128x128, forward, Act, Tile128x128)
PRODUCTS(conv_64x64, forward, Act, Tile64x64)
PRODUCTS(conv_input_grad_64x64, input_grad, Act, Tile64x64)
PRODUCTS(conv_weight_grad_128x128, weight_grad, float, Tile128x128)
PRODUCTS(conv_weight_grad_64x64, weight_grad, float, Tile64x64)

template <class Y> struct FinishArguments {
    Targets<Y> t;
    Epilogue epilogue;
    Extents e;
    u32 run, padded_run;
};

GROUP(conv_finish, THREADS, FinishArguments<Act>, finish(m.t, m.epilogue, m.e, m.run, m.padded_run))
GROUP(conv_weight_grad_finish, THREADS, FinishArguments<float>, finish(m.t, m.epilogue, m.e, m.run, m.padded_run))

GROUP(bias_grad, THREADS, BiasGrad, m.run())
