"""The default's search where the model does not hold: a neighbour graph starts and selects."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._data.source import Chunk, Source
from .._records import map_tensors, take
from .._steps.moments import PlainMoments
from .dense import DenseSteps
from .graph_starts import contests
from .loop import State, run
from .m_step import MStep, Posterior
from .pilot import Pilot
from .polish import polished
from .settings import Fit, Settings, candidate
from .starts import labels_by

_SHRINKAGE = 0.3
_TOL = 0.05
_PATH = (0.5, 0.25, 0.12, 0.05)  # shares of the penalty that selects nothing
_PATH_WORK = 2**25  # the largest K * p * (sum of the modes' ranks) for which that path is tried
_LABELS_LOST = 0.01
_POLISH_ABOVE = 0.02  # the share of the start's labels that the rule may miss


def graph_search(pilot: Pilot, settings: Settings, why: str, doubted: bool = False) -> Fit:
    """If clusters are `doubted`, only ones that stand clearly apart count as evident."""
    sample, held = pilot.sample, contests(pilot, settings)
    shrinkage = _SHRINKAGE if settings.shrinkage is None else settings.shrinkage
    winner = max(held, key=lambda contest: contest.values[contest.best])
    rows = []
    for contest in held:
        for i, (name, value) in enumerate(zip(contest.starts.names, contest.values, strict=True)):
            rows.append(candidate(contest.k, name, 0.0, shrinkage, "cohesion", value))
            if contest is winner and i == winner.best:
                row = rows[-1]

    start = winner.starts.labels[winner.best : winner.best + 1]
    scatter = MStep.of(sample, PlainMoments(sample.dims, shrinkage))
    steps, mixture = DenseSteps.of(scatter, Posterior.from_labels(start, winner.k), shrinkage)
    limits = settings.limited(0, _TOL)  # Under a wrong model, EM drifts away from a good start.
    result = run(steps, State(mixture, mixture.weights[:, 0] * 0), limits)
    state = result.state
    from_graph = not (limits.max_iter or winner.clear or settings.only_kmeans)
    missed = _share(sample, labels_by(state.sure_rule, sample) != start) if from_graph else 0
    if polish := missed > _POLISH_ABOVE:
        state = replace(state, rule=polished(sample, state.sure_rule, start, steps.precondition))

    how = "is the most cohesive on a neighbour graph" if rows[1:] else "is kept"
    how = "gives clusters that stand clearly apart" if winner.clear else how
    for sparse, tried in _path(steps, state, row, polish):
        rows.append(tried)
        if tried["value"] >= 1 - _LABELS_LOST and not row["penalty"]:
            state, row = sparse, tried
    row["chosen"] = True
    return Fit(
        mixture=scatter.start(Posterior.by(state.sure_rule))[1],
        rule=state.rule,
        penalty=row["penalty"],
        shrinkage=shrinkage,
        n_iter=max(1, result.n_iter[0]),
        converged=result.converged[0] or settings.max_iter is None,
        candidates=rows,
        reason=f"{why}, and the {row['start']} start {how}",
        evident=winner.clear or not doubted,
        plan=polish,
    )


def graph_refine(fit: Fit, source: Source, settings: Settings) -> Fit:
    """One M- and E-step on all of the data, unless the user asks for more or it would do harm."""
    scatter = MStep.of(source, PlainMoments(source.dims, fit.shrinkage))
    assert fit.rule is not None
    rule, was_polished = fit.rule, fit.plan
    if settings.max_iter or not was_polished:
        steps, mixture = DenseSteps.of(scatter, Posterior.by(rule), fit.shrinkage)
        penalty = fit.mixture.weights.new_full((1,), fit.penalty)
        state = State(mixture, penalty)
        result = run(replace(steps, penalised=fit.penalty > 0), state, settings.limited(0, _TOL))
        converged = result.converged[0] or settings.max_iter is None
        rule, fit = (
            result.state.sure_rule,
            replace(fit, n_iter=max(1, result.n_iter[0]), converged=converged),
        )
    return replace(fit, rule=rule, mixture=scatter.start(Posterior.by(rule))[1])


def _share(sample: Source, flags: Tensor) -> float:
    weight = sample.per_row.weight
    return float((flags if weight is None else flags * weight).sum()) / sample.total


def _path(
    steps: DenseSteps, state: State, row: dict[str, Any], polish: bool
) -> list[tuple[State, dict[str, Any]]]:
    """Sparser rules, sparsest first, each with the share of the dense rule's labels it keeps."""
    sample, k = steps.source, row["n_clusters"]
    if k == 1 or k * sample.p * sum(e.values.shape[-1] for e in steps.spectra) > _PATH_WORK:
        return []
    penalties = steps.largest_penalty(state.mixture) * state.penalty.new_tensor(_PATH)
    mixture = map_tensors(lambda t: t.expand(len(_PATH), *t.shape[1:]), state.mixture)
    path = replace(steps, penalised=True).expect(State(mixture, penalties), 0, Tensor.tolist)
    if polish:
        labels = labels_by(state.sure_rule, sample)
        path = replace(path, rule=polished(sample, path.sure_rule, labels, steps.precondition))
    sparse, full = Posterior.by(path.sure_rule), Posterior.by(state.sure_rule)

    def kept(chunk: Chunk) -> list[Tensor]:
        shares, (top, labels) = sparse.of(chunk), full.of(chunk).max(1)
        same = (shares.max(1).indices == labels).to(top.dtype)
        doubt = top - shares.gather(1, labels.expand(len(shares), 1, -1))[:, 0]
        return [chunk.weigh(same).sum(1), chunk.weigh(doubt).sum(1)]

    # A rule that keeps the labels but is unsure of them would lose them on new data.
    same, doubt = (part / sample.total for part in sample.sum(kept, sparse.width))
    values = torch.minimum(same, 1 - doubt / 2).tolist()
    rows = [
        candidate(k, row["start"], penalty, row["shrinkage"], "labels kept", value)
        for penalty, value in zip(penalties.tolist(), values, strict=True)
    ]
    return [(take(path, slice(i, i + 1)), tried) for i, tried in enumerate(rows)]
