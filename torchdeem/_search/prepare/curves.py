"""Find the covariates whose effect is curved, and give each a natural spline.

What a straight line leaves of a curve is wide and skewed, and can hide the clusters or pass for
some. A covariate gets a spline if that explains more than chance does, in one entry or in all
together. Chance is the same spline with a random sign for each row, as in the wild bootstrap, which
allows for correlated entries and for noise that grows with the covariate.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._algebra.random import make_generator, normal_like
from ..._algebra.records import join, map_tensors
from ..._data.covariates import Curves
from ..._data.sampling import draw_sample
from ..._data.source import Source
from ..._splines import Splines, knot_count, natural_basis, quantile_knots
from ..settings import Settings
from .rows import Rows
from .sample import prepare

_FLIPS = 199  # With two statistics, at most one straight effect in a hundred gets a spline.
_OWN_SHARE = 1e-3  # the least share of a curve's variance that the other covariates must leave


def find_curves(source: Source, settings: Settings) -> Curves | None:
    """Return the curves that the uncentred `source` shows. Its regression is a straight one."""
    z, ranks = source.per_row.covariates, source.ranks
    assert z is not None
    if not any(ranks.gather(bool(_quantities(z.cpu().numpy())))):
        return None
    # A generator of its own leaves a fit without curves exactly as if none had been sought.
    settings = replace(settings, clusters=(1,), generator=make_generator(0))
    sample = draw_sample(source, 1, settings.generator).source
    return ranks.lead(lambda: _curves_in(sample, settings), source.device)


def _curves_in(sample: Source, settings: Settings) -> Curves | None:
    rows = Rows.of(prepare(sample, settings)).head
    coded, controls = rows.per_row.covariates, rows.per_row.reference
    assert coded is not None and sample.regression is not None
    z = coded.cpu().double().numpy()
    design = np.c_[np.ones(len(z)), z]
    if controls is not None:  # A disease that goes with age is no curve of age.
        design = np.c_[design, controls.cpu().numpy()]
    quantities = _quantities(z)
    count = knot_count(len(z), len(quantities), z.shape[1] - len(quantities))

    found, loadings = [], []
    for column in quantities:
        spread = z[:, column].std()
        values = z[:, column] / spread
        if len(knots := quantile_knots(values, count)) < 3:
            continue
        heights, bends = _bends(values, knots)
        if _shows(bends, design, rows.x, settings.generator):
            design = np.c_[design, bends]
            found.append(Splines.through(knots, heights).padded(count))
            loadings += [np.eye(z.shape[1])[column] / spread] * bends.shape[1]
    if not found:
        return None
    curves = Curves(sample.regression.center, torch.from_numpy(np.array(loadings)), join(found))
    return map_tensors(lambda tensor: tensor.to(sample.dtype).to(sample.device), curves)


def _quantities(z: np.ndarray) -> list[int]:
    """Return the columns that have more than two values."""
    return [place for place, column in enumerate(z.T) if len(np.unique(column)) > 2]


def _bends(values: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return k - 2 splines at the `knots` and at the `values`, where they are uncorrelated.

    They are uncorrelated with the values too, so the linear effect is still the best straight line.
    """

    def basis(at: np.ndarray) -> np.ndarray:
        return np.c_[np.ones(len(at)), at, natural_basis(at, knots)[:, :-1]]

    orthonormal, triangle = np.linalg.qr(basis(values))
    heights = np.linalg.solve(triangle.T, basis(knots).T).T
    return heights[:, 2:] * len(values) ** 0.5, orthonormal[:, 2:] * len(values) ** 0.5


def _shows(bends: np.ndarray, design: np.ndarray, x: Tensor, generator: torch.Generator) -> bool:
    """Test whether the `bends` (n, m) explain any of `x` (n, p) that the `design` (n, d) leaves."""
    from scipy.linalg import orth

    known = orth(design / np.abs(design).max(0).clip(1e-300))
    own = bends - known @ (known.T @ bends)
    if np.linalg.eigvalsh(own.T @ own)[0] < _OWN_SHARE * len(own):
        return False
    signs = normal_like(torch.empty(0, device="cpu"), (1 + _FLIPS, len(own), 1), generator).sign()
    signs[0] = 1
    flipped = signs.numpy() * own
    tried = np.linalg.qr(flipped - known @ (known.T @ flipped))[0]

    basis = x.new_tensor(known)
    residuals = normalize(x - basis @ (basis.T @ x), dim=0, eps=1e-30)
    shares = (x.new_tensor(tried).mT @ residuals).square_().sum(1)  # (1 + flips, p) of variance
    statistics = torch.stack([shares.amax(1), shares.sum(1)])
    return bool((statistics[:, 0] > statistics[:, 1:].amax(1)).any())
