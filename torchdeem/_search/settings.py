"""What a fit is asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._records import Model


@dataclass(frozen=True)
class Limits:
    """When EM stops."""

    max_iter: int
    tol: float
    tick: Callable[[], object]  # called once an iteration


@dataclass(frozen=True, eq=False)
class Components:
    """Principal components that need not be made again for the same rows."""

    norms: Tensor  # (n,) by which the rows are known
    scores: dict[int, Tensor]  # (n, d) by d


@dataclass(frozen=True, eq=False)
class Settings:
    """Checked arguments. `None` leaves a choice to the method."""

    clusters: tuple[int, ...]
    generator: torch.Generator
    penalties: tuple[float, ...] | None = None
    schedule: Callable[[int], float] | None = None
    shrinkage: float | None = None
    automatic: bool = False  # whether the data says how many `clusters` are worth a try
    overlapping: bool = False  # whether that count has shown that they do not lie far apart
    components: Components | None = None  # of the sample on which they were counted
    min_size: int | None = None  # the fewest rows of a cluster
    init: str = "auto"  # or the one start to use
    n_init: int | None = None
    max_iter: int | None = None
    tol: float | None = None
    previous: Model | None = None  # the warm start; a method sees it as its source presents data
    numbering: Model | None = None  # an earlier model whose cluster numbers the fit should keep
    tick: Callable[[], object] = lambda: None

    @property
    def penalised(self) -> bool:
        """Whether the user gave the penalty."""
        return self.penalties is not None or self.schedule is not None

    @property
    def dense_shrinkage(self) -> float:
        """For the covariance of data that is not tensor normal."""
        return 0.3 if self.shrinkage is None else self.shrinkage

    def terms(self) -> dict[str, Any]:
        """What the ranks of a shared fit must agree on."""
        names = ("clusters", "automatic", "penalties", "penalised", "shrinkage", "max_iter", "tol")
        others = {"warm_start": bool(self.previous), "min_cluster_size": self.min_size}
        return {name: getattr(self, name) for name in names} | others

    def limits(self, max_iter: int, tol: float) -> Limits:
        """The user's limits, or these where there are none."""
        max_iter = max_iter if self.max_iter is None else self.max_iter
        return Limits(max_iter, tol if self.tol is None else self.tol, self.tick)
