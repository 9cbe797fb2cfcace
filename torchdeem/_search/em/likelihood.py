"""The paper's two algorithms as a whole: EM from each start, and the lowest BIC.

They are Algorithm 1 for `method="paper"`, and the standard EM for `TensorGMM`.
"""

import math
from dataclasses import replace

import torch

from ..._algebra.density import Density
from ..._algebra.records import Mixture, join, take
from ..._data.source import Source
from ..grouping import Grouping
from ..prepare.rows import Rows
from ..prepare.scaling import to_scaled_units
from ..settings import Settings
from .paper import run_paper
from .passes import Posterior
from .standard import free_parameters, mean_log_likelihood, run_standard


def search(rows: Rows, starts: list[Grouping], settings: Settings) -> Grouping:
    """Run EM on the sample from the `starts` of each K, or from the previous fit."""
    scored: list[tuple[float, Grouping]] = []
    for k in settings.clusters:
        own = [start for start in starts if start.k == k]
        labels = rows.in_sample_order(torch.stack([start.labels for start in own]), 0)
        start = _warm_start(rows.sample, settings) or Posterior.of_labels(labels, k)
        found, parameters = _fitted(rows.sample, own, start, settings)
        scored += zip(_bic(rows.sample, found, parameters), found, strict=True)
    best = min(scored, key=lambda pair: (_selects_nothing(pair[1]), pair[0]))[1]
    tried = [each.candidate("bic", value, each is best) for value, each in scored]
    return replace(best, tried=tried)


def on_all_rows(found: Grouping, source: Source, settings: Settings) -> Grouping:
    """Run the chosen candidate on `source`, from the user's own start if there is one."""
    start: Posterior | Mixture | None = _warm_start(source, settings)
    if start is None and source.per_row.start is not None:
        start = Posterior.of_labels(None, found.k)
    start = start or found.mixture or Posterior.by(found.sure_rule)
    return _fitted(source, [found], start, replace(settings, penalties=(found.penalty,)))[0][0]


def _warm_start(source: Source, settings: Settings) -> Mixture | None:
    if settings.previous is None:
        return None
    return to_scaled_units(settings.previous, source.sure_scaling).mixture


def _fitted(
    source: Source, starts: list[Grouping], start: Posterior | Mixture, settings: Settings
) -> tuple[list[Grouping], list[int]]:
    """Return the candidates after EM, and how many parameters BIC charges each for."""
    if settings.algorithm == "paper":
        result, penalties = run_paper(source, start, settings)
        method, rule, solver = "paper", result.rule, result.expectation.solver
        counts, solved = torch.stack([solver.coef.count_nonzero((1, 2)), solver.solved]).tolist()
    else:
        result, shared = run_standard(source, start, settings), settings.algorithm == "shared"
        method, rule = "standard EM", result.expectation.density.rule
        penalties, solved = [0.0] * len(result.n_iter), [True] * len(result.n_iter)
        counts = [free_parameters(starts[0].k, source.dims, shared)] * len(solved)
    found = [
        replace(
            starts[i * len(starts) // len(penalties)],
            method=method,
            significant=True,
            views=(),
            rule=take(rule, slice(i, i + 1)),
            mixture=take(result.mixture, slice(i, i + 1)),
            penalty=penalty,
            shrinkage=settings.shrinkage or 0.0,
            n_iter=result.n_iter[i],
            converged=result.converged[i],
            solved=bool(solved[i]),
        )
        for i, penalty in enumerate(penalties)
    ]
    return found, counts


def _bic(source: Source, found: list[Grouping], parameters: list[int]) -> list[float]:
    """Return the paper's criterion, in the units of the data and in float64."""
    density = Density(join([each.mixture for each in found if each.mixture]))
    likelihood = torch.stack(mean_log_likelihood(source, density)).cpu().double().sum(0)
    likelihood += source.p * math.log(source.sure_scaling.scale)
    cost = math.log(max(source.total, 1)) * likelihood.new_tensor(parameters)
    return (cost - 2 * source.total * likelihood).nan_to_num(math.inf).tolist()


def _selects_nothing(found: Grouping) -> bool:
    """Tell whether a rule for several clusters is empty, which is no clustering into so many."""
    return found.k > 1 and found.rule is not None and not found.rule.coef.any()
