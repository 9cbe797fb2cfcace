"""Where the model does not hold: from a partition to a linear rule that reproduces it."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from ..._data.source import Source
from ..._records import Mixture, Rule
from ..._steps.merging import APART
from ..._steps.sums import MStep, Posterior, entry_variances
from ..em.explicit import crossed
from ..em.loop import State, run
from ..em.low_rank import LowRankMStep, plain_m_step
from ..grouping import Grouping
from ..labels import labels_by
from ..method import Fit
from ..settings import Settings
from .dense import DenseSteps
from .logistic import fit_logistic

_TOL = 0.05
_PATH = (0.5, 0.25, 0.12, 0.05)  # shares of the penalty that selects nothing
_PATH_WORK = 2**25  # the largest K * p * (sum of the modes' ranks) for which that path is tried
_MOST_MISSED = 0.02  # the share of a partition's labels that the model's own rule may miss


@dataclass(frozen=True, eq=False)
class RulePath:
    """A dense rule, and sparser ones."""

    m_step: MStep | LowRankMStep
    dense: Fit  # its mixture is that of the partition, without a covariance
    rules: Rule | None  # sparsest first
    penalties: list[float]

    def with_m_step(self, rule: Rule, penalty: float) -> Fit:
        """The fit with `rule`, and the M-step of its responsibilities."""
        mixture = self.m_step.start(Posterior.by(rule))[1]
        return replace(self.dense, mixture=mixture, rule=rule, penalty=penalty)


def rule_path(sample: Source, grouping: Grouping, settings: Settings) -> RulePath:
    """Rules for the labels. Where the borders are curved, logistic regression helps."""
    labels, k, shrinkage = grouping.labels, grouping.k, settings.dense_shrinkage
    if grouping.conclusive and settings.shrinkage is None:  # The model holds: only noise needs it.
        shrinkage = min(shrinkage, max(sample.dims) ** 2 / (sample.n * sample.p))
    m_step = plain_m_step(sample, shrinkage)
    steps, fit = _iterated(m_step, Posterior.from_labels(labels[None], k), 0.0, shrinkage, settings)
    rule = fit.sure_rule
    if (
        grouping.curved
        and not settings.max_iter
        and (missed := _missed(sample, rule, labels)) > _MOST_MISSED
    ):
        regressed = fit_logistic(sample, rule, labels[None], steps.precondition)
        if _missed(sample, regressed, labels) < missed:
            rule, fit = regressed, replace(fit, rule=regressed, regressed=True)
    costly = k * sample.p * sum(e.values.shape[-1] for e in steps.spectra) > _PATH_WORK
    if k == 1 or costly or (grouping.conclusive and _in_most_entries(fit.mixture, sample)):
        return RulePath(m_step, fit, None, [])
    mixtures, shares = crossed(fit.mixture, list(_PATH))
    path: State[None] = State(mixtures, shares * steps.largest_penalty(fit.mixture))
    rules = replace(steps, penalised=True).expect(path, 0, Tensor.tolist).sure_rule
    if fit.regressed:
        rules = fit_logistic(sample, rules, labels_by(rule, sample), steps.precondition)
    return RulePath(m_step, fit, rules, path.penalty.tolist())


def refine_dense(fit: Fit, source: Source, settings: Settings) -> Fit:
    """One M- and E-step on all of the data, unless the user asks for more or it would do harm."""
    m_step = plain_m_step(source, fit.shrinkage)
    if not fit.fixed and (settings.max_iter or not fit.regressed):
        posterior = Posterior.by(fit.sure_rule)
        last = _iterated(m_step, posterior, fit.penalty, fit.shrinkage, settings)[1]
        fit = replace(fit, rule=last.rule, n_iter=last.n_iter, converged=last.converged)
        if isinstance(m_step, MStep) and not settings.max_iter and _far_apart(last, source):
            # The new rule would give the same means again, at the cost of a pass.
            within = m_step.safely(posterior, last.mixture.weights, last.mixture.means)[1]
            return replace(
                fit, mixture=replace(last.mixture, factors=m_step.moments.factors(within))
            )
    return replace(fit, mixture=m_step.start(Posterior.by(fit.sure_rule))[1])


def _far_apart(fit: Fit, source: Source) -> bool:
    """Whether every two means are, in the deviations of the rule's own scores."""
    logits = fit.sure_rule.logits(fit.mixture.means[0])[0]
    margins = logits.diagonal() - logits
    squares = (margins + margins.T).fill_diagonal_(math.inf)
    return bool(source.ranks.agree(squares.amin() > APART))


def _iterated(
    m_step: MStep | LowRankMStep,
    posterior: Posterior,
    penalty: float,
    shrinkage: float,
    settings: Settings,
) -> tuple[DenseSteps, Fit]:
    steps, mixture = DenseSteps.of(m_step, posterior, shrinkage)
    limits = settings.limits(0, _TOL)  # Under a wrong model, EM drifts away from a good start.
    result = run(replace(steps, penalised=penalty > 0), State(*crossed(mixture, [penalty])), limits)
    ends = max(1, result.n_iter[0]), result.converged[0] or settings.max_iter is None
    return steps, Fit(result.state.mixture, result.state.rule, penalty, shrinkage, *ends)


def _in_most_entries(mixture: Mixture, sample: Source) -> bool:
    """Whether the means differ by far more than their noise in most entries."""
    between = mixture.weights[0] @ mixture.means[0].square()
    noise = entry_variances(sample) * mixture.weights.shape[1] / sample.total
    return bool((between > 3 * noise).sum() > sample.p / 2)


def _missed(sample: Source, rule: Rule, labels: Tensor) -> float:
    wrong, weight = labels_by(rule, sample) != labels, sample.per_row.weight
    return float((wrong if weight is None else wrong * weight).sum()) / sample.total
