"""What a fit is asked for, what it gives, and what every method must offer."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch

from .._data.source import Source
from .._records import Mixture, Model, Rule


@dataclass(frozen=True, eq=False)
class Settings:
    """Checked arguments. `None` leaves a choice to the method."""

    clusters: tuple[int, ...]
    generator: torch.Generator
    penalties: tuple[float, ...] | None = None
    schedule: Callable[[int], float] | None = None
    shrinkage: float | None = None
    only_kmeans: bool = False
    n_init: int | None = None
    max_iter: int | None = None
    tol: float | None = None
    previous: Model | None = None  # the warm start; a method sees it as its source presents data
    numbering: Model | None = None  # an earlier model whose cluster numbers the fit should keep
    tick: Callable[[], object] = lambda: None  # called once an iteration

    @property
    def penalised(self) -> bool:
        """Whether the user gave the penalty."""
        return self.penalties is not None or self.schedule is not None

    def terms(self) -> dict[str, Any]:
        """What the ranks of a shared fit must agree on."""
        names = ("clusters", "penalties", "penalised", "shrinkage", "max_iter", "tol")
        return {name: getattr(self, name) for name in names} | {"warm_start": bool(self.previous)}

    def limited(self, max_iter: int, tol: float) -> "Settings":
        """With these limits wherever the user gave none."""
        max_iter = max_iter if self.max_iter is None else self.max_iter
        return replace(self, max_iter=max_iter, tol=tol if self.tol is None else self.tol)


@dataclass(frozen=True, eq=False)
class Fit:
    """The chosen model (R = 1), for data as the source presents it."""

    mixture: Mixture
    rule: Rule | None
    penalty: float
    shrinkage: float
    n_iter: int
    converged: bool
    candidates: list[dict[str, Any]]
    reason: str
    solved: bool = True  # whether the last E-step met its optimality conditions
    evident: bool = True  # whether the data shows any clusters
    plan: Any = None  # whatever else the method needs to go on


def candidate(
    k: int, start: str, penalty: float, shrinkage: float, criterion: str, value: float
) -> dict[str, Any]:
    """A row of `candidates_`."""
    return {
        "n_clusters": k,
        "start": start,
        "penalty": penalty,
        "shrinkage": shrinkage,
        "criterion": criterion,
        "value": value,
        "chosen": False,
    }


class Method(Protocol):
    """One way to fit the mixture."""

    robust: bool  # whether it sets outliers aside and evens out wild units

    def search(self, sample: Source, settings: Settings, last: bool) -> Fit:
        """Choose a model on the sample. Unless this is the `last` stage, `refine` follows."""

    def refine(self, fit: Fit, source: Source, settings: Settings) -> Fit:
        """Take the chosen model on to all of the data."""

    def rule(self, mixture: Mixture, penalty: float) -> Rule | None:
        """The E-step of an online step."""
