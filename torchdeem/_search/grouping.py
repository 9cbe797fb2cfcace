"""The record of a result. Starts, the methods' answers and the finished fit are all groupings."""

from dataclasses import dataclass, field
from typing import TypedDict

from torch import Tensor

from .._algebra.modes import Dims, Factors
from .._algebra.records import Mixture, Rule
from .prepare.rows import View


class Candidate(TypedDict, total=False):
    """A row of `candidates_`."""

    n_clusters: int
    start: str
    penalty: float
    shrinkage: float
    criterion: str
    value: float
    chosen: bool
    misfit: float  # the three figures of the model check, where it ran
    skew: float
    overlap: float


@dataclass(frozen=True, eq=False)
class SparsePlan:
    """What the sparse EM needs in order to go on with all rows."""

    whitening: Factors
    fading: tuple[float, ...]
    entries: Tensor | None  # those that were searched, if not all
    dims: Dims  # their shape
    n: float  # how many rows the penalty was chosen for


@dataclass(frozen=True, eq=False)
class Grouping:
    """A partition into `k` clusters, with what is known of it so far."""

    method: str  # as `method_` names it
    start: str  # as `candidates_` names it
    k: int
    labels: Tensor  # of the search's rows, or of as many of the first as the method saw

    # The evidence
    significant: bool = False  # whether it passed its method's test against data without clusters
    gap: float = 0.0  # at its weakest border, in standard errors
    are_apart: bool = False  # whether the clusters lie plainly apart, normal or not
    is_final: bool = False  # whether its model holds so well that no later method need be tried
    is_clear: bool = False  # whether the clusters lie so far apart that no label is in doubt
    tried: list[Candidate] = field(default_factory=list)  # with its own row chosen

    # The model. Without a rule of its own, one is fitted to the labels in one of the views.
    views: tuple[View, ...] = ()
    rule: Rule | None = None  # for the sample as it is presented
    mixture: Mixture | None = None  # if the rule came from it; otherwise it comes from the rule
    plan: SparsePlan | None = None
    fixed: bool = False  # whether the rule sees what the mixture cannot, so an E-step would lose it

    # How it ended
    penalty: float = 0.0
    shrinkage: float = 0.0
    n_iter: int = 1
    converged: bool = True
    solved: bool = True  # whether the last E-step met its optimality conditions
    forced: int = 0  # clusters that were empty, and were given half of another
    unresolved: int = 0  # clusters that overlap a neighbour as the halves of one cluster would
    adopted: int = 0  # clusters that the sample had missed
    dissolved: int = 0  # clusters that were under `min_cluster_size`

    @property
    def sure_rule(self) -> Rule:
        """The rule, where there is known to be one."""
        assert self.rule is not None
        return self.rule

    def candidate(self, criterion: str, value: float, chosen: bool = True) -> Candidate:
        """Make its row of `candidates_`."""
        return Candidate(
            n_clusters=self.k,
            start=self.start,
            penalty=self.penalty,
            shrinkage=self.shrinkage,
            criterion=criterion,
            value=value,
            chosen=chosen,
        )
