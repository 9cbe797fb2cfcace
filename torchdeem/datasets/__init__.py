"""Data to try the estimators on: the paper's simulations and a real hyperspectral scene."""

from ._scene import Scene, load_indian_pines
from ._simulations import MODELS, Simulation, simulate

__all__ = ["MODELS", "Scene", "Simulation", "load_indian_pines", "simulate"]
