"""The paper's varying penalty."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class PenaltySchedule:
    """A `penalty` with λ(t+1) = κ λ(t) + (1 − κ^(t+1)) / (1 − κ) · C √(log p / n).

    This is the paper's varying penalty. Called with the iteration t (from 0), it gives λ(t+1). The
    limit is C √(log p / n) / (1 − κ)².

    Args:
        n: The number of samples.
        p: The number of entries in each.
        constant: C.
        kappa: κ, between 0 and 0.5.
        initial: λ(0).

    Examples:
        >>> X = datasets.simulate("M3", random_state=0).X
        >>> schedule = PenaltySchedule(n=225, p=400, constant=3)
        >>> model = DEEM(3, method="paper", penalty=schedule, random_state=0).fit(X)
        >>> model.penalty_ == schedule(model.n_iter_)
        True
    """

    n: int
    p: int
    constant: float = 1.0
    kappa: float = 0.25
    initial: float = 0.0

    def __post_init__(self) -> None:
        signs = self.constant > 0 and self.initial >= 0 and 0 < self.kappa < 0.5
        if not (signs and self.n >= 1 and self.p >= 1):
            raise ValueError(
                f"{self} is invalid: it needs n, p >= 1, constant > 0, 0 < kappa < 0.5 and "
                "initial >= 0."
            )

    def __call__(self, iteration: int) -> float:
        unit, value = self.constant * math.sqrt(math.log(self.p) / self.n), self.initial
        for t in range(iteration + 1):
            value = self.kappa * value + (1 - self.kappa ** (t + 1)) / (1 - self.kappa) * unit
        return value
