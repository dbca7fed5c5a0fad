"""Does this number format train?

`cast`, `Site` and `matmul` round NumPy arrays and PyTorch tensors. `train`, `sweep` and `plot` run
flextrain's own models. `flextrain.torch` brings the formats to any PyTorch model.
"""

from . import _native
from ._casts import Site, Stored, cast
from ._matmul import IntegerSums, Product, matmul
from ._native import DivergedError, UsageError
from ._runs import Run, Sweep, plot, sweep, train

__version__ = _native.VERSION

__all__ = [
    "DivergedError",
    "IntegerSums",
    "Product",
    "Run",
    "Site",
    "Stored",
    "Sweep",
    "UsageError",
    "cast",
    "matmul",
    "plot",
    "sweep",
    "train",
]
