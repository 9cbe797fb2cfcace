"""From first guesses to partitions with wide gaps: predict each from the data, and cut it anew."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._records import join, take
from ..._steps.discriminant import linear_discriminant
from ..._steps.kmeans import best_run, kmeans_runs
from ..evidence import luck, weakest_gap
from ..labels import indicators
from .cuts import Cuts, best_cuts, distinct
from .predictor import Predictor
from .views import Spectra

_HEAT, _FINALISTS = 12, 6  # cuts that survive each heat, and that go on to the final
_ROUNDS = 2  # of a heat, and of the final
_FIRST_CUTS = 3  # from which more than two clusters are grown


@dataclass(frozen=True, eq=False)
class Partitions:
    """S partitions into the same number of clusters, best first."""

    labels: Tensor  # (S, n)
    gaps: Tensor  # (S,) at the weakest border


def widest_cuts(predict: Predictor, dense: Tensor, local: Cuts, given: list[Tensor]) -> Cuts:
    """A tournament of first guesses, best first.

    The `dense` and the `local` ones each have a heat, which those `given` by other methods skip.
    """
    cuts = refined_cuts(replace(predict, filters=None), dense, _ROUNDS)
    merits = local.merit + predict.hiddenness(local.sides).log() / 2
    pool = [
        cuts.sides[distinct(cuts.merit, cuts.sides, _HEAT)],
        local.sides[distinct(merits, local.sides, _HEAT)],
    ]
    cuts = _ranked(predict, refined_cuts(predict, torch.cat(pool + given), 1))
    final = refined_cuts(predict, cuts.sides[:_FINALISTS], _ROUNDS)
    return _ranked(predict, join([final, take(cuts, slice(_FINALISTS, None))]))


def _ranked(predict: Predictor, cuts: Cuts) -> Cuts:
    """By their gaps, of which a hidden one counts for more once it is beyond luck.

    A hidden cut, crossed with a plain one, often leaves a corner with a wider gap than either.
    """
    beyond = cuts.gap - luck(2)
    worth = torch.where(beyond > 0, beyond * predict.hiddenness(cuts.sides), beyond)
    return take(cuts, distinct(worth, cuts.sides, 2 * _HEAT))


def refined_cuts(predict: Predictor, sides: Tensor, rounds: int) -> Cuts:
    for _ in range(rounds):
        cuts = best_cuts(predict(sides))
        sides = cuts.sides
    return cuts


def grown(predict: Predictor, cuts: Cuts, most: int) -> dict[int, Tensor]:
    """Labels (S, n) for each K up to `most`: the cell with the widest gap in any score is cut."""
    labels = cuts.sides[:_FIRST_CUTS].long()
    (count, n), found = labels.shape, {2: labels}
    # Each later start leans further toward even cuts.
    balance = 0.3 * torch.arange(count, device=labels.device)[:, None, None]
    hidden = predict.hiddenness(cuts.sides)
    for k in range(2, most):
        inside = indicators(labels, k, cuts.scores.dtype)[:, :, None]
        shape = (count, k, *cuts.scores.shape)
        tried = best_cuts(*(each.expand(shape).reshape(-1, n) for each in (cuts.scores, inside)))
        above = (tried.sides.view(shape) * inside).sum(3)
        gaps = tried.gap.view_as(above)
        worth = gaps.maximum(gaps * hidden) + balance * above.minimum(inside.sum(3) - above).sqrt()
        best = worth.flatten(1).argmax(1, keepdim=True)
        sides = tried.sides.view(count, -1, n).take_along_dim(best[..., None], 1)[:, 0]
        labels = labels.masked_fill((labels == best // len(cuts.scores)) & (sides > 0), k)
        found[k + 1] = labels
    return found


def kmeans_guesses(spectra: Spectra, k: int, generator: torch.Generator) -> Tensor:
    """(V, n) labels by k-means on each view's leading whitened components."""
    components = spectra.vectors[..., : 2 * k].contiguous()
    return best_run(*kmeans_runs(components, k, generator, 4, max_iter=8))


def refined(predict: Predictor, labels: Tensor, k: int) -> Partitions:
    """Classification EM on left-out scores, from `labels` (S, n), ranked by its likelihood.

    As among cuts, a hidden partition counts for more once its gap is beyond luck.
    """
    dtype = predict.design.dtype
    for _ in range(_ROUNDS + 1):
        members = indicators(labels, k, dtype)
        scores = predict(members.flatten(0, 1)).view_as(members)
        rule = linear_discriminant(scores, members)
        logits = rule.logits(scores)
        labels = logits.argmax(1)
    members = indicators(labels, k, dtype)
    whole = members.sum(2).amin(1) >= 3
    gaps = weakest_gap(logits, members).where(whole, -torch.inf)
    hidden = predict.hiddenness(members.flatten(0, 1)).view(-1, k).amin(1)
    worth = rule.likelihood.nan_to_num(-9) + hidden.log() * (gaps > luck(k))
    order = worth.where(whole, -9).argsort(descending=True, stable=True)
    return take(Partitions(labels, gaps), order)
