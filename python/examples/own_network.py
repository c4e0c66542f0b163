"""Trains a small transformer on Fashion-MNIST, and draws from it: `python own_network.py FOLDER [STEPS]`."""

import sys

import score_engine as se
from score_engine import nn


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        self.norms = [nn.LayerNorm(width), nn.LayerNorm(width)]
        self.attention = nn.MultiheadAttention(width, 4)
        self.mlp = nn.Sequential(nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width, init_scale=0))
        self.time = nn.Linear(width, 2 * width, init_scale=0)

    def forward(self, h: nn.Tensor, time: nn.Tensor) -> nn.Tensor:
        scale, shift = self.time(time).chunk(2)
        h = h + self.attention(self.norms[0](h))
        return h + self.mlp(self.norms[1](h) * (1 + scale) + shift)


class Transformer(nn.Module):
    def __init__(self, width: int = 64) -> None:
        self.time, self.position = nn.TimeEmbedding(width), nn.Parameter(49, width, std=0.5)
        self.embed, self.head = nn.Linear(16, width), nn.Linear(width, 16, init_scale=0)
        self.blocks = [Block(width) for _ in range(3)]

    def forward(self, x: nn.Tensor, noise: nn.Tensor) -> nn.Tensor:
        patches = x.reshape(-1, 7, 4, 7, 4).transpose(2, 3).reshape(-1, 49, 16)  # x is (batch, 28, 28, 1).
        h, time = self.embed(patches) + self.position, self.time(noise)
        for block in self.blocks:
            h = block(h, time)
        return self.head(h).reshape(-1, 7, 7, 4, 4).transpose(2, 3).reshape(x.shape)


folder, steps = sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else None
model = se.train(out=folder, network=Transformer(), steps=steps)
print(model.sample(16).shape, f"drawn; `engine sample {folder}` needs no Python")
