"""DEEM's mixture, E-step and M-step as modules, for loops and networks of your own."""

from ._e_step import PenalizedEStep, SparseEStep
from ._m_step import MomentMStep, WhitenedMStep
from ._mixture import TensorNormalMixture

__all__ = ["MomentMStep", "PenalizedEStep", "SparseEStep", "TensorNormalMixture", "WhitenedMStep"]
