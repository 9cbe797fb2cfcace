"""From first guesses to partitions with wide gaps: predict each from the data, and cut it anew."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._algebra.discriminant import linear_discriminant
from ..._algebra.kmeans import kmeans
from ..._algebra.labels import indicators, renumbered
from ..._algebra.records import join, take
from ..grouping import Grouping
from ..prepare.rows import Rows
from ..separation import critical_gap, weakest_gap
from ..settings import Settings
from .cuts import Cuts, best_cuts, distinct
from .guesses import pursued, scanned
from .predictor import Predictor

_ROWS_A_CLUSTER = 10  # With fewer, a gap cannot be told from chance.
_MOST_CLUSTERS = 8  # Beyond this, it has not been seen to beat the graph.
_HEAT, _FINALISTS = 12, 6  # cuts that survive each heat, and that go on to the final
_ROUNDS = 2  # of a heat, and of the final
_FIRST_CUTS = 3  # from which more than two clusters are grown
_KEPT = 4  # partitions for each K
_AGREEMENT = 0.8  # the share of the known labels that a partition must have


def search(rows: Rows, starts: list[Grouping], settings: Settings) -> list[Grouping]:
    """Return the partitions with the widest gaps for each K, the best first.

    The `starts` are more first guesses. Starting labels of the user's are the only one.
    """
    rows = rows.head
    most = len(rows) // _ROWS_A_CLUSTER
    most = most if settings.init == "scan" else min(most, _MOST_CLUSTERS)
    wanted = [k for k in settings.clusters if 1 < k <= most]
    if not wanted or rows.x.shape[1] < 2:
        return []
    predict, found = Predictor.of(rows), []
    guesses = {k: [s.labels[None, : len(rows)] for s in starts if s.k == k] for k in wanted}
    cuts = None if rows.per_row.start is not None else _widest_cuts(predict, guesses, settings)
    grown = {} if cuts is None else _grown(cuts, max(wanted))
    for k in wanted:
        if cuts is None:
            labels, gaps = _refined(predict, torch.cat(guesses[k]), k)
        elif k == 2:
            labels, gaps = _even_first(cuts)
        else:
            leading = predict.white[..., : 2 * k].contiguous()
            own = kmeans(leading, k, settings.generator, 4, max_iter=8)[:, 0]
            labels, gaps = _refined(predict, torch.cat([grown[k], own, *guesses[k]]), k)
        # Where fewer clusters are on offer, each further border has to stand by itself.
        critical = critical_gap(min(wanted))
        for place, gap in enumerate(gaps[:_KEPT].tolist()):
            if not place or gap > critical:
                found.append(_grouping(predict, labels[place], k, gap, critical, settings))
        settings.progress.tick()
    return found


def _widest_cuts(predict: Predictor, guesses: dict[int, list[Tensor]], settings: Settings) -> Cuts:
    """Hold a tournament of first guesses at two clusters, and return them best first.

    The pursuit's and the scan's each have a heat, which those of other methods skip.
    """
    dense = _recut(predict, pursued(predict.white, settings.generator), _ROUNDS, screen=False)
    heats = [
        cuts.sides[distinct(cuts.merit, cuts.sides, _HEAT)]
        for cuts in (dense, scanned(predict.filters))
    ]
    entrants = torch.cat(heats + [each.to(heats[0]) for each in guesses.get(2, [])])
    cuts = _by_gap(_recut(predict, entrants, 1))
    final = _recut(predict, cuts.sides[:_FINALISTS], _ROUNDS)
    return _by_gap(join([final, take(cuts, slice(_FINALISTS, None))]))


def _recut(predict: Predictor, sides: Tensor, rounds: int, screen: bool = True) -> Cuts:
    for _ in range(rounds):
        cuts = best_cuts(predict(sides, screen=screen))
        sides = cuts.sides
    return cuts


def _by_gap(cuts: Cuts) -> Cuts:
    return take(cuts, distinct(cuts.gap, cuts.sides, 2 * _HEAT))


def _even_first(cuts: Cuts) -> tuple[Tensor, Tensor]:
    """Rank cuts by their gap, to which even sizes add up to one standard error.

    Otherwise chance would decide between the halves of the data and any small lump at its edge.
    """
    share = cuts.sides.mean(1)
    evenness = (torch.special.entr(share) + torch.special.entr(1 - share)) / math.log(2)
    order = (cuts.gap + evenness * (cuts.gap > critical_gap(2))).argsort(descending=True)
    return cuts.sides[order].long(), cuts.gap[order]


def _grown(cuts: Cuts, most: int) -> dict[int, Tensor]:
    """Return labels (S, n) for each K up to `most`: the cell with the widest gap is cut again."""
    labels = cuts.sides[:_FIRST_CUTS].long()
    (count, n), found = labels.shape, {}
    evenness = 0.3 * torch.arange(count, device=labels.device)[:, None, None]  # Later ones like it.
    for k in range(2, most):
        inside = indicators(labels, k, cuts.scores.dtype)[:, :, None]
        shape = (count, k, *cuts.scores.shape)
        tried = best_cuts(*(each.expand(shape).reshape(-1, n) for each in (cuts.scores, inside)))
        above = (tried.sides.view(shape) * inside).sum(3)
        worth = tried.gap.view_as(above) + evenness * above.minimum(inside.sum(3) - above).sqrt()
        best = worth.flatten(1).argmax(1, keepdim=True)
        sides = tried.sides.view(count, -1, n).take_along_dim(best[..., None], 1)[:, 0]
        labels = labels.masked_fill((labels == best // len(cuts.scores)) & (sides > 0), k)
        found[k + 1] = labels
    return found


def _refined(predict: Predictor, labels: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Run classification EM on left-out scores, from `labels` (S, n).

    Returns the new labels and their (S,) weakest gaps, the likeliest first.
    """
    dtype = predict.rows.x.dtype
    for _ in range(_ROUNDS + 1):
        members = indicators(labels, k, dtype)
        scores = predict(members.flatten(0, 1)).view_as(members)
        rule = linear_discriminant(scores, members)
        logits = rule.logits(scores)
        labels = logits.max(1).indices
    members = indicators(labels, k, dtype)
    whole = members.sum(2).amin(1) >= 3
    gaps = weakest_gap(logits, members).where(whole, -torch.inf)
    order = rule.likelihood.nan_to_num(-9).where(whole, -9).argsort(descending=True, stable=True)
    return labels[order], gaps[order]


def _grouping(
    predict: Predictor, labels: Tensor, k: int, gap: float, critical: float, settings: Settings
) -> Grouping:
    """A gap that contradicts known labels is not significant."""
    significant, known = gap > critical, predict.rows.per_row.known
    if known is not None:
        labels = renumbered(labels[None], known, k)[0]
        significant &= bool((labels == known).sum() >= _AGREEMENT * (known >= 0).sum())
        labels = torch.where(known < 0, labels, known)
    views = predict.views_for(indicators(labels, k, predict.rows.x.dtype))
    found = Grouping("gap", "scan", k, labels, significant, gap, views=views, fixed=True)
    found = replace(found, shrinkage=settings.usual_shrinkage)
    return replace(found, tried=[found.candidate("gap", max(gap, -1e3))])
