"""What a fit is asked for, and how it reports its progress."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch

from .._algebra.records import Model

STAGES = ("preparing", "pieces", "sparse EM", "graph", "gap", "all rows", "calibrating")

_SHRINKAGE = 0.3


class Progress:
    """Hears how far a fit has come. This one shows nothing."""

    def enter(self, stage: str) -> None:
        """Note that one of the `STAGES` begins."""

    def tick(self) -> None:
        """Note that an iteration has ended."""


@dataclass(frozen=True)
class Limits:
    """When EM stops."""

    max_iter: int
    tol: float
    progress: Progress


@dataclass(frozen=True, eq=False)
class Settings:
    """The checked arguments. `None` leaves a choice to the method."""

    clusters: tuple[int, ...]  # the numbers to choose from
    generator: torch.Generator
    algorithm: str = "auto"  # or "paper", or the standard EM's "shared" or "separate" covariance
    automatic: bool = False  # whether any number of clusters will do
    penalties: tuple[float, ...] | None = None
    schedule: Callable[[int], float] | None = None
    shrinkage: float | None = None
    min_size: int | None = None  # the fewest rows of a cluster
    smooth: bool = False  # whether a covariate whose effect is curved gets a spline
    init: str = "auto"  # or the one start to use
    n_init: int = 1
    max_iter: int | None = None
    tol: float | None = None
    decay: float | None = None  # the share of a stream's statistics that each batch keeps
    previous: Model | None = None  # the warm start, in the units of the data
    numbering: Model | None = None  # an earlier model whose cluster numbers the fit should keep
    progress: Progress = field(default_factory=Progress)

    @property
    def robust(self) -> bool:
        """Whether outliers are set aside and wild units evened out. The paper does neither."""
        return self.algorithm == "auto"

    @property
    def penalised(self) -> bool:
        """Whether the user gave the penalty."""
        return self.penalties is not None or self.schedule is not None

    @property
    def searches(self) -> bool:
        """Whether the default's methods compete. Otherwise the user has asked for one EM."""
        return self.robust and not self.penalised

    @property
    def usual_shrinkage(self) -> float:
        """The shrinkage of the covariance of data that is not known to be tensor normal."""
        return _SHRINKAGE if self.shrinkage is None else self.shrinkage

    def terms(self) -> dict[str, Any]:
        """List what the ranks of a shared fit must agree on."""
        names = ("clusters", "automatic", "penalties", "penalised", "shrinkage", "max_iter", "tol")
        others = {
            "method": self.algorithm,
            "warm_start": bool(self.previous),
            "min_cluster_size": self.min_size,
            "smooth_covariates": self.smooth,
        }
        return {name: getattr(self, name) for name in names} | others

    def limits(self, max_iter: int, tol: float) -> Limits:
        """Return the user's limits, or these where there are none."""
        max_iter = max_iter if self.max_iter is None else self.max_iter
        return Limits(max_iter, tol if self.tol is None else self.tol, self.progress)
