"""What a start is."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Start:
    """Proposed labels for the sample."""

    name: str  # in `candidates_`
    origin: str  # in the summary, after "found"
    k: int
    labels: Tensor  # (n,)
    broad: bool = True  # whether it looked at all entries
    incumbent: bool = False  # whether it gives way only to a clearly better candidate
    conclusive: bool = False  # whether it is so clearly right that no other start is tried
    region: Tensor | None = None  # the entries of the overview's grid, if only those differ
    evidence: tuple[float, ...] = ()  # for each difference in that region, how far it stands out
