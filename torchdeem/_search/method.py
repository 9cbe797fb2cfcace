"""What every method offers, and what it gives."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Protocol, TypedDict

from torch import Tensor

from .._data.source import Source
from .._kronecker import Dims
from .._records import Mixture, Rule
from .._steps.moments import WhitenedMoments
from .settings import Settings


class Row(TypedDict, total=False):
    """A row of `candidates_`."""

    n_clusters: int
    start: str
    penalty: float
    shrinkage: float
    criterion: str
    value: float
    chosen: bool
    misfit: float  # the figures of the model check, where it ran
    skew: float
    overlap: float


def row(
    k: int, start: str, penalty: float, shrinkage: float, criterion: str, value: float, chosen: bool
) -> Row:
    tried = Row(n_clusters=k, start=start, penalty=penalty, shrinkage=shrinkage)
    return tried | Row(criterion=criterion, value=value, chosen=chosen)


def is_local(rows: Iterable[Mapping[str, object]]) -> bool:
    """Whether the gap search won. The mixture must not merge its clusters, which it sees as one."""
    return any(each["chosen"] and each["criterion"] in ("gap", "prominence") for each in rows)


@dataclass(frozen=True, eq=False)
class SparsePlan:
    """How a rule of the sparse search goes on with all of the data."""

    moments: WhitenedMoments
    entries: Tensor | None  # those that were searched, if not all; `dims` is their shape
    dims: Dims
    n: float


@dataclass(frozen=True, eq=False)
class Alternative:
    """Another grouping that stood out."""

    labels: Tensor  # of the sample's rows, or -1 where the search did not see them
    reason: str
    rule: Callable[[], Rule]  # for any other rows


@dataclass(frozen=True, eq=False)
class Fit:
    """The chosen model (R = 1), for data as the source presents it."""

    mixture: Mixture
    rule: Rule | None
    penalty: float
    shrinkage: float
    n_iter: int
    converged: bool
    candidates: list[Row] = field(default_factory=list)
    reason: str = ""  # how the clusters were found, then any remarks, each after a semicolon
    solved: bool = True  # whether the last E-step met its optimality conditions
    evident: bool = True  # whether the data shows any clusters
    forced: int = 0  # clusters that it did not show, which were cut from others
    plan: SparsePlan | None = None
    fixed: bool = False  # whether the rule allows for what the mixture cannot, so that EM keeps it
    regressed: bool = False  # whether the rule was fitted to labels, which an E-step would undo
    alternatives: list[Alternative] = field(default_factory=list)

    @property
    def sure_rule(self) -> Rule:
        assert self.rule is not None
        return self.rule


class Method(Protocol):
    """One way to fit the mixture."""

    robust: bool  # whether it sets outliers aside and evens out wild units
    low_rank: bool  # whether it gives a long vector a thin covariance, unless a penalty is given

    def search(self, sample: Source, settings: Settings) -> Fit:
        """Choose a model on the sample."""

    def refine(self, fit: Fit, source: Source, settings: Settings) -> Fit:
        """Take the chosen model on to all of the data."""

    def rule(self, mixture: Mixture, penalty: float) -> Rule | None:
        """The E-step of an online step."""
