"""ADM (Dhariwal and Nichol, 2021) in PyTorch, as a score network whose tensors have guided-diffusion's names."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

TIMESTEPS = 1000
HEAD_WIDTH = 64
Resample = Callable[[Tensor], Tensor]


def halve(x: Tensor) -> Tensor:
    return functional.avg_pool2d(x, 2)


def double(x: Tensor) -> Tensor:
    return functional.interpolate(x, scale_factor=2.0)


class Block(nn.Module):
    """A residual block whose embedding scales and shifts its second norm."""

    def __init__(self, inputs: int, outputs: int, embedding: int, resample: Resample | None = None) -> None:
        super().__init__()
        self.resample = resample
        self.in_layers = nn.ModuleDict({"0": nn.GroupNorm(32, inputs), "2": nn.Conv2d(inputs, outputs, 3, padding=1)})
        self.emb_layers = nn.ModuleDict({"1": nn.Linear(embedding, 2 * outputs)})
        self.out_layers = nn.ModuleDict(
            {"0": nn.GroupNorm(32, outputs), "3": nn.Conv2d(outputs, outputs, 3, padding=1)}
        )
        self.skip_connection = nn.Identity() if inputs == outputs else nn.Conv2d(inputs, outputs, 1)

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        h = functional.silu(self.in_layers["0"](x))
        if self.resample:
            h = self.resample(h)
            x = self.resample(x)
        scale, shift = self.emb_layers["1"](embedding)[:, :, None, None].chunk(2, dim=1)
        h = self.out_layers["0"](self.in_layers["2"](h)) * (1 + scale) + shift
        return self.skip_connection(x) + self.out_layers["3"](functional.silu(h))


class Attention(nn.Module):
    """Attention in the new order, on PyTorch's fused kernel."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.norm = nn.GroupNorm(32, channels)
        self.qkv = nn.Conv1d(channels, 3 * channels, 1)
        self.proj_out = nn.Conv1d(channels, channels, 1)

    def forward(self, x: Tensor, _embedding: Tensor) -> Tensor:
        pixels = self.norm(x).flatten(2).transpose(1, 2)
        qkv = functional.linear(pixels, self.qkv.weight[..., 0], self.qkv.bias)
        q, k, v = qkv.unflatten(2, (3, -1, HEAD_WIDTH)).permute(2, 0, 3, 1, 4)
        attended = functional.scaled_dot_product_attention(q, k, v).transpose(1, 2).flatten(2)
        projected = functional.linear(attended, self.proj_out.weight[..., 0], self.proj_out.bias)
        return x + projected.transpose(1, 2).reshape(x.shape)


def run(parts: nn.Module, h: Tensor, embedding: Tensor) -> Tensor:
    for part in parts.children():
        h = part(h, embedding)
    return h


class Adm(nn.Module):
    """The defaults are the published network for 64 pixels, without its classes."""

    def __init__(self, size: int = 64, nf: int = 192, multiples: Sequence[int] = (1, 2, 3, 4), blocks: int = 3) -> None:
        super().__init__()
        self.nf = nf
        embedding = 4 * nf

        def stage(inputs: int, level: int) -> nn.ModuleList:
            width = nf * multiples[level]
            attention = [Attention(width)] if size >> level in (32, 16, 8) else []
            return nn.ModuleList([Block(inputs, width, embedding), *attention])

        self.time_embed = nn.Sequential(nn.Linear(nf, embedding), nn.SiLU(), nn.Linear(embedding, embedding))
        self.input_blocks = nn.ModuleList([nn.ModuleList([nn.Conv2d(3, nf, 3, padding=1)])])
        skips = [nf]
        for level, multiple in enumerate(multiples):
            for _ in range(blocks):
                self.input_blocks.append(stage(skips[-1], level))
                skips.append(nf * multiple)
            if level + 1 < len(multiples):
                self.input_blocks.append(nn.ModuleList([Block(skips[-1], skips[-1], embedding, halve)]))
                skips.append(skips[-1])
        width = skips[-1]
        self.middle_block = nn.ModuleList(
            [Block(width, width, embedding), Attention(width), Block(width, width, embedding)]
        )
        self.output_blocks = nn.ModuleList()
        for level in reversed(range(len(multiples))):
            for index in range(blocks + 1):
                parts = stage(width + skips.pop(), level)
                width = nf * multiples[level]
                if level > 0 and index == blocks:
                    parts.append(Block(width, width, embedding, double))
                self.output_blocks.append(parts)
        self.out = nn.Sequential(nn.GroupNorm(32, width), nn.SiLU(), nn.Conv2d(width, 6, 3, padding=1))

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        timestep = t * (TIMESTEPS - 1)
        half = self.nf // 2
        angles = timestep[:, None] * 10_000 ** (-torch.arange(half, device=x.device) / half)
        embedding = functional.silu(self.time_embed(torch.cat([angles.cos(), angles.sin()], dim=1)))
        stem, *down = self.input_blocks
        skips = [next(stem.children())(x)]
        for parts in down:
            skips.append(run(parts, skips[-1], embedding))
        h = run(self.middle_block, skips[-1], embedding)
        for parts in self.output_blocks:
            h = run(parts, torch.cat([h, skips.pop()], dim=1), embedding)
        noise = self.out(h)[:, :3]
        return -noise / (1 - cosine_alpha_bar(timestep.floor()))[:, None, None, None].sqrt()


def cosine_alpha_bar(timestep: Tensor) -> Tensor:
    """This holds at every timestep but the last, whose β is capped."""
    start = math.cos(math.pi / 2 * 0.008 / 1.008)
    return (torch.cos(math.pi / 2 * ((timestep + 1) / TIMESTEPS + 0.008) / 1.008) / start) ** 2
