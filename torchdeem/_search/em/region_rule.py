"""Where the clusters differ in a region: a rule on that region alone."""

from torch import Tensor

from ..._data.source import Source
from ..._records import Rule
from ..._steps.ridge import ridge_rule
from ..method import Fit
from ..sample.grid import Grid
from ..settings import Settings
from .dense_rule import shrinkage_of
from .low_rank import plain_m_step
from .m_step import Posterior, entry_variances


def region_rule(
    sample: Source, grid: Grid, region: Tensor, labels: Tensor, k: int, settings: Settings
) -> Fit:
    """From `labels` (n,), on the entries `region` of the grid."""
    per_row, shrinkage = sample.per_row, shrinkage_of(settings)
    local = ridge_rule(grid.x[:, region], labels, k, per_row.weight, per_row.known)
    coef = grid.expanded(grid.x.new_zeros(k, grid.x.shape[1]).index_copy_(1, region, local.coef[0]))
    rule = Rule((coef * (entry_variances(sample) > 0))[None], local.intercept)
    mixture = plain_m_step(sample, shrinkage).start(Posterior.by(rule))[1]
    return Fit(mixture, rule, 0.0, shrinkage, 1, True, fixed=True)
