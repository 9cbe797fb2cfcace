"""Left-out predictions of a partition from the data, so that it cannot confirm itself."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, normalize, pad

from .cuts import standardised
from .rows import along_modes
from .scan import Filters

SCREENED = 32  # filters in a regression
_FOLDS = 4
_RIDGE, WINDOW_RIDGE = 0.02, 0.002  # Neighbours are nearly collinear, so theirs is smaller.
_PLAIN = 0.25  # of the variance: about what a cut along the first component explains in images
_CONFOUNDED = 0.5  # covariates that explain more of a target's variance than this keep it


@dataclass(frozen=True, eq=False)
class Predictor:
    left_out: Tensor  # (V, n, n) from `Spectra`
    design: Tensor  # (c, n)
    gram: Tensor  # (n, n) of the standardised rows
    filters: Filters | None = None
    preference: float = 0.25  # for what is hidden, as a power
    windows: bool = True  # whether a window around the strongest filters is tried too

    def __call__(self, targets: Tensor) -> Tensor:
        """Scores (C, n) for `targets` (C, n), each from the view that predicts it best.

        A target that no view predicts gets zeros. Leaving a row out moves the mean away from it,
        which would else look like a perfect gap.
        """
        free = targets - targets @ self.design.T @ self.design
        scores = free @ self.left_out
        if self.filters is not None:
            scores = torch.cat(
                [scores, torch.stack(_cross_fitted(self.filters, free, self.windows))]
            )
        fit, view = (standardised(scores) * free).sum(2).max(0)
        best = scores.take_along_dim(view[None, :, None], 0)[0] * (fit > 0)[:, None]
        return best if len(self.design) == 1 else restored(best, targets, self.design)

    def hiddenness(self, targets: Tensor) -> Tensor:
        """(C,) from 1 up, the less of the rows' variance each target explains.

        Clusters that explain much of it are for k-means and the graph to find.
        """
        unit = standardised(targets)
        explained = (unit @ self.gram * unit).mean(1) / self.gram.trace()
        return (explained / _PLAIN).clamp(1e-3, 1) ** -self.preference


def restored(scores: Tensor, targets: Tensor, design: Tensor) -> Tensor:
    """`scores` with the part of their gap that went out with the covariates, as in ANCOVA."""
    targets = targets - targets.mean(1, keepdim=True)
    lost = targets @ design.T @ design
    whole, free = (part.square().sum(1, keepdim=True) for part in (targets, targets - lost))
    slope = (scores * (targets - lost)).sum(1, keepdim=True) / free
    return scores + torch.where(free > whole * (1 - _CONFOUNDED), slope, 0) * lost


def _cross_fitted(filters: Filters, targets: Tensor, windows: bool) -> list[Tensor]:
    """Ridge regressions on the filters that correlate most with each target, and on a window.

    Both are chosen without the fold that they predict. The rows are in random order.
    """
    folds = torch.arange(targets.shape[1], device=targets.device) % _FOLDS
    taught = (folds != torch.arange(_FOLDS, device=targets.device)[:, None]).to(targets.dtype)
    centred = (targets[:, None] - (targets @ taught.T / taught.sum(1))[..., None]) * taught
    pulls = (centred.flatten(0, 1) @ filters.responses.T).abs_()
    chosen = strongest(pulls, SCREENED)
    # As in an adaptive ridge: filters chosen by chance must not drown a few strong ones.
    weights = normalize(pulls.gather(1, chosen), torch.inf).pow_(4) / _RIDGE**0.5
    found = [_ridge(filters.responses, chosen, weights, centred, taught)]
    if windows and (lattice := filters.lattice):
        peaks = normalize(pulls[:, lattice.filters], torch.inf).pow_(4)
        places = (torch.arange(size, device=peaks.device) for size in lattice.shape)
        kernels = [1 / (1 + (at[:, None] - at).to(peaks.dtype).square() / 8) ** 2 for at in places]
        around = along_modes(peaks, lattice.shape, kernels)
        window = around.topk(min(2 * SCREENED, around.shape[1]), sorted=False).indices
        even = torch.full_like(window, WINDOW_RIDGE**-0.5, dtype=peaks.dtype)
        found.append(_ridge(lattice.values, window, even, centred, taught))
    return found


def _ridge(
    features: Tensor, chosen: Tensor, weights: Tensor, targets: Tensor, taught: Tensor
) -> Tensor:
    """(C, n) predictions of `targets` (C, folds, n) in the rows that a fold has not `taught`.

    `chosen` (C * folds, m) picks among `features` (F, n), and each has the ridge `weights`⁻². That
    copy is large, so it is centred and scaled through its Gram matrix.
    """
    shape, counts = (*targets.shape[:2], -1), taught.sum(1)[:, None, None]
    seen = features.index_select(0, chosen.flatten()).view(*shape, taught.shape[1])
    seen, weights = seen.mul_(taught[:, None]), weights.view(*shape, 1)
    sums = torch.stack([targets, taught.expand_as(targets)], 2) @ seen.mT
    pulls, means = sums[:, :, :1].mT, sums[:, :, 1:].mT / counts
    gram = (seen @ seen.mT).addcmul_(means * counts, means.mT, value=-1)
    gram.mul_(weights).mul_(weights.mT).diagonal(dim1=2, dim2=3).add_(taught.shape[1])
    slopes = torch.cholesky_solve(weights * pulls, torch.linalg.cholesky_ex(gram).L) * weights
    scores = embedding_bag(chosen, features, per_sample_weights=slopes.view_as(chosen), mode="sum")
    return ((scores.view_as(targets) - (slopes * means).sum(2)) * (1 - taught)).sum(1)


def strongest(values: Tensor, count: int) -> Tensor:
    """About the `count` largest of each row: those of a long row are taken among block maxima."""
    block = values.shape[1] // (16 * count)
    if block < 2:
        return values.topk(min(count, values.shape[1]), sorted=False).indices
    maxima, within = (
        pad(values, (0, -values.shape[1] % block), value=-1).unflatten(1, (block, -1)).max(1)
    )
    top = maxima.topk(count, sorted=False).indices
    return within.gather(1, top) * maxima.shape[1] + top
