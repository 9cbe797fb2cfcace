"""A linear rule for a partition, by ridge regression on whatever predicts it best when left out.

That may be a window around the entries that differ, the strongest filters, or any view of all
entries. The window wins a close call, because its rule shows where the difference is.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..._steps.discriminant import linear_discriminant
from .cuts import standardised
from .predictor import SCREENED, restored
from .rows import Rows, along_modes, powers
from .scan import Filters
from .views import POWERS, Spectra

_CLOSE = 1.5  # the window may leave this many times the best one's unexplained variance
_MARGIN = 0.08  # of a side, around the window: it tells what the background would have been


def ridge_scores(
    rows: Rows, dense: Spectra, filters: Filters, targets: Tensor
) -> tuple[Tensor, Tensor]:
    """Coefficients (K, q) that predict `targets` (K, n), and the left-out predictions."""
    free = targets - targets @ rows.design.T @ rows.design
    window = _window(rows, free)
    pulls = (standardised(free) @ filters.responses.T).abs()
    used = torch.zeros_like(pulls).scatter_(1, pulls.topk(min(SCREENED, pulls.shape[1]))[1], 1)
    used = used.amax(0).nonzero()[:, 0]
    inside, responses = rows.x.index_select(1, window) * rows.scale[window], filters.responses[used]

    def of_window(dual: Tensor) -> Tensor:
        return (
            rows.x.new_zeros(len(dual), rows.x.shape[1]).index_copy_(1, window, dual @ inside)
            * rows.scale
        )

    def of_filters(dual: Tensor) -> Tensor:
        return filters.on_entries(torch.zeros_like(pulls).index_copy_(1, used, dual @ responses.T))

    def of_view(power: float, dual: Tensor) -> Tensor:
        standard = dual @ rows.x * rows.scale
        return along_modes(standard, rows.dims, powers(rows.modes, power)) * rows.scale

    ways: list[Callable[[Tensor], Tensor]] = [of_window, of_filters]
    ways += [partial(of_view, power) for power in POWERS]
    own = torch.stack([inside @ inside.T, responses.T @ responses])
    local = Spectra.of(own, rows.design)
    values = torch.cat([local.values, dense.values])
    spectra = Spectra(values, torch.cat([local.vectors, dense.vectors]), rows.design)
    scores = spectra.predictions(free)
    fits = (standardised(scores) * standardised(free)).mean(2).relu().square()
    missed = (1 - fits).mean(1).view(len(spectra.values), -1)
    missed[0] /= _CLOSE
    best = int(missed.argmin())
    way, ridge = divmod(best, missed.shape[1])
    vectors = spectra.vectors[way]
    dual = (free @ vectors / (spectra.values[way] + spectra.ridges()[way, ridge])) @ vectors.T
    return ways[way](dual), restored(scores[best], targets, rows.design)


def ridge_rule(
    rows: Rows, dense: Spectra, filters: Filters, members: Tensor
) -> tuple[Tensor, Tensor]:
    """Coefficients (K, p) and intercepts (K,) for the sample, calibrated on left-out scores."""
    coef, scores = ridge_scores(rows, dense, filters, members)
    found = linear_discriminant(scores[None], members[None])
    coef, offsets = rows.for_sample(found.coef[0] @ coef)
    return coef, found.intercept[0, :, 0] + offsets


def _window(rows: Rows, targets: Tensor) -> Tensor:
    """The entries that differ beyond chance, or by half of the most, and their surroundings."""
    n, q = rows.x.shape
    differs = (standardised(targets) @ rows.x).abs() / (rows.x.norm(dim=0) * n**0.5)
    differs = differs.nan_to_num(0)
    peaks = differs.amax(1, keepdim=True)
    chance = (math.sqrt(2 * math.log(q)) + 1) / n**0.5
    core = (differs >= (peaks / 2).clamp_min(chance).minimum(peaks)).any(0, keepdim=True)
    modes = zip(rows.dims, rows.modes, strict=True)
    bands = [_band(size, differs) if mode else None for size, mode in modes]
    wider = along_modes(core.to(differs.dtype), rows.dims, bands)
    return wider[0].nonzero()[:, 0]


def _band(size: int, like: Tensor) -> Tensor:
    """Which slices of a mode lie within the margin of which."""
    slices = torch.arange(size, device=like.device)
    return ((slices[:, None] - slices).abs() <= round(_MARGIN * size)).to(like.dtype)
