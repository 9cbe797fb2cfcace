"""What a method of the search finds."""

from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

from .._records import Rule
from .method import Fit, Row


@dataclass(frozen=True, eq=False)
class Start:
    """Labels for the sample, from which a method may go on."""

    name: str  # in `candidates_`
    origin: str  # in the summary, after "found"
    k: int
    labels: Tensor  # (n,)
    broad: bool = True  # whether it looked at all entries
    incumbent: bool = False  # whether it gives way only to a clearly better candidate


@dataclass(frozen=True, eq=False)
class Grouping:
    """One answer. A method gives its best first."""

    start: Start
    labels: Tensor  # (n,), with -1 for rows that the method did not see: its rule labels those
    evidence: float  # as `evidence.py` defines it: positive if it is more than chance gives
    tried: list[Row] = field(default_factory=list)  # for `candidates_`, with its own row chosen
    fit: Callable[[], Fit] | None = None  # makes the method's own rule, if it has one
    conclusive: bool = False  # whether it is so plainly right that the search ends
    clear: bool = False  # whether its clusters lie so far apart that no label is in doubt
    rule: Callable[[], Rule] | None = None  # makes that rule alone, if that is cheaper
    divisible: bool = False  # whether its method does not ask if more clusters lie within these
    curved: bool = False  # whether its borders follow the graph, and so may not be linear

    @property
    def k(self) -> int:
        return self.start.k

    @property
    def evident(self) -> bool:
        return self.evidence > 0 and self.k > 1
