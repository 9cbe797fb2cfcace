"""The default's search where the model holds: many starts and penalties, compared by BIC."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._data.source import Source
from .._kronecker import Dims
from .._records import Mixture, Rule, join, map_tensors, take
from .._steps.measures import Plain
from .evidence import implied_deviance, single_deviance
from .explicit import ExplicitSteps
from .frame import Frame
from .graph import Diffusion, Graph
from .loop import State
from .moments import Posterior, Scatter
from .pilot import Pilot
from .settings import Fit, Settings, candidate
from .sparse import AllEntriesSteps, GivenPenaltySteps, SparseSteps
from .spikes import Spikes
from .starts import Starts, matching, respecting_known, warm_labels

_GRID = (0.6, 0.85, 1.15, 1.6)  # multiples of sqrt(log p / n)
_MAX_ITER, _TOL = 30, 0.03
_TRIAL = 5  # iterations before hopeless candidates leave
_SURVIVORS = 8
_HEAT = 20.0  # the BIC difference at which a rule's weight in the average falls by e
_MANY_CLUSTERS = 12


@dataclass(frozen=True, eq=False)
class Entry:
    """One finished candidate."""

    row: dict[str, Any]
    rules: Rule | None  # its batch, unless it left early
    index: int = 0
    n_iter: int = 0
    converged: bool = True


@dataclass(frozen=True, eq=False)
class Plan:
    """How to go on with all of the data."""

    frame: Frame
    entries: Tensor | None
    dims: Dims
    n: float
    width: int


class ModelSearch:
    def __init__(self, pilot: Pilot, view: Source, frame: Frame, settings: Settings) -> None:
        self.pilot, self.view, self.frame, self.settings = pilot, view, frame, settings
        self.scatter = frame.scatter(view, settings.shrinkage)
        self.shrinkage = (
            max(frame.measure.fading) if settings.shrinkage is None else settings.shrinkage
        )
        self.given = settings.penalties is not None or settings.schedule is not None
        self.width = min(view.p, max(32, min(256, view.n // 4)))
        self.single = single_deviance(self.scatter)
        self._spikes: Spikes | None = None
        self.best = math.inf

    def entries(self, k: int) -> list[Entry]:
        """All candidates with `k` clusters."""
        if k == 1:
            zeros = self.single.new_zeros(1, 1, self.view.p)
            row = candidate(1, "none", 0.0, self.shrinkage, "bic", 0.0)
            return [Entry(row, Rule(zeros, zeros[..., 0]), n_iter=1)]
        broad, starts = self._starts(k)
        penalties = self._penalties(k)
        # Candidates run in blocks only where all of them at once would outweigh the data.
        size = k * self.view.p + sum(d * d for d in self.view.dims) + self.width**2
        block = max(1, max(2**23, self.view.n * self.view.p // 24) // (size * len(penalties)))
        found = []
        for first in range(0, len(starts.names), block):
            part = Starts(starts.names[first : first + block], starts.labels[first : first + block])
            found += self._penalised(part, k, penalties)
        if not self.given and self.view.entries is None:
            found += self._unpenalised(broad, k)
        return found

    def _starts(self, k: int) -> tuple[Starts, Starts]:
        """The starts that look at all entries, and all starts."""
        view, settings = self.view, self.settings
        if view.notes.start is not None:
            return (Starts(["given labels"], view.notes.start[None]),) * 2
        broad = self.pilot.kmeans(k)
        if (warm := warm_labels(self.pilot.sample, settings)) is not None:
            broad = Starts(["previous fit"], warm[None]) + broad
        if not settings.only_kmeans and k > 8 and view.n > 3 * k:  # k-means gets stuck.
            graph = Graph.of(self.pilot.scores, k)
            labels = Diffusion.of(graph, k, settings.generator).labels(
                k, settings.generator, view.notes.weight
            )
            broad += Starts(["diffusion"], graph.smoothed(labels, k))
        starts = broad = respecting_known(broad, self.pilot.sample, k)
        if not settings.only_kmeans and k <= _MANY_CLUSTERS:
            self._spikes = self._spikes or Spikes(view, self.frame.factors, max(settings.clusters))
            spiked = respecting_known(self._spikes.starts(k, settings.generator), view, k)
            starts += spiked
        return broad, starts

    def _penalties(self, k: int) -> list[float]:
        if self.given:
            return list(self.settings.penalties or [0.0])
        unit = math.sqrt(math.log(max(self.pilot.sample.p, 3)) / self.view.total)
        return [c * unit for c in (_GRID if k <= _MANY_CLUSTERS else _GRID[-1:])]

    def _penalised(self, starts: Starts, k: int, penalties: list[float]) -> list[Entry]:
        scatter, mixture = self.scatter.start(Posterior.from_labels(starts.labels, k))
        mixture = map_tensors(lambda t: t.repeat_interleave(len(penalties), 0), mixture)
        state = State(mixture, mixture.weights.new_tensor(penalties * len(starts.names)))
        steps: ExplicitSteps = SparseSteps(scatter, self.width)
        if self.given:
            steps = GivenPenaltySteps(scatter, self.settings.schedule, 0 in penalties)
        rows = [
            candidate(k, name, penalty, self.shrinkage, "bic", math.inf)
            for name in starts.names
            for penalty in penalties
        ]
        return self._race(steps, state, rows, _TRIAL, _SURVIVORS)

    def _unpenalised(self, starts: Starts, k: int) -> list[Entry]:
        scatter, mixture = self.scatter.start(Posterior.from_labels(starts.labels, k))
        rows = [candidate(k, name, 0.0, self.shrinkage, "bic", math.inf) for name in starts.names]
        state = State(mixture, torch.zeros_like(mixture.weights[:, 0]))
        return self._race(AllEntriesSteps(scatter), state, rows, 2, 1)

    def _race(
        self, steps: ExplicitSteps, state: State, rows: list[dict[str, Any]], trial: int, keep: int
    ) -> list[Entry]:
        """Run all candidates for a `trial`, and the best `keep` of them to the end."""
        limits = self.settings.limited(_MAX_ITER, _TOL)
        assert limits.max_iter is not None
        racing = limits.max_iter > trial and bool(limits.tol)
        result = steps.run(state, replace(limits, max_iter=trial, tol=0.0) if racing else limits)
        values = self._score(steps, result.state, rows)
        alive = list(range(len(rows)))
        if racing:
            ranked = sorted(
                alive, key=lambda i: values[i] - 10 * (rows[i]["start"] == "previous fit")
            )
            alive = ranked[:keep]
            if isinstance(steps, AllEntriesSteps) and values[alive[0]] > self.best + 3 * _HEAT:
                return [Entry(row, None) for row in rows]
            state = take(result.state, torch.tensor(alive, device=self.view.device))
            result = steps.run(state, limits, trial)
            values = self._score(steps, result.state, [rows[i] for i in alive])
        self.best = min(values)
        if self.settings.schedule is not None:
            for i, n_iter in zip(alive, result.n_iter, strict=True):
                rows[i]["penalty"] = self.settings.schedule(n_iter)
        entries = [Entry(row, None) for row in rows]
        for place, i in enumerate(alive):
            entries[i] = Entry(
                rows[i], result.state.rule, place, result.n_iter[place], result.converged[place]
            )
        return entries

    def _score(self, steps: ExplicitSteps, state: State, rows: list[dict[str, Any]]) -> list[float]:
        """Write each candidate's BIC, less that of one cluster, into `rows`."""
        assert state.rule is not None
        k, log_n = state.rule.coef.shape[1], math.log(max(self.view.total, 2))
        if isinstance(steps, AllEntriesSteps):  # The marginal likelihood under normal means.
            cost = (state.memory - (1 - state.memory).log()) * self.view.p * (k - 1) + k * log_n
        else:
            cost = state.rule.coef.any(1).sum(1) * (k - 1) * log_n
        values = (implied_deviance(steps, state) - self.single + cost).nan_to_num(math.inf).tolist()
        for row, value in zip(rows, values, strict=True):
            row["value"] = value
        return values


def model_search(pilot: Pilot, view: Source, frame: Frame, settings: Settings, last: bool) -> Fit:
    inner = settings if last else replace(settings, max_iter=None, tol=None)
    search = ModelSearch(pilot, view, frame, inner)
    entries = [entry for k in settings.clusters for entry in search.entries(k)]
    finished = sorted((e for e in entries if e.rules), key=lambda entry: entry.row["value"])
    best = finished[0]
    best.row["chosen"] = True
    near = [e for e in finished if _alike(e.row, best.row)][:_SURVIVORS]
    rule = _averaged(view, near if not search.given else near[:1])
    plan = Plan(replace(frame, total=None), view.entries, view.dims, view.total, search.width)
    reason = f"the lowest BIC of {len(entries)} candidates"
    fit = Fit(
        Mixture(rule.intercept, rule.coef, ()),
        rule,
        best.row["penalty"],
        search.shrinkage,
        best.n_iter,
        best.converged,
        [entry.row for entry in entries],
        reason,
        plan=plan,
    )
    return _closed(fit, pilot.sample, search.scatter)


def model_refine(fit: Fit, source: Source, settings: Settings) -> Fit:
    """Go on from the chosen rule, with a penalty that suits the larger number of rows."""
    plan: Plan = fit.plan
    assert fit.rule is not None
    view = source if plan.entries is None else source.narrowed(plan.entries, plan.dims)
    rule = (
        fit.rule
        if plan.entries is None
        else Rule(fit.rule.coef[..., plan.entries], fit.rule.intercept)
    )
    scatter = plan.frame.scatter(view, settings.shrinkage)
    if rule.coef.shape[1] == 1:
        return _closed(replace(fit, rule=rule), source, scatter)
    scatter, mixture = scatter.start(Posterior.by(rule))
    penalty = fit.penalty
    steps: ExplicitSteps
    if settings.penalties is not None or settings.schedule is not None:
        steps = GivenPenaltySteps(scatter, settings.schedule, not penalty)
    elif penalty:
        penalty *= math.sqrt(min(1, plan.n / source.total))
        steps = SparseSteps(scatter, plan.width)
    else:
        steps = AllEntriesSteps(scatter)
    # The sample has shown what its standard errors can; finer moves change no label.
    limits = settings.limited(_MAX_ITER, _TOL * math.sqrt(max(1, source.total / plan.n)))
    result = steps.run(State(mixture, mixture.weights.new_full((1,), penalty)), limits)
    n_iter, converged = result.n_iter[0], result.converged[0]
    penalty = settings.schedule(n_iter) if settings.schedule else penalty
    fit = replace(fit, rule=result.state.rule, penalty=penalty, n_iter=n_iter, converged=converged)
    return _closed(fit, source, scatter)


def _alike(row: dict[str, Any], best: dict[str, Any]) -> bool:
    return (
        row["n_clusters"] == best["n_clusters"]
        and bool(row["penalty"]) == bool(best["penalty"])
        and (row is best or row["value"] < best["value"] + 3 * _HEAT)
    )


def _averaged(view: Source, entries: list[Entry]) -> Rule:
    """The BIC-weighted mean of rules, best first, on the entries that enough of them use."""
    rules = join([take(e.rules, slice(e.index, e.index + 1)) for e in entries if e.rules])
    if len(entries) == 1:
        return rules
    width, k = rules.intercept.numel(), rules.intercept.shape[1]
    labels = view.map(lambda chunk: rules.logits(chunk.x).max(1).indices, width, dim=1)
    order = matching(labels, labels[0], k)
    shares = rules.intercept.new_tensor([entry.row["value"] / -_HEAT for entry in entries])
    shares = shares.softmax(0)
    coef = rules.coef.take_along_dim(order[..., None], 1)
    common = shares @ coef.any(1).to(shares.dtype) >= _COMMON
    mean = (shares @ coef.flatten(1)).view(1, k, -1) * common
    return Rule(mean, shares[None] @ rules.intercept.gather(1, order))


_COMMON = 0.3


def _closed(fit: Fit, source: Source, scatter: Scatter) -> Fit:
    """Widen the rule to all entries, and close with the M-step of its responsibilities."""
    rule, entries = fit.rule, fit.plan.entries
    assert rule is not None
    if entries is not None:
        coef = rule.coef.new_zeros(*rule.intercept.shape, source.p).index_copy_(
            2, entries, rule.coef
        )
        rule = Rule(coef, rule.intercept)
        scatter = Scatter.of(source, Plain(source.dims, fit.shrinkage))
    return replace(fit, rule=rule, mixture=scatter.start(Posterior.by(rule))[1])
