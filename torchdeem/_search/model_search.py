"""The default's search where the model holds: many starts and penalties, compared by BIC."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from .._data.source import Source
from .._kronecker import Dims
from .._records import Mixture, Rule, join, map_tensors
from .._steps.moments import PlainMoments
from .averaging import HEAT, averaged
from .evidence import Evidence
from .explicit import ExplicitSteps
from .frame import Frame
from .graph import Diffusion, Graph
from .loop import State
from .m_step import MStep, Posterior
from .pilot import Pilot
from .race import Finisher, Race, Row, standing
from .settings import Fit, Settings, candidate
from .sparse import AllEntriesSteps, GivenPenaltySteps, SparseSteps
from .spikes import Spikes
from .starts import Starts, respecting_known, warm_labels

_GRID = (0.8, 1.1, 1.5, 2.1)  # multiples of sqrt(log p / n)
_MAX_ITER, _TOL = 100, 0.05
_TRIAL, _SURVIVORS = 5, 8
_KMEANS_STICKS = 8  # clusters beyond which the graph gives a start too
_MANY_CLUSTERS = 12  # clusters beyond which a few entries cannot give a start


@dataclass(frozen=True, eq=False)
class Plan:
    """How to go on with all of the data."""

    frame: Frame
    entries: Tensor | None
    dims: Dims
    n: float
    width: int


class ModelSearch:
    """The search on `view`, which is the pilot's sample or some of its slices."""

    def __init__(self, pilot: Pilot, view: Source, frame: Frame, settings: Settings) -> None:
        self.pilot, self.view, self.frame, self.settings = pilot, view, frame, settings
        self.scatter = frame.scatter(view, settings.shrinkage)
        fading = max(frame.moments.fading)
        self.shrinkage = fading if settings.shrinkage is None else settings.shrinkage
        self.width = min(view.p, max(32, min(256, view.n // 4)))
        limits = settings.limited(_MAX_ITER, _TOL)
        self.race = Race(Evidence(self.scatter), limits, _TRIAL, _SURVIVORS)
        self.rows: list[Row] = []

    def fit(self) -> Fit:
        found = [each for k in self.settings.clusters for each in self._finishers(k)]
        best, *others = sorted(found, key=lambda each: standing(each.row))
        best.row["chosen"] = True
        near = [best, *(each for each in others if _alike(each.row, best.row))][:_SURVIVORS]
        near = near[:1] if self.settings.penalised else near
        rule = averaged(self.view, join([e.rule for e in near]), [standing(e.row) for e in near])
        view = self.view
        plan = Plan(
            replace(self.frame, total=None), view.entries, view.dims, view.total, self.width
        )
        rule, mixture = _closed(rule, plan, self.pilot.sample, self.scatter, self.shrinkage)
        reason = f"the lowest BIC of {len(self.rows)} candidates"
        choices = (best.row["penalty"], self.shrinkage, best.n_iter, best.converged)
        return Fit(mixture, rule, *choices, self.rows, reason, plan=plan)

    def _finishers(self, k: int) -> list[Finisher]:
        view = self.view
        if k == 1:
            # On pure noise, the best of many searches rarely gains this much.
            head_start = max(20, 4.3 * math.log(self.pilot.sample.p))
            zeros = self.pilot.variances.new_zeros(1, 1, view.p)
            row = self._enter(1, ["none"], [0.0], -head_start)[0]
            return [Finisher(row, Rule(zeros, zeros[..., 0]), 0, 1, True)]
        broad, starts = self._starts(k)
        penalties = self._penalties(k)
        # Candidates run in blocks only where all of them at once would outweigh the data.
        size = k * view.p + sum(d * d for d in view.dims) + self.width**2
        block = max(1, max(2**23, view.n * view.p // 24) // (size * len(penalties)))
        found = []
        for first in range(0, len(starts.names), block):
            at = slice(first, first + block)
            found += self._penalised(Starts(starts.names[at], starts.labels[at]), k, penalties)
        if not self.settings.penalised and view.entries is None:
            found += self._unpenalised(broad, k, min(each.row["value"] for each in found))
        return found

    @cached_property
    def _spikes(self) -> Spikes:
        return Spikes(self.view, self.frame.factors, max(self.settings.clusters))

    def _starts(self, k: int) -> tuple[Starts, Starts]:
        """The starts that look at all entries, and all starts."""
        view, settings, generator = self.view, self.settings, self.settings.generator
        if view.per_row.start is not None:
            given = Starts(["given labels"], view.per_row.start[None])
            return given, given
        broad = self.pilot.kmeans(k)
        if (warm := warm_labels(self.pilot.sample, settings)) is not None:
            broad = Starts(["previous fit"], warm[None]) + broad
        if not settings.only_kmeans and k > _KMEANS_STICKS and view.n > 3 * k:
            graph = Graph.of(self.pilot.scores, k)
            labels = Diffusion.of(graph, k, generator).labels(k, generator, view.per_row.weight)
            broad += Starts(["diffusion"], graph.smoothed(labels, k))
        starts = broad
        if not settings.only_kmeans and k <= _MANY_CLUSTERS:
            starts += self._spikes.starts(k, generator)
        return respecting_known(broad, view, k), respecting_known(starts, view, k)

    def _penalties(self, k: int) -> list[float]:
        if self.settings.penalised:
            return list(self.settings.penalties or [0.0])
        unit = math.sqrt(math.log(max(self.pilot.sample.p, 3)) / self.view.total)
        return [c * unit for c in (_GRID if k <= _MANY_CLUSTERS else _GRID[2:3])]

    def _enter(
        self, k: int, names: list[str], penalties: list[float], value: float = math.inf
    ) -> list[Row]:
        rows = [candidate(k, n, p, self.shrinkage, "bic", value) for n in names for p in penalties]
        self.rows += rows
        return rows

    def _penalised(self, starts: Starts, k: int, penalties: list[float]) -> list[Finisher]:
        scatter, mixture = self.scatter.start(Posterior.from_labels(starts.labels, k))
        mixture = map_tensors(lambda t: t.repeat_interleave(len(penalties), 0), mixture)
        state = State(mixture, mixture.weights.new_tensor(penalties * len(starts.names)))
        steps: ExplicitSteps = SparseSteps(scatter, self.width)
        schedule = self.settings.schedule
        if self.settings.penalised:
            steps = GivenPenaltySteps(scatter, schedule, 0 in penalties)
        rows = self._enter(k, starts.names, penalties)
        found = self.race.run(steps, state, rows)
        if schedule is not None:
            for row in rows:
                row["penalty"] = schedule(next((e.n_iter for e in found if e.row is row), _TRIAL))
        return found

    def _unpenalised(self, starts: Starts, k: int, to_beat: float) -> list[Finisher]:
        scatter, mixture = self.scatter.start(Posterior.from_labels(starts.labels, k))
        race = replace(self.race, trial=2, survivors=1, hopeless=to_beat + 3 * HEAT)
        state = State(mixture, mixture.weights[:, 0] * 0)
        return race.run(AllEntriesSteps(scatter), state, self._enter(k, starts.names, [0.0]))


def model_refine(fit: Fit, source: Source, settings: Settings) -> Fit:
    """Go on from the chosen rule, with a penalty that suits the larger number of rows."""
    plan: Plan = fit.plan
    assert fit.rule is not None
    view, rule, penalty = source, fit.rule, fit.penalty
    if plan.entries is not None:
        view = source.narrowed(plan.entries, plan.dims)
        rule = Rule(rule.coef[..., plan.entries], rule.intercept)
    scatter = plan.frame.scatter(view, settings.shrinkage)
    if rule.coef.shape[1] > 1:
        scatter, mixture = scatter.start(Posterior.by(rule))
        steps: ExplicitSteps = AllEntriesSteps(scatter)
        if settings.penalised:
            steps = GivenPenaltySteps(scatter, settings.schedule, not penalty)
        elif penalty:
            penalty *= math.sqrt(min(1, plan.n / source.total))
            steps = SparseSteps(scatter, plan.width)
        # The tolerance counts standard errors. Those of the sample are fine enough for labels.
        limits = settings.limited(_MAX_ITER, _TOL * math.sqrt(max(1, source.total / plan.n)))
        result = steps.run(State(mixture, mixture.weights.new_full((1,), penalty)), limits)
        rule, n_iter = result.state.sure_rule, result.n_iter[0]
        penalty = settings.schedule(n_iter) if settings.schedule else penalty
        fit = replace(fit, penalty=penalty, n_iter=n_iter, converged=result.converged[0])
    rule, mixture = _closed(rule, plan, source, scatter, fit.shrinkage)
    return replace(fit, rule=rule, mixture=mixture)


def _alike(row: Row, best: Row) -> bool:
    return (
        row["n_clusters"] == best["n_clusters"]
        and bool(row["penalty"]) == bool(best["penalty"])
        and standing(row) < standing(best) + 3 * HEAT
    )


def _closed(
    rule: Rule, plan: Plan, source: Source, scatter: MStep, shrinkage: float
) -> tuple[Rule, Mixture]:
    """The rule on all entries, and the M-step of its responsibilities."""
    if plan.entries is not None:
        coef = rule.coef.new_zeros(*rule.intercept.shape, source.p)
        rule = Rule(coef.index_copy_(2, plan.entries, rule.coef), rule.intercept)
        scatter = MStep.of(source, PlainMoments(source.dims, shrinkage))
    return rule, scatter.start(Posterior.by(rule))[1]
