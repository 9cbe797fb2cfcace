"""The order of preparation, and the first values for missing entries."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._algebra.impute import Imputer
from ..._algebra.moments import sampling_shrinkage
from ..._data.source import Chunk, Source
from ..em.passes import ONE_CLUSTER, mixture_of
from ..settings import Settings
from .covariates import joint_regression
from .scaling import scaled, to_data_units

_REGRESSIONS = 2  # Outliers show only among residuals, and then the effects can do without them.
_REGRESSIONS_WITH_MISSING = 6  # Filled entries hold an estimate back.
_IMPUTATIONS = 2


def prepare(sample: Source, settings: Settings) -> Source:
    """Present the uncentred `sample` as the search is to see it, and as all rows will be later."""
    if sample.regression is not None:
        for _ in range(_REGRESSIONS_WITH_MISSING if sample.has_missing else _REGRESSIONS):
            presented = scaled(_with_entry_means(sample, settings), settings)
            sample = sample.regressed(joint_regression(presented, None)[0])
    presented = scaled(_with_entry_means(sample, settings), settings)
    for _ in range(_IMPUTATIONS if sample.has_missing else 0):
        presented = _imputed(presented)
    return presented


def _with_entry_means(sample: Source, settings: Settings) -> Source:
    """Fill each missing entry with its mean. Outliers, which show after that, have no say."""
    if not sample.has_missing:
        return sample

    def sums(chunk: Chunk) -> list[Tensor]:
        seen = ~chunk.x.isnan()
        return [chunk.add_rows(chunk.x.where(seen, 0)), chunk.add_rows(seen.to(chunk.x.dtype))]

    def filled(rows: Source) -> Source:
        means = torch.div(*rows.sum(sums)).nan_to_num(0)
        return replace(rows, fill=lambda x: torch.where(x.isnan(), means, x))

    if settings.robust:
        kept = scaled(filled(sample), settings)
        sample = replace(sample, per_row=kept.per_row, total=kept.total)
    return filled(sample)


def _imputed(sample: Source) -> Source:
    """Fill missing entries with their conditional means, under one tensor normal."""
    mixture = mixture_of(sample, ONE_CLUSTER, sampling_shrinkage(sample.dims, sample.n))
    model = to_data_units(mixture, None, sample.sure_scaling)
    return replace(sample, fill=Imputer(model), held=None).settled()
