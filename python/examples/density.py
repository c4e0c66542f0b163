"""Fits the density of two moons, and plots its score. It needs matplotlib.

python python/examples/density.py [FOLDER] [STEPS]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import score_engine as se

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/moons")
steps = int(sys.argv[2]) if len(sys.argv) > 2 else 2000

random = np.random.default_rng(0)
angles = random.uniform(0, np.pi, 4000)
sides = random.choice([-1, 1], 4000)
moons = sides[:, None] * np.stack([np.cos(angles) - 0.5, np.sin(angles) - 0.25], axis=1)
moons += 0.05 * random.standard_normal(moons.shape)

# Two columns make a table, which gets a residual MLP.
model = se.train(moons, folder, steps=steps, set={"optim.decay_steps": steps}, resume=True)

# By Tweedie's formula, the way from a point to its denoised estimate is the score times the noise's variance.
grid = np.stack(np.meshgrid(np.linspace(-2, 2, 25), np.linspace(-1.3, 1.3, 17)), axis=-1).reshape(-1, 2)
t = model.time_of(0.1)
mean, _ = model.marginal(t)
arrows = model.denormalize(model.denoise(mean * model.normalize(grid), t)) - grid

plt.scatter(moons[:, 0], moons[:, 1], s=2, color="lightgrey", label="data")
samples = model.sample(1000)
plt.scatter(samples[:, 0], samples[:, 1], s=2, label="samples")
plt.quiver(*grid.T, *arrows.T, angles="xy", width=0.003)
plt.gca().set_aspect("equal")
plt.legend(loc="upper right")
plt.savefig(folder / "score.png", dpi=110, bbox_inches="tight")
print(f"wrote {folder / 'score.png'}")
