"""The DDPM network as diffusers' own `UNet2DModel`, with the same weights."""

from itertools import count
from typing import Any

import torch
from diffusers import UNet2DModel
from network import ScoreNetwork
from torch import Tensor


class Skipped(torch.nn.Module):
    def forward(self, x: Tensor, **_: object) -> Tensor:
        return x


class DiffusersNetwork(torch.nn.Module):
    def __init__(self, source: ScoreNetwork) -> None:
        super().__init__()
        model, size = source.model, source.config["data"]["image_size"]
        kinds = ["Attn" if size >> level in model["attn_resolutions"] else "" for level in range(len(model["ch_mult"]))]
        self.config, self.model = source.config, model
        self.unet: Any = UNet2DModel(
            sample_size=size,
            down_block_types=tuple(f"{kind}DownBlock2D" for kind in kinds),
            up_block_types=tuple(f"{kind}UpBlock2D" for kind in reversed(kinds)),
            block_out_channels=tuple(model["nf"] * mult for mult in model["ch_mult"]),
            layers_per_block=model["num_res_blocks"],
            attention_head_dim=None,
            flip_sin_to_cos=False,
            freq_shift=1,
            downsample_padding=0,
            norm_eps=1e-6,
            dropout=model["dropout"],
        )
        for index, layers in zip(count(), self.parts()):
            for suffix, layer in layers.items():
                if layer is not None:
                    weight, bias = source.pair(f"{index}{suffix}")
                    layer.weight.data, layer.bias.data = weight.data.reshape(layer.weight.shape), bias.data

    def parts(self) -> list[dict[str, Any]]:
        """The layers of each published part, in order."""
        unet = self.unet
        parts: list[dict[str, Any]] = [
            {"": layer} for layer in (unet.time_embedding.linear_1, unet.time_embedding.linear_2, unet.conv_in)
        ]
        for level in [*unet.down_blocks, unet.mid_block, *unet.up_blocks]:
            attentions = getattr(level, "attentions", [])
            if level in list(unet.up_blocks):
                # The published network attends once on each level of the way up, and diffusers after every block.
                for index in range(len(attentions) - 1):
                    attentions[index] = Skipped()
            for index, block in enumerate(level.resnets):
                parts.append({"/GroupNorm_0": block.norm1, "/Conv_0": block.conv1, "/Dense_0": block.time_emb_proj})
                parts[-1] |= {"/GroupNorm_1": block.norm2, "/Conv_1": block.conv2, "/NIN_0": block.conv_shortcut}
                if index < len(attentions) and not isinstance(attention := attentions[index], Skipped):
                    projections = [attention.to_q, attention.to_k, attention.to_v, attention.to_out[0]]
                    parts.append(
                        {"/GroupNorm_0": attention.group_norm} | {f"/NIN_{i}": p for i, p in enumerate(projections)}
                    )
            resamplers = getattr(level, "downsamplers", None) or getattr(level, "upsamplers", None) or []
            parts += [{"/Conv_0": resampler.conv} for resampler in resamplers]
        return [*parts, {"": unet.conv_norm_out}, {"": unet.conv_out}]

    marginal = ScoreNetwork.marginal

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        noise: Tensor = self.unet(x, 999 * t).sample
        return -noise / self.marginal(t)[1]
