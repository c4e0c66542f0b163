"""The score U-Nets in PyTorch, over the weights of a checkpoint that the engine exported."""

import math
from collections.abc import Iterator
from itertools import count
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor


class ScoreNetwork(torch.nn.Module):
    """Maps images and times to scores. It covers the options of the networks that are compared."""

    def __init__(self, config: dict[str, Any], state: dict[str, Tensor]) -> None:
        super().__init__()
        self.config, self.model = config, dict(config["model"])
        if self.model["name"] == "ddpm":
            self.model.update(embedding_type="positional", resblock_type="ddpm", fir=False, skip_rescale=False)
            self.model.update(progressive="none", progressive_input="none")
        self.sum_scale = math.sqrt(0.5) if self.model["skip_rescale"] else 1.0
        self.weights = torch.nn.ParameterDict()
        for key, value in state.items():
            if "all_modules." in key:
                name = key.split("all_modules.")[1]
                is_nin = name.endswith(".W") and "NIN" in name
                tensor = value.T.contiguous()[:, :, None, None] if is_nin else value
                name = name.replace(".W", ".weight").removesuffix(".b") + (".bias" if name.endswith(".b") else "")
                self.weights[name.replace(".", "/")] = torch.nn.Parameter(
                    tensor, requires_grad=not key.endswith("s.0.W")
                )
        taps = torch.tensor([1.0, 3.0, 3.0, 1.0]) / 8
        self.fir: Tensor
        self.register_buffer("fir", torch.outer(taps, taps)[None, None])

    def pair(self, name: str) -> tuple[Tensor, Tensor]:
        return self.weights[f"{name}/weight"], self.weights[f"{name}/bias"]

    def conv(self, name: str, x: Tensor) -> Tensor:
        weight, bias = self.pair(name)
        return F.conv2d(x, weight, bias, padding=weight.shape[-1] // 2)

    def norm(self, name: str, x: Tensor) -> Tensor:
        weight, bias = self.pair(name)
        groups = 32 if self.model["name"] == "ddpm" else min(weight.shape[0] // 4, 32)
        return F.group_norm(x, groups, weight, bias, eps=1e-6)

    def resample(self, x: Tensor, direction: str) -> Tensor:
        if not self.model["fir"]:
            return F.interpolate(x, scale_factor=2.0) if direction == "up" else F.avg_pool2d(x, 2)
        channels = int(x.shape[1])
        kernel = self.fir.repeat(channels, 1, 1, 1)
        if direction == "up":
            return F.conv_transpose2d(x, 4 * kernel, stride=2, padding=1, groups=channels)
        return F.conv2d(x, kernel, stride=2, padding=1, groups=channels)

    def block(self, name: str, x: Tensor, time: Tensor, direction: str = "") -> Tensor:
        h = F.silu(self.norm(f"{name}/GroupNorm_0", x))
        if direction:
            h, x = self.resample(h, direction), self.resample(x, direction)
        h = self.conv(f"{name}/Conv_0", h) + F.linear(time, *self.pair(f"{name}/Dense_0"))[:, :, None, None]
        h = F.dropout(F.silu(self.norm(f"{name}/GroupNorm_1", h)), self.model["dropout"], self.training)
        for shortcut in ("Conv_2", "NIN_0"):
            if f"{name}/{shortcut}/weight" in self.weights:
                x = self.conv(f"{name}/{shortcut}", x)
        return self.rescaled(x + self.conv(f"{name}/Conv_1", h))

    def rescaled(self, x: Tensor) -> Tensor:
        return x if self.sum_scale == 1.0 else x * self.sum_scale

    def attention(self, name: str, x: Tensor) -> Tensor:
        h = self.norm(f"{name}/GroupNorm_0", x)
        q, k, v = (self.conv(f"{name}/NIN_{index}", h).flatten(2).transpose(1, 2)[:, None] for index in range(3))
        h = F.scaled_dot_product_attention(q, k, v)[:, 0].transpose(1, 2).reshape(x.shape)
        return self.rescaled(x + self.conv(f"{name}/NIN_3", h))

    def change_level(self, name: str, x: Tensor, time: Tensor, direction: str) -> Tensor:
        if self.model["resblock_type"] == "biggan":
            return self.block(name, x, time, direction)
        if not self.model["resamp_with_conv"]:
            return self.resample(x, direction)
        if direction == "up":
            return self.conv(f"{name}/Conv_0", self.resample(x, direction))
        return F.conv2d(F.pad(x, (0, 1, 0, 1)), *self.pair(f"{name}/Conv_0"), stride=2)

    def embed(self, names: Iterator[str], label: Tensor) -> Tensor:
        if self.model["embedding_type"] == "fourier":
            angles = 2 * math.pi * label[:, None] * self.weights[f"{next(names)}/weight"]
        else:
            half = self.model["nf"] // 2
            angles = label[:, None] * 10000.0 ** (-torch.arange(half, device=label.device) / (half - 1))
        hidden = F.silu(F.linear(torch.cat([angles.sin(), angles.cos()], 1), *self.pair(next(names))))
        return F.silu(F.linear(hidden, *self.pair(next(names))))

    def unet(self, x: Tensor, label: Tensor) -> Tensor:
        model, names = self.model, (str(index) for index in count())
        time, levels, size = self.embed(names, label), len(model["ch_mult"]), self.config["data"]["image_size"]
        attends = [size >> level in model["attn_resolutions"] for level in range(levels)]
        h, pyramid = self.conv(next(names), x), x
        skips = [h]
        for level in range(levels):
            for _ in range(model["num_res_blocks"]):
                h = self.block(next(names), h, time)
                h = self.attention(next(names), h) if attends[level] else h
                skips.append(h)
            if level + 1 < levels:
                h = self.change_level(next(names), h, time, "down")
                if model["progressive_input"] == "input_skip":
                    pyramid = self.resample(pyramid, "down")
                    h = h + self.conv(f"{next(names)}/Conv_0", pyramid)
                elif model["progressive_input"] == "residual":
                    channels = int(pyramid.shape[1])
                    pyramid = F.conv2d(pyramid, self.fir.repeat(channels, 1, 1, 1), padding=2, groups=channels)
                    h = pyramid = self.rescaled(h + F.conv2d(pyramid, *self.pair(f"{next(names)}/Conv2d_0"), stride=2))
                skips.append(h)
        h = self.block(next(names), h, time)
        h = self.attention(next(names), h)
        h = self.block(next(names), h, time)
        for level in reversed(range(levels)):
            for _ in range(model["num_res_blocks"] + 1):
                h = self.block(next(names), torch.cat([h, skips.pop()], 1), time)
            h = self.attention(next(names), h) if attends[level] else h
            if model["progressive"] == "output_skip":
                head = self.head(names, h)
                pyramid = head if level + 1 == levels else head + self.resample(pyramid, "up")
            if level > 0:
                h = self.change_level(next(names), h, time, "up")
        return pyramid if model["progressive"] == "output_skip" else self.head(names, h)

    def head(self, names: Iterator[str], h: Tensor) -> Tensor:
        h = F.silu(self.norm(next(names), h))
        return self.conv(next(names), h)

    def marginal(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """What is left of the data at each time, and the noise's deviation, shaped to multiply images."""
        model, t = self.model, t[:, None, None, None]
        if self.config["training"]["sde"] == "vesde":
            return torch.ones_like(t), model["sigma_min"] * (model["sigma_max"] / model["sigma_min"]) ** t
        integral = t * (model["beta_min"] + 0.5 * t * (model["beta_max"] - model["beta_min"]))
        return torch.exp(-0.5 * integral), torch.sqrt(1 - torch.exp(-integral))

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        std = self.marginal(t)[1]
        if self.config["training"]["sde"] == "vesde":
            return self.unet(2 * x - 1, std.flatten().log()) / std
        return -self.unet(x, 999 * t) / std
