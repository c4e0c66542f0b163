"""Recovers pictures from a quarter of their Fourier coefficients, as MRI does. It needs matplotlib.

python python/examples/inverse_problem.py [FOLDER]
"""

import sys
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import score_engine as se
from numpy.typing import NDArray

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
model = se.load()
truth = model.sample(6, seed=1, float=True)

# The lowest frequencies are always measured, and the others at random.
random = np.random.default_rng(0)
frequencies = np.abs(np.fft.fftfreq(28, 1 / 28))
is_measured = (np.maximum.outer(frequencies, frequencies) <= 3) | (random.random((28, 28)) < 0.2)


def measure(picture: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(np.fft.fft2(picture[..., 0], norm="ortho")[is_measured])


def adjoint(coefficients: NDArray[Any]) -> NDArray[Any]:
    spectrum = np.zeros((28, 28), complex)
    spectrum[is_measured] = coefficients
    return np.fft.ifft2(spectrum, norm="ortho").real


clean = np.stack([measure(picture) for picture in truth])
measured = clean + 0.01 * (random.standard_normal(clean.shape) + 1j * random.standard_normal(clean.shape))
restored = model.restore(measured, (measure, adjoint), noise=0.01, seed=2, float=True)

rows = {"truth": truth[..., 0], "adjoint": np.stack([adjoint(y) for y in measured]), "restored": restored[..., 0]}
for name, pictures in rows.items():
    print(f"{name}: the error is {np.sqrt(np.mean((pictures - rows['truth']) ** 2)):.3f}")
folder.mkdir(parents=True, exist_ok=True)
grid = np.vstack([np.hstack(list(pictures)) for pictures in rows.values()])
plt.imsave(folder / "restored.png", grid.repeat(3, 0).repeat(3, 1), cmap="gray", vmin=0, vmax=1)
print(f"wrote {folder / 'restored.png'}: {', '.join(rows)}")
