"""The default's search where the model does not hold: the neighbour graph starts and selects."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._data.source import Source
from .._kronecker import Factors
from .._records import Mixture, Rule, map_tensors, take
from .._steps.measures import Plain
from .dense import DenseSteps
from .graph import Diffusion, Graph
from .loop import Run, State, run
from .moments import Posterior, Scatter, cluster_means, total_scatter
from .pilot import Pilot
from .settings import Fit, Settings, candidate
from .starts import Starts, labels_by, respecting_known, warm_labels

_SHRINKAGE = 0.3
_TOL = 0.05
_CLUSTER_CUT = 0.2  # the share of its links that a group may lose and still count as a cluster
_PATH = (0.5, 0.3, 0.17, 0.09, 0.04)  # shares of the penalty that selects nothing
_PATH_WORK = 2**25  # the largest K * p * (sum of mode sizes) for which that path is tried
_LABELS_LOST = 0.01


@dataclass(frozen=True, eq=False)
class _Choice:
    value: float
    run: Run
    row: dict[str, Any]


def graph_search(pilot: Pilot, settings: Settings, last: bool, why: str) -> Fit:
    sample = pilot.sample
    shrinkage = _SHRINKAGE if settings.shrinkage is None else settings.shrinkage
    total = total_scatter(sample, Plain(sample.dims))
    steps = DenseSteps.of(sample, total, shrinkage)
    most = max(settings.clusters)
    graph = Graph.of(pilot.scores, most) if sample.n > 2 * most + 2 else None
    fresh = graph is not None and not settings.only_kmeans and sample.notes.start is None
    diffusion = Diffusion.of(graph, most, settings.generator) if graph and fresh else None
    # Under a wrong model, iterations mostly drift away from a good start.
    limits = (settings if last else replace(settings, max_iter=None)).limited(0, _TOL)

    rows, choices = [], []
    for k in settings.clusters:
        starts = _starts(pilot, k, settings, graph, diffusion)
        weights, means = cluster_means(sample, Posterior.from_labels(starts.labels, k))
        result = run(steps, State(Mixture(weights, means, ()), weights[:, 0] * 0), limits)
        assert result.state.rule is not None
        labels = labels_by(result.state.rule, sample)
        held = graph.cohesion(labels, k) if graph else torch.ones_like(weights)
        values = (held - (1 - _CLUSTER_CUT)).sum(1).tolist()
        found = [
            candidate(k, name, 0.0, shrinkage, "cohesion", value)
            for name, value in zip(starts.names, values, strict=True)
        ]
        best = _preferred(starts.names, [value / k for value in values])
        one = Run(
            take(result.state, slice(best, best + 1)),
            *([x[best]] for x in (result.n_iter, result.converged)),
        )
        rows, choices = rows + found, [*choices, _Choice(values[best], one, found[best])]
        settings.tick()
    choice = max(choices, key=lambda choice: choice.value)

    state, path = _sparsest(steps, choice.run.state, choice.row)
    next((row for row in path if row["value"] >= 1 - _LABELS_LOST), choice.row)["chosen"] = True
    reason = f"{why}, so the {choice.row['start']} start won on a neighbour graph"
    fit = _fit(steps, replace(choice.run, state=state), total, settings)
    return replace(fit, shrinkage=shrinkage, candidates=rows + path, reason=reason)


def graph_refine(fit: Fit, source: Source, settings: Settings) -> Fit:
    """One iteration on all of the data, unless the user asked for more."""
    total = total_scatter(source, Plain(source.dims))
    steps = replace(DenseSteps.of(source, total, fit.shrinkage), penalised=fit.penalty > 0)
    penalty = fit.mixture.weights.new_full((1,), fit.penalty)
    state = State(replace(fit.mixture, factors=()), penalty, fit.rule)
    result = run(steps, state, settings.limited(1, _TOL))
    return replace(
        _fit(steps, result, total, settings),
        shrinkage=fit.shrinkage,
        candidates=fit.candidates,
        reason=fit.reason,
    )


def _starts(
    pilot: Pilot, k: int, settings: Settings, graph: Graph | None, diffusion: Diffusion | None
) -> Starts:
    sample = pilot.sample
    if sample.notes.start is not None:
        return Starts(["given labels"], sample.notes.start[None])
    starts = pilot.kmeans(k)
    if graph and diffusion and k > 1:
        labels = diffusion.labels(k, settings.generator, sample.notes.weight)
        starts = Starts(["diffusion"], graph.smoothed(labels, k)) + starts
    if (warm := warm_labels(sample, settings)) is not None:
        starts += Starts(["previous fit"], warm[None])
    return respecting_known(starts, sample, k)


def _preferred(names: list[str], cohesions: list[float]) -> int:
    """The most cohesive start. On a tie the graph knows nothing that distances do not."""
    favour = {"diffusion": -1e-4, "previous fit": 0.01}
    scores = [value + favour.get(name, 0) for name, value in zip(names, cohesions, strict=True)]
    return scores.index(max(scores))


def _sparsest(
    steps: DenseSteps, dense: State, row: dict[str, Any]
) -> tuple[State, list[dict[str, Any]]]:
    """The sparsest rule on a path of penalties that keeps the dense rule's labels."""
    sample, k = steps.source, row["n_clusters"]
    ranks = sum(e.values.shape[-1] for e in steps.spectra)
    if k == 1 or k * sample.p * ranks > _PATH_WORK:
        return dense, []
    penalties = steps.largest_penalty(dense.mixture) * dense.penalty.new_tensor(_PATH)
    mixture = map_tensors(lambda t: t.expand(len(_PATH), *t.shape[1:]), dense.mixture)
    path = replace(steps, penalised=True).expect(State(mixture, penalties), 0, Tensor.tolist)
    assert path.rule is not None and dense.rule is not None
    sparse, full = Posterior.by(path.rule), Posterior.by(dense.rule)

    def kept(chunk: Any) -> list[Tensor]:
        shares, before = sparse.of(chunk), full.of(chunk)
        top, labels = before.max(1, keepdim=True)
        same = (shares.max(1).indices == labels[:, 0]).to(top.dtype)
        doubt = (top - shares.gather(1, labels.expand(len(shares), -1, -1)))[:, 0]
        return [chunk.weigh(same).sum(1), chunk.weigh(doubt).sum(1)]

    same, doubt = (part / sample.total for part in sample.sum(kept, sparse.width))
    values = torch.minimum(same, 1 - doubt / 2).tolist()
    rows = [
        candidate(k, row["start"], penalty, row["shrinkage"], "labels kept", value)
        for penalty, value in zip(penalties.tolist(), values, strict=True)
    ]
    best = next((i for i, value in enumerate(values) if value >= 1 - _LABELS_LOST), None)
    return (dense if best is None else take(path, slice(best, best + 1))), rows


def _fit(steps: DenseSteps, result: Run, total: Factors, settings: Settings) -> Fit:
    """Close with the M-step of the final responsibilities."""
    rule: Rule | None = result.state.rule
    assert rule is not None
    scatter = Scatter.of(steps.source, Plain(steps.source.dims, steps.shrinkage), total)
    mixture = scatter.start(Posterior.by(rule))[1]
    converged = result.converged[0] or settings.max_iter is None
    penalty = float(result.state.penalty)
    return Fit(mixture, rule, penalty, steps.shrinkage, max(1, result.n_iter[0]), converged, [], "")
