"""Cluster tensors in PyTorch with a sparse tensor normal mixture."""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from . import datasets, features, metrics, nn
from ._errors import FitWarning, NotFittedError
from ._estimators.deem import DEEM
from ._estimators.gmm import TensorGMM
from ._estimators.loading import load
from ._estimators.schedule import PenaltySchedule
from ._estimators.tensor_normal import TensorNormal
from ._segment import segment
from ._version import __version__

__all__ = [
    "DEEM",
    "FitWarning",
    "NotFittedError",
    "PenaltySchedule",
    "TensorGMM",
    "TensorNormal",
    "__version__",
    "datasets",
    "features",
    "load",
    "metrics",
    "nn",
    "segment",
]


def __getattr__(name: str) -> _ModuleType:
    if name == "plot":  # On demand, because it needs matplotlib.
        return _import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
