"""The default's search where the model does not hold: a neighbour graph starts and selects."""

from dataclasses import dataclass, replace
from statistics import median_low
from typing import Any

import torch
from torch import Tensor

from .._data.source import Chunk, Source
from .._kronecker import Factors
from .._records import Mixture, Rule, map_tensors, take
from .._steps.measures import Plain
from .dense import DenseSteps
from .graph import Diffusion, Graph
from .loop import State, run
from .moments import Posterior, Scatter, cluster_means, total_scatter
from .pilot import Pilot
from .polish import polished
from .settings import Fit, Settings, candidate
from .starts import Starts, labels_by, respecting_known, warm_labels

_SHRINKAGE = 0.3
_TOL = 0.05
_PATH = (0.5, 0.25, 0.12, 0.05)  # shares of the penalty that selects nothing
_PATH_WORK = 2**25  # the largest K * p * (sum of the modes' ranks) for which that path is tried
_LABELS_LOST = 0.01
_POLISH_ABOVE = 0.02  # the share of the start's labels that the rule may miss


@dataclass(frozen=True, eq=False)
class _Choice:
    row: dict[str, Any]
    state: State
    n_iter: int
    converged: bool
    polished: bool = False


def graph_search(pilot: Pilot, settings: Settings, why: str) -> Fit:
    sample, most = pilot.sample, max(settings.clusters)
    total = total_scatter(sample, Plain(sample.dims))
    shrinkage = _SHRINKAGE if settings.shrinkage is None else settings.shrinkage
    steps = DenseSteps.of(sample, total, shrinkage)
    graph = Graph.of(pilot.scores, median_low(settings.clusters)) if sample.n > 3 else None
    fresh = not settings.only_kmeans and sample.notes.start is None
    diffusion = Diffusion.of(graph, most, settings.generator) if graph and fresh else None
    # Under a wrong model, iterations mostly drift away from a good start.
    limits = settings.limited(0, _TOL)

    rows, choices = [], []
    for k in settings.clusters:
        starts = _starts(pilot, k, settings, graph, diffusion)
        weights, means = cluster_means(sample, Posterior.from_labels(starts.labels, k))
        result = run(steps, State(Mixture(weights, means, ()), weights[:, 0] * 0), limits)
        labels = labels_by(result.state.sure_rule, sample)
        held = graph.cohesion(labels, k) if graph else torch.ones_like(weights)
        values = (_reward(k) - (1 - held).sum(1)).tolist()
        found = [
            candidate(k, name, 0.0, shrinkage, "cohesion", value)
            for name, value in zip(starts.names, values, strict=True)
        ]
        best = _preferred(starts.names, [value / k for value in values])
        state = take(result.state, slice(best, best + 1))
        choice = _Choice(found[best], state, result.n_iter[best], result.converged[best])
        rows, choices = rows + found, [*choices, (choice, starts.labels[best], labels[best])]
        settings.tick()
    choice, start, labels = max(choices, key=lambda each: each[0].row["value"])

    name = choice.row["start"]
    from_graph = name in ("diffusion", "previous fit") and not limits.max_iter
    if from_graph and _share(sample, start != labels) > _POLISH_ABOVE:
        rule = polished(sample, choice.state.sure_rule, start[None], steps.precondition)
        choice = replace(choice, state=replace(choice.state, rule=rule), polished=True)
    choice, path = _sparsest(steps, choice)
    choice.row["chosen"] = True
    how = "is the most cohesive on a neighbour graph" if graph and rows[1:] else "is kept"
    reason = f"{why}, and the {name} start {how}"
    fit = _closed(steps, choice, total, settings)
    return replace(fit, shrinkage=shrinkage, candidates=rows + path, reason=reason)


def graph_refine(fit: Fit, source: Source, settings: Settings) -> Fit:
    """One iteration on all of the data, unless the user asked for more or it would do harm."""
    total = total_scatter(source, Plain(source.dims))
    steps = replace(DenseSteps.of(source, total, fit.shrinkage), penalised=fit.penalty > 0)
    penalty = fit.mixture.weights.new_full((1,), fit.penalty)
    choice = _Choice({}, State(replace(fit.mixture, factors=()), penalty, fit.rule), 0, True)
    if settings.max_iter or not fit.plan:  # An iteration would undo a polished rule.
        result = run(steps, choice.state, settings.limited(1, _TOL))
        choice = _Choice({}, result.state, result.n_iter[0], result.converged[0])
    closed = _closed(steps, choice, total, settings)
    kept = ("shrinkage", "candidates", "reason", "evident")
    return replace(closed, **{name: getattr(fit, name) for name in kept})


def _starts(
    pilot: Pilot, k: int, settings: Settings, graph: Graph | None, diffusion: Diffusion | None
) -> Starts:
    sample = pilot.sample
    if sample.notes.start is not None:
        return Starts(["given labels"], sample.notes.start[None])
    starts = pilot.kmeans(k)
    if graph and diffusion and 1 < k < sample.n // 2 - 1:
        labels = diffusion.labels(k, settings.generator, sample.notes.weight)
        starts = Starts(["diffusion"], graph.smoothed(labels, k)) + starts
    if (warm := warm_labels(sample, settings)) is not None:
        starts += Starts(["previous fit"], warm[None])
    return respecting_known(starts, sample, k)


def _reward(k: int) -> float:
    """The normalised cut that K clusters are worth: about 0.2 for a second, 0.1 for a tenth."""
    return 0.38 * k**0.65


def _preferred(names: list[str], cohesions: list[float]) -> int:
    """The most cohesive start. On a tie the graph knows nothing that distances do not."""
    favour = {"diffusion": -1e-4, "previous fit": 0.01, "known labels": 0.05}
    scores = [value + favour.get(name, 0) for name, value in zip(names, cohesions, strict=True)]
    return scores.index(max(scores))


def _share(sample: Source, flags: Tensor) -> float:
    weight = sample.notes.weight
    return float((flags if weight is None else flags * weight).sum()) / sample.total


def _sparsest(steps: DenseSteps, dense: _Choice) -> tuple[_Choice, list[dict[str, Any]]]:
    """The sparsest rule on a path of penalties that keeps the dense rule's labels."""
    sample, row, state = steps.source, dense.row, dense.state
    k, ranks = row["n_clusters"], sum(e.values.shape[-1] for e in steps.spectra)
    if k == 1 or k * sample.p * ranks > _PATH_WORK:
        return dense, []
    penalties = steps.largest_penalty(state.mixture) * state.penalty.new_tensor(_PATH)
    mixture = map_tensors(lambda t: t.expand(len(_PATH), *t.shape[1:]), state.mixture)
    path = replace(steps, penalised=True).expect(State(mixture, penalties), 0, Tensor.tolist)
    if dense.polished:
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
    for i, value in enumerate(values):
        if value >= 1 - _LABELS_LOST:
            return replace(dense, row=rows[i], state=take(path, slice(i, i + 1))), rows
    return dense, rows


def _closed(steps: DenseSteps, choice: _Choice, total: Factors, settings: Settings) -> Fit:
    """Close with the M-step of the final responsibilities."""
    rule: Rule = choice.state.sure_rule
    scatter = Scatter.of(steps.source, Plain(steps.source.dims, steps.shrinkage), total)
    mixture = scatter.start(Posterior.by(rule))[1]
    converged = choice.converged or settings.max_iter is None
    penalty, n_iter = float(choice.state.penalty), max(1, choice.n_iter)
    return Fit(mixture, rule, penalty, 0.0, n_iter, converged, [], "", plan=choice.polished)
