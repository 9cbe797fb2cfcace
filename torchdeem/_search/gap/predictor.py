"""Left-out predictions of a partition from the data, so that it cannot confirm itself."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._algebra.linalg import cholesky, identity_like, standardised
from ..._algebra.random import uniform_like
from ..._algebra.ridge import Ridge, free_of, penalty_ladder, restored
from ..prepare.rows import Rows, View
from .cuts import LEAST_SHARE
from .filters import Filters

SCREENED = 32  # filters in a regression

_VIEWS = ("standardised", "half whitened", "whitened")
_RANK = 600
_WINDOW = 64  # filters around the strongest
_FOLDS = 4
_RIDGE = 0.02


@dataclass(frozen=True, eq=False)
class Predictor:
    """Ridge regressions in the views, on the filters that suit a target, and around the best."""

    views: tuple[View, ...]
    ridge: Ridge  # for each view and penalty
    filters: Filters

    @classmethod
    def of(cls, rows: Rows) -> "Predictor":
        """Prepare the regressions on `rows`.

        Whitening lifts a difference that has an edge, or no place in the usual correlations, into
        the leading components.
        """
        rows = _dithered(rows)
        views = tuple(rows.view(name, _RANK) for name in rows.distinct(_VIEWS))
        parts = [view.components for view in views]
        bases = [Ridge.of_components(c, penalty_ladder(c), rows.design).basis for c in parts]
        return cls(views, Ridge.of(torch.cat(bases), rows.design), Filters.of(rows))

    @property
    def rows(self) -> Rows:
        """The rows that are predicted."""
        return self.filters.rows

    @property
    def white(self) -> Tensor:
        """The (V, n, r) principal components of the views, each of unit variance."""
        return torch.stack([view.components.vectors for view in self.views]) * len(self.rows) ** 0.5

    def __call__(self, targets: Tensor, *, screen: bool = True) -> Tensor:
        """Score `targets` (C, n), each by the regression that predicts it best.

        A target that none predicts gets zeros. Leaving a row out moves the mean away from it,
        which would otherwise look like a perfect gap.
        """
        design = self.ridge.design
        free = free_of(targets, design)
        scores = self.ridge.left_out(free)
        if screen:
            strongest = (free @ self.filters.responses.T).abs_().argmax(1)
            local = self.filters.regressions(strongest, _WINDOW).left_out(free[:, None])[:, 0]
            scores = torch.cat(
                [scores, torch.stack([_cross_fitted(self.filters.responses, free), local])]
            )
        fit, way = (standardised(scores) * free).sum(2).max(0)
        best = scores.take_along_dim(way[None, :, None], 0)[0] * (fit > 0)[:, None]
        return restored(best, targets, design)

    def views_for(self, targets: Tensor) -> tuple[View, ...]:
        """Return the dense views, and two of the filters that suit `targets` (K, n)."""
        pulls = standardised(free_of(targets, self.ridge.design)) @ self.filters.responses.T
        best = pulls.abs().topk(min(SCREENED, pulls.shape[1])).indices
        around = self.filters.around(best[:, 0], _WINDOW)
        return (*self.views, *(self.filters.view(each.unique()) for each in (best, around)))


def _cross_fitted(responses: Tensor, targets: Tensor) -> Tensor:
    """Regress each of `targets` (C, n) on the `responses` (F, n) that correlate most with it.

    Those are chosen, as well as fitted, without the fold that they predict.
    """
    n = targets.shape[1]
    folds = torch.arange(n, device=targets.device) % _FOLDS
    taught = (folds != torch.arange(_FOLDS, device=targets.device)[:, None]).to(targets.dtype)
    counts = taught.sum(1, keepdim=True)
    centred = (
        targets[:, None] - (targets @ taught.T)[..., None] / counts
    ) * taught  # (C, folds, n)
    pulls = centred @ responses.T
    strength, chosen = pulls.abs().topk(min(SCREENED, len(responses)), sorted=False)
    # As in an adaptive ridge, filters that were chosen by chance must not drown a few strong ones.
    weights = normalize(strength, torch.inf, dim=2).pow(4)[..., None] / _RIDGE**0.5
    features = responses[chosen]  # (C, folds, m, n)
    features = features.sub_(features @ (taught / counts)[..., None]).mul_(weights)
    gram = (features * taught[:, None]) @ features.mT
    lower = cholesky(gram.add_(identity_like(gram), alpha=n))
    slopes = torch.cholesky_solve(pulls.gather(2, chosen)[..., None] * weights, lower)
    return ((slopes.mT @ features)[:, :, 0] * (1 - taught)).sum(1)


def _dithered(rows: Rows) -> Rows:
    """Spread each two-valued entry evenly over its step, so that alone it has no gap.

    Only such an entry reaches Bhatia and Davis's bound on the variance. One whose rarer value is
    too rare for a cut is left as it is.
    """
    low, high = rows.x.amin(0), rows.x.amax(0)
    bound, steps = -low * high, high - low
    steps = steps * ((rows.variances > 0.999 * bound) & (bound > steps.square() * LEAST_SHARE / 2))
    if not steps.any():
        return rows
    noise = uniform_like(rows.x, rows.x.shape, torch.Generator().manual_seed(0))
    return replace(rows, x=rows.x + free_of(noise.T, rows.design).T * steps)
