"""Networks of your own, from the engine's layers, in the manner of `torch.nn`.

    class Small(nn.Module):
        def __init__(self):
            self.time = nn.TimeEmbedding(32)
            self.first = nn.Conv2d(1, 32, 3, padding=1)
            self.last = nn.Conv2d(32, 1, 3, padding=1, init_scale=0)

        def forward(self, x, noise):
            return self.last(nn.silu(self.first(x) + self.time(noise)))

    model = score_engine.train(network=Small())

`forward` runs once, on tensors that have shapes and no values. The layers that it calls are written down, and the
engine trains and samples from that list with no further Python.

**Channels come last.** `x` is (batch, height, width, channels) for images, (batch, length, channels) for signals, and
(batch, columns) for tables. `noise` is a row of sinusoids of the noise level. A conditional model's `forward` takes the
condition as a third argument.
"""

from ._functions import attention, cat, elu, gelu, relu, sigmoid, silu, tanh
from ._layers import (
    ELU,
    GELU,
    Conv1d,
    Conv2d,
    Downsample,
    GroupNorm,
    Identity,
    LayerNorm,
    Linear,
    MultiheadAttention,
    ReLU,
    ResidualBlock,
    Sigmoid,
    SiLU,
    Tanh,
    TimeEmbedding,
    Upsample,
)
from ._module import Module, ModuleList, Sequential
from ._tensor import Parameter, Tensor

__all__ = [
    "ELU",
    "GELU",
    "Conv1d",
    "Conv2d",
    "Downsample",
    "GroupNorm",
    "Identity",
    "LayerNorm",
    "Linear",
    "Module",
    "ModuleList",
    "MultiheadAttention",
    "Parameter",
    "ReLU",
    "ResidualBlock",
    "Sequential",
    "SiLU",
    "Sigmoid",
    "Tanh",
    "Tensor",
    "TimeEmbedding",
    "Upsample",
    "attention",
    "cat",
    "elu",
    "gelu",
    "relu",
    "sigmoid",
    "silu",
    "tanh",
]
