"""The engine's layers, as modules. Where one takes its input's channels, `None` stands for those that it is given."""

from collections.abc import Sequence

from ._functions import activate
from ._module import Module
from ._tensor import Tensor, fault, record, shown, tensor_of


class Linear(Module):
    """A linear map of the last axis. The weights start with a variance of `init_scale` over the mean of fan-in and
    fan-out. With 0 the layer starts with almost no output, as suits the last of a block or a network."""

    def __init__(self, in_features: int | None, out_features: int, bias: bool = True, *, init_scale: float = 1) -> None:
        self.options = {"channels": in_features, "outputs": out_features, "bias": bias, "init_scale": init_scale}

    def forward(self, x: Tensor) -> Tensor:
        return record("linear", [x], (*tensor_of(x).shape[1:-1], -1), owner=self, **self.options)


class _Conv(Module):
    dims: int

    def __init__(
        self,
        in_channels: int | None,
        out_channels: int,
        kernel_size: int,
        stride: int = 1,
        padding: int | str = 0,
        dilation: int = 1,
        *,
        bias: bool = True,
        init_scale: float = 1,
    ) -> None:
        if any(isinstance(option, Sequence) for option in (kernel_size, stride, dilation)):
            raise ValueError("kernel_size, stride and dilation are each one number, for all axes")
        reach = (kernel_size - 1) * dilation
        named = {"same": [reach // 2, reach - reach // 2], "valid": [0, 0]}
        if isinstance(padding, Sequence) and not (isinstance(padding, str) and padding in named):
            raise ValueError(f'padding is {padding!r}, and must be one number, "same" or "valid"')
        self.options = {
            "channels": in_channels,
            "outputs": out_channels,
            "dims": self.dims,
            "taps": kernel_size,
            "stride": stride,
            "dilation": dilation,
            "padding": named[padding] if isinstance(padding, str) else [padding, padding],
            "bias": bias,
            "init_scale": init_scale,
        }

    def forward(self, x: Tensor) -> Tensor:
        if dims_of(x) != self.dims:
            raise fault(f"it takes {FORMS[self.dims]}, and was given {shown(x)}")
        return record("conv", [x], None, owner=self, **self.options)


class Conv1d(_Conv):
    """A convolution of (batch, length, channels), at a stride of 1 or 2. `init_scale` is as in `Linear`."""

    dims = 1


class Conv2d(_Conv):
    """A convolution of (batch, height, width, channels), at a stride of 1 or 2. `init_scale` is as in `Linear`."""

    dims = 2


class GroupNorm(Module):
    """Group normalisation of a multiple of 4 channels, then "silu", "relu" or "elu" if `activation` names one, and then
    dropout in training.

    A second input, (batch, 2 * channels), has scales and then shifts. The normalised values are then multiplied by
    1 + scale, and shifted.
    """

    def __init__(
        self,
        num_groups: int,
        num_channels: int | None = None,
        eps: float = 1e-5,
        *,
        activation: str | None = None,
        dropout: float = 0,
    ) -> None:
        self.options = {
            "channels": num_channels,
            "groups": num_groups,
            "eps": eps,
            "activation": activation,
            "dropout": dropout,
        }

    def forward(self, x: Tensor, scale_shift: Tensor | None = None) -> Tensor:
        inputs = [x] if scale_shift is None else [x, scale_shift]
        return record("group_norm", inputs, tensor_of(x).shape[1:], owner=self, **self.options)


class LayerNorm(Module):
    """Layer normalisation of the last axis, whose length is a multiple of 4."""

    def __init__(self, normalized_shape: int | None = None, eps: float = 1e-5, elementwise_affine: bool = True) -> None:
        self.options = {"channels": normalized_shape, "eps": eps, "affine": elementwise_affine}

    def forward(self, x: Tensor) -> Tensor:
        owner = self if self.options["affine"] else None
        return record("layer_norm", [x], tensor_of(x).shape[1:], owner=owner, **self.options)


class MultiheadAttention(Module):
    """Attention from the pixels or tokens of `x` to those of `context`, or to its own, between linear maps. The context
    may have any length and channels. Each head has a multiple of 4 channels. Only the result is returned."""

    def __init__(self, embed_dim: int | None, num_heads: int) -> None:
        self.options = {"channels": embed_dim, "heads": num_heads}

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        inputs = [x, x if context is None else context]
        return record("cross_attention", inputs, tensor_of(x).shape[1:], owner=self, **self.options)


class TimeEmbedding(Module):
    """Two linear layers on the noise level, plus a linear map of the class or the vector if one is given, and a SiLU.
    It gives (batch, width). Only one in a network may be given the condition."""

    def __init__(self, width: int) -> None:
        self.width = width

    def forward(self, noise: Tensor, condition: Tensor | None = None) -> Tensor:
        inputs = [noise] if condition is None else [noise, condition]
        return record("time_embedding", inputs, (-1,), owner=self, width=self.width)


class ResidualBlock(Module):
    """The U-Nets' block, for images or signals: twice a norm, SiLU and a convolution, with the embedding added in
    between, plus a shortcut. Both numbers of channels are multiples of 4, and above 128 of 32."""

    def __init__(self, in_channels: int | None, out_channels: int, *, dropout: float = 0) -> None:
        self.options = {"channels": in_channels, "outputs": out_channels, "dropout": dropout}

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        return record("residual_block", [x, embedding], None, owner=self, dims=dims_of(x), **self.options)


class Upsample(Module):
    """Doubles the size of an image or a signal, by repeating each pixel."""

    def forward(self, x: Tensor) -> Tensor:
        return record("upsample", [x], None, dims=dims_of(x))


class Downsample(Module):
    """Halves the size of an image or a signal, by taking means. An odd side loses its last pixel."""

    def forward(self, x: Tensor) -> Tensor:
        return record("downsample", [x], None, dims=dims_of(x))


class Identity(Module):
    def forward(self, x: Tensor) -> Tensor:
        return x


class _Activation(Module):
    function: str

    def forward(self, x: Tensor) -> Tensor:
        return activate(x, self.function)


class SiLU(_Activation):
    function = "silu"


class ReLU(_Activation):
    function = "relu"


class ELU(_Activation):
    function = "elu"


class GELU(_Activation):
    function = "gelu"


class Sigmoid(_Activation):
    function = "sigmoid"


class Tanh(_Activation):
    function = "tanh"


FORMS = {1: "(batch, length, channels)", 2: "(batch, height, width, channels)"}


def dims_of(x: Tensor) -> int:
    """The number of axes between the batch's and the channels'."""
    if tensor_of(x).ndim - 2 not in FORMS:
        raise fault(f"it takes images or signals, with their channels last, and was given {shown(x)}")
    return x.ndim - 2
