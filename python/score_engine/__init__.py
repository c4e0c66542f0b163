"""Score-based generative models, on NumPy arrays and DataFrames.

    import score_engine as se

    model = se.load()
    images = model.sample(4, seed=3)

Arrays come in two forms. *Examples* are data in their own layout and units, as you train on them and as `sample`
returns them. *Points* are what the network reads: float32 NCHW arrays in the model's own range. `Model.normalize` and
`Model.denormalize` convert between the two.
"""

import os
import sys

# Without a desktop session, Mesa's device-selection layer prints errors while it looks for one.
if sys.platform == "linux" and "XDG_RUNTIME_DIR" not in os.environ:
    os.environ.setdefault("NODEVICE_SELECT", "1")

from . import nn
from ._files import Classification, classify, export, import_
from ._model import Likelihoods, Model, load
from ._native import VERSION as __version__
from ._report import EngineError, EngineWarning, set_quiet
from ._train import Record, train

__all__ = [
    "Classification",
    "EngineError",
    "EngineWarning",
    "Likelihoods",
    "Model",
    "Record",
    "__version__",
    "classify",
    "export",
    "import_",
    "load",
    "nn",
    "set_quiet",
    "train",
]
