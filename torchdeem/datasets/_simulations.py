"""The models M1 to M7 of Mai, Zhang, Pan and Deng."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._algebra.modes import Factors, mode_products
from .._algebra.random import make_generator

MODELS = ("M1", "M2", "M3", "M4", "M5", "M6", "M7")


@dataclass(frozen=True, eq=False)
class Simulation:
    """One replicate of a tensor normal mixture with equal weights, and its true parameters.

    Attributes:
        X: (n, p1, p2, p3) samples.
        y: (n,) their clusters.
        means: (K, p1, p2, p3) those of the clusters.
        covariances: one matrix for each mode.
        coef: (K, p1, p2, p3) the optimal rule's coefficients, which are zero for the first cluster.

    Examples:
        >>> data = datasets.simulate("M1", random_state=0)
        >>> data.n_clusters, int(data.support.sum())
        (2, 6)
    """

    X: Tensor
    y: Tensor
    means: Tensor
    covariances: Factors
    coef: Tensor

    @property
    def n_clusters(self) -> int:
        """K."""
        return len(self.means)

    @property
    def support(self) -> Tensor:
        """The entries that the optimal rule uses."""
        return (self.coef != 0).any(0)

    def optimal_labels(self, X: Tensor | None = None) -> Tensor:
        """Label samples by the optimal rule, whose error no method can beat on average.

        Args:
            X: (n, p1, p2, p3) samples; by default the replicate's own.

        Returns:
            (n,) labels.

        Examples:
            >>> data = datasets.simulate("M1", separation=100, random_state=0)
            >>> torch.equal(data.optimal_labels(), data.y)
            True
        """
        coef, x = self.coef.flatten(1), (self.X if X is None else X).flatten(1)
        return (x.to(coef) @ coef.T - (coef * self.means.flatten(1)).sum(1) / 2).argmax(1)


def simulate(
    model: str,
    *,
    n_per_cluster: int | None = None,
    separation: float = 1.0,
    shuffle: bool = True,
    random_state: int | None = None,
    dtype: torch.dtype = torch.float32,
) -> Simulation:
    """Draw one replicate of a simulation in the paper. Its rows come in random order.

    Two misprints are corrected: M3 has CS(0.5) in its first mode, and M4 has three clusters.

    Args:
        model: A name in `MODELS`, from `"M1"` to `"M7"`.
        n_per_cluster: By default 50 for M5 and M6, and 75 otherwise.
        separation: Multiplies the squared Mahalanobis distances between the means.
        shuffle: Whether to permute each mode's slices, so that the signal is not in a corner.
        random_state: A seed; `None` takes torch's global generator.
        dtype: That of the samples and the parameters.

    Returns:
        The samples, with their clusters and true parameters.

    Examples:
        >>> datasets.simulate("M1", random_state=0).X.shape
        torch.Size([150, 10, 10, 4])
    """
    if model not in MODELS:
        raise ValueError(f"There is no model {model!r}. Choose one of {', '.join(MODELS)}.")
    if n_per_cluster is None:
        n_per_cluster = 50 if model in ("M5", "M6") else 75
    if n_per_cluster < 1 or not separation >= 0:
        raise ValueError(
            f"n_per_cluster is {n_per_cluster} and separation is {separation}; they must be at "
            "least 1 and at least 0."
        )
    with torch.device("cpu"):  # That of the generator.
        return _replicate(
            model, n_per_cluster, separation, shuffle, make_generator(random_state), dtype
        )


def _replicate(
    model: str,
    n_per_cluster: int,
    separation: float,
    shuffle: bool,
    generator: torch.Generator,
    dtype: torch.dtype,
) -> Simulation:
    covariances, coef = _envelope(generator) if model == "M6" else _corner(model, generator)
    coef = coef * math.sqrt(separation)
    means = mode_products(coef, covariances)
    y = torch.randperm(len(coef) * n_per_cluster, generator=generator) % len(coef)
    noise = torch.randn(len(y), *coef.shape[1:], generator=generator, dtype=torch.float64)
    x = mode_products(noise, [torch.linalg.cholesky(s) for s in covariances]) + means[y]
    if shuffle:
        orders = [torch.randperm(len(s), generator=generator) for s in covariances]
        covariances = tuple(s[o][:, o] for s, o in zip(covariances, orders, strict=True))
        for mode, order in enumerate(orders, 1):
            x, means, coef = (t.index_select(mode, order) for t in (x, means, coef))
    x, means, coef = (t.to(dtype).contiguous() for t in (x, means, coef))
    return Simulation(x, y, means, tuple(s.to(dtype) for s in covariances), coef)


def _ar(size: int, rho: float) -> Tensor:
    index = torch.arange(size, dtype=torch.float64)
    return rho ** (index[:, None] - index).abs()


def _cs(size: int, rho: float) -> Tensor:
    return rho + (1 - rho) * torch.eye(size, dtype=torch.float64)


def _sparse_precision(size: int, generator: torch.Generator) -> Tensor:
    kept, strength, sign = torch.rand(3, size, size, generator=generator, dtype=torch.float64)
    omega = (kept < 0.05) * (1 + strength) / 2 * (sign - 0.5).sign()
    omega = (omega + omega.T) / 2
    omega += ((-torch.linalg.eigvalsh(omega)[0]).clamp_min(0) + 0.05) * _cs(size, 0)
    scale = omega.diagonal().rsqrt()
    return torch.linalg.inv(omega * scale * scale[:, None])


def _corner(model: str, generator: torch.Generator) -> tuple[Factors, Tensor]:
    """The models whose discriminants are constant on six entries of one fibre."""
    covariances, levels = {
        "M1": ((_cs(10, 0.3), _ar(10, 0.8), _cs(4, 0.3)), [0.5]),
        "M2": ((_cs(10, 0.3), _sparse_precision(10, generator), _cs(4, 0.3)), [0.5]),
        "M3": ((_cs(10, 0.5), _ar(10, 0.8), _cs(4, 0.5)), [0.5, -0.5]),
        "M4": ((_cs(10, 0.0), _ar(10, 0.8), _cs(4, 0.0)), [0.8, -0.8]),
        "M5": ((_ar(10, 0.9), _cs(10, 0.6), _ar(4, 0.9)), [0.6, 1.2, 1.8, 2.4, 3.0]),
        "M7": ((_cs(30, 0.5), _ar(30, 0.8), _cs(30, 0.5)), [0.6]),
    }[model]
    coef = torch.zeros(len(levels) + 1, *map(len, covariances), dtype=torch.float64)
    coef[1:, :6, 0, 0] = torch.tensor(levels, dtype=torch.float64)[:, None]
    return covariances, coef


def _envelope(generator: torch.Generator) -> tuple[Factors, Tensor]:
    """M6: random means on eight entries, whose block of the covariance stands alone."""

    def rotated(values: Tensor) -> Tensor:
        draw = torch.randn(len(values), len(values), generator=generator, dtype=torch.float64)
        basis = torch.linalg.qr(draw).Q
        return (basis * values) @ basis.T

    covariances = []
    for size, signal in ((10, 8), (10, 1), (4, 1)):
        index = torch.arange(1, size + 1, dtype=torch.float64)
        blocks = rotated(5 * index[:signal]), rotated(2 * index[: size - signal].log1p())
        whole = torch.block_diag(*blocks)
        covariances.append(whole / whole.norm())
    corner = torch.rand(6, 8, generator=generator, dtype=torch.float64)
    block = covariances[0][:8, :8] * covariances[1][0, 0] * covariances[2][0, 0]
    coef = torch.zeros(6, 10, 10, 4, dtype=torch.float64)
    coef[:, :8, 0, 0] = torch.linalg.solve(block, (corner - corner[0]).T).T
    return tuple(covariances), coef
