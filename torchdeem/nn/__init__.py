"""DEEM's mixture, E-step and M-step as modules. A fit runs them, and so can a loop of your own."""

from ._batched import BatchedDEEM, Clustering
from ._e_step import PenalizedEStep, SparseEStep
from ._m_step import MomentMStep, WhitenedMStep
from ._mixture import TensorNormalMixture
from ._online import OnlineDEEM
from ._rule import LinearRule
from ._statistics import Statistics

__all__ = [
    "BatchedDEEM",
    "Clustering",
    "LinearRule",
    "MomentMStep",
    "OnlineDEEM",
    "PenalizedEStep",
    "SparseEStep",
    "Statistics",
    "TensorNormalMixture",
    "WhitenedMStep",
]
