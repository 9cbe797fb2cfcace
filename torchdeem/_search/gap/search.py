"""The gap search from its rows to its groupings."""

from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import torch
from torch import Tensor

from ..._records import Rule, take
from ..._steps.sums import Posterior
from ..em.low_rank import plain_m_step
from ..evidence import ROWS, luck
from ..grouping import Grouping, Start
from ..labels import agreement, indicators, renumbered
from ..method import Fit, row
from ..prepare.prepared import Prepared
from .local import local_cuts
from .null import evidence_of, usual_gap
from .partitions import Partitions, grown, kmeans_guesses, refined, widest_cuts
from .predictor import Predictor
from .pursuit import pursued
from .rows import Rows, drawn_rows
from .rule import ridge_rule
from .scan import Filters
from .views import Spectra, gram_matrices, of_directions

_ROWS_A_CLUSTER = 10  # with fewer, a gap cannot be told from chance
_MOST_CLUSTERS = 8  # beyond this, it has not been seen to beat the graph
_RUNNERS_UP = 3


@dataclass(frozen=True, eq=False)
class Views:
    """All that the search knows of its rows."""

    rows: Rows
    grams: Tensor
    spectra: Spectra
    filters: Filters
    predict: Predictor

    @classmethod
    def of(cls, rows: Rows) -> "Views":
        grams = gram_matrices(rows)
        spectra = Spectra.of(of_directions(grams, rows.x.shape[1]), rows.design)
        filters = Filters.of(rows)
        predict = Predictor(spectra.left_out(), rows.design, grams[0], filters)
        return cls(rows, grams, spectra, filters, predict)

    @cached_property
    def linear(self) -> Spectra:
        """Of the rows at their own lengths, as a linear rule needs them."""
        return Spectra.of(self.grams, self.rows.design)


def search(prepared: Prepared, starts: list[Start]) -> list[Grouping]:
    """The partitions with the widest gaps. The `starts` are more first guesses."""
    sample, settings = prepared.sample, prepared.settings
    most = min(int(sample.total), ROWS) // _ROWS_A_CLUSTER
    most = most if settings.init == "scan" else min(most, _MOST_CLUSTERS)
    wanted = [k for k in settings.clusters if 1 < k <= most]
    if not wanted or sample.p < 2:
        return []
    views = Views.of(Rows.of(sample, drawn_rows(sample, ROWS, settings.generator)))
    if settings.init == "scan":  # The user asks for what the other methods cannot see.
        views = replace(views, predict=replace(views.predict, preference=1.0))
    settings.tick()
    found, usual = _partitions(prepared, views, starts, wanted)
    # Where fewer clusters are on offer, each further border has to stand by itself.
    chance, groupings = luck(min(wanted)), []
    for k in wanted:
        best = take(found[k], slice(1 + _RUNNERS_UP))
        members = indicators(best.labels, k, views.grams.dtype)
        at_border = usual * (2 / k) ** 0.5  # A gap grows with the root of its two clusters' rows.
        evidence = evidence_of(best.gaps, members, views.grams[0], at_border, chance).tolist()
        groupings += [
            _grouping(prepared, views, labels, k, min(own, evidence[0]))
            for place, (labels, own) in enumerate(zip(best.labels, evidence, strict=True))
            if place == 0 or own > 0
        ]
    return groupings


def _partitions(
    prepared: Prepared, views: Views, starts: list[Start], wanted: list[int]
) -> tuple[dict[int, Partitions], float]:
    """The partitions for each K, and the gap that is usual in this data."""
    places, predict, generator = views.rows.places, views.predict, prepared.settings.generator
    guesses = {k: [s.labels[None, places] for s in starts if s.k == k] for k in wanted}
    if prepared.sample.per_row.start is not None:
        return {k: refined(predict, torch.cat(guesses[k]), k) for k in wanted}, 0.0
    dense, local = pursued(views.spectra, generator), local_cuts(views.filters, predict.design)
    cuts = widest_cuts(predict, dense, local, [each.to(dense) for each in guesses.get(2, [])])
    found, nested = {2: Partitions(cuts.sides.long(), cuts.gap)}, grown(predict, cuts, max(wanted))
    for k in (k for k in wanted if k > 2):
        prepared.settings.tick()
        first = [nested[k], kmeans_guesses(views.spectra, k, generator), *guesses[k]]
        found[k] = refined(predict, torch.cat(first), k)
    return found, usual_gap(local)


def _grouping(prepared: Prepared, views: Views, some: Tensor, k: int, gap: float) -> Grouping:
    """From the labels of the search's rows. A gap that contradicts known labels does not count."""
    sample, places = prepared.sample, views.rows.places
    known = sample.per_row.known
    if known is not None:
        gap = gap if agreement(some, known[places], k) > 0.8 else min(gap, -1)
        some = renumbered(some[None], known[places], k)[0]
        some = torch.where(known[places] < 0, some, known[places])
    rule = cache(partial(_rule, views, some, k))
    labels = places.new_full((sample.n,), -1).index_copy_(0, places, some)
    start = Start("scan", "at a gap", k, labels, broad=False)
    tried = [row(k, start.name, 0.0, prepared.settings.dense_shrinkage, "gap", gap, True)]
    return Grouping(
        start, labels, gap, tried, lambda: _fit(prepared, rule()), rule=rule, divisible=True
    )


def _rule(views: Views, labels: Tensor, k: int) -> Rule:
    members = indicators(labels, k, views.grams.dtype)
    coef, intercept = ridge_rule(views.rows, views.linear, views.filters, members)
    return Rule(coef[None], intercept[None])


def _fit(prepared: Prepared, rule: Rule) -> Fit:
    """The rule is fixed: an E-step of the mixture would lose a gap that its covariance hides."""
    shrinkage = prepared.settings.dense_shrinkage
    rule = Rule(rule.coef * (prepared.variances > 0), rule.intercept)
    mixture = plain_m_step(prepared.sample, shrinkage).start(Posterior.by(rule))[1]
    return Fit(mixture, rule, 0.0, shrinkage, 1, True, fixed=True)
