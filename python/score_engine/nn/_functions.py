"""Layers with no weights, as functions."""

from collections.abc import Sequence

from ._tensor import Tensor, axis_of, fault, record, shown, tensor_of


def activate(x: Tensor, function: str) -> Tensor:
    return record("activate", [x], tensor_of(x).shape[1:], function=function)


def silu(x: Tensor) -> Tensor:
    return activate(x, "silu")


def relu(x: Tensor) -> Tensor:
    return activate(x, "relu")


def elu(x: Tensor) -> Tensor:
    return activate(x, "elu")


def gelu(x: Tensor) -> Tensor:
    """The exact form, `x Φ(x)`."""
    return activate(x, "gelu")


def sigmoid(x: Tensor) -> Tensor:
    return activate(x, "sigmoid")


def tanh(x: Tensor) -> Tensor:
    return activate(x, "tanh")


def cat(tensors: Sequence[Tensor], dim: int = -1) -> Tensor:
    """Joins tensors along an axis, by default the channels'."""
    if not tensors:
        raise fault("there are no tensors to join")
    first = tensor_of(tensors[0])
    axis = axis_of(first, dim)
    outer, inner = first.shape[:axis], first.shape[axis + 1 :]
    for x in map(tensor_of, tensors):
        if x.ndim != first.ndim or (x.shape[:axis], x.shape[axis + 1 :]) != (outer, inner):
            raise fault(f"{shown(first)} and {shown(x)} cannot be joined along axis {dim}")
    joined = first.reshape(*outer, -1)
    for x in tensors[1:]:
        joined = record("concatenate", [joined, x.reshape(*outer, -1)], (*outer[1:], -1))
    return joined.reshape(*outer, -1, *inner)


def attention(q: Tensor, k: Tensor, v: Tensor, heads: int = 1) -> Tensor:
    """`softmax(q kᵀ / √d) v` over all the pixels or tokens of an example. The channels are `heads` heads of `d` each,
    and `d` is a multiple of 4."""
    return record("attend", [q, k, v], tensor_of(q).shape[1:], heads=heads)
