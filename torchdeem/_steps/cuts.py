"""Cuts of scores in two. Scores and cuts are (..., n), with the samples last.

`z` (q, n) is an orthonormal basis of the centred covariates, which the scores are orthogonal to.
"""

import torch
from torch import Tensor

_LEAST_SHARE = 0.12  # of the samples, on either side of a cut
_TRIED = (-0.7, 0.0, 0.7)  # deviations at which `rough_cuts` cuts
_ALIKE = 0.6  # the correlation above which two cuts count as one
_RIDGE = 0.02
_RESTORATIONS = 2  # alternations between a cut and the part of its gap that the covariates took
_CONFOUNDED = 0.5  # the most of a cut's variance that covariates may explain: beyond, it is theirs


def standardised(scores: Tensor) -> Tensor:
    scores = scores - scores.mean(-1, keepdim=True)
    norms = scores.norm(dim=-1, keepdim=True).clamp_min(1e-18)
    return scores.mul_(scores.shape[-1] ** 0.5 / norms)


def best_cuts(scores: Tensor) -> Tensor:
    """The cuts (C, n), of zeros and ones, that explain most of the variance of `scores` (C, n)."""
    n, scores = scores.shape[1], standardised(scores)
    ordered, edge = scores.sort(1).values, int(_LEAST_SHARE * n)
    share = torch.arange(1, n, dtype=scores.dtype, device=scores.device) / n
    # Summed as integers, because a floating cumulative sum is not repeatable on CUDA.
    sums = (ordered * 2**20).long().cumsum(1)[:, :-1].to(scores.dtype)
    best = (sums.square() / (share * (1 - share)))[:, edge : n - 1 - edge].argmax(1, keepdim=True)
    return (scores > ordered.gather(1, best + edge)).to(scores.dtype)


def first_cuts(scores: Tensor, z: Tensor) -> Tensor:
    """`best_cuts` of the scores as they were before the covariates took part of their gap."""
    cuts = best_cuts(scores)
    for _ in range(_RESTORATIONS if len(z) else 0):
        cuts = best_cuts(_restored(scores, cuts, z))
    return cuts


def rough_cuts(scores: Tensor, z: Tensor) -> Tensor:
    """(C,) about the share of variance that the best cut of standardised `scores` explains."""
    above, whole, found = torch.empty_like(scores), scores, []
    for _ in range(_RESTORATIONS if len(z) else 0):
        whole = standardised(_restored(scores, torch.gt(whole, 0, out=above), z))
    for level in _TRIED:
        share = torch.gt(whole, level, out=above).mean(1)
        free = share * (1 - share) - (above @ z.T).square().sum(1) / scores.shape[1]
        found.append(above.mul_(scores).mean(1).square() / free.clamp_min(0.1))
    return torch.stack(found).amax(0)


def _restored(scores: Tensor, cuts: Tensor, z: Tensor) -> Tensor:
    """`scores` with the part of their gap that went out with the covariates."""
    target = cuts - cuts.mean(1, keepdim=True)
    lost = target @ z.T @ z
    whole, free = (part.square().sum(1, keepdim=True) for part in (target, target - lost))
    gap = (scores * target).sum(1, keepdim=True) / free
    return scores + torch.where(free > whole * (1 - _CONFOUNDED), gap, 0) * lost


def gaps(scores: Tensor, cuts: Tensor) -> Tensor:
    """(C,) the distance between the two sides, in deviations of the wider one."""
    sides = torch.stack([cuts, 1 - cuts])
    sides = sides / sides.sum(2, keepdim=True).clamp_min(1)
    means = (sides * scores).sum(2, keepdim=True)
    wider = (sides * (scores - means).square()).sum(2).amax(0)
    return (means[0] - means[1]).abs()[:, 0] / wider.sqrt().clamp_min(1e-6)


def distinct(merits: Tensor, cuts: Tensor, count: int) -> list[int]:
    """Up to `count` of the best `cuts`, leaving out any that resembles a better one."""
    order = merits.argsort(descending=True, stable=True)
    unit = standardised(cuts[order])
    alike = (unit @ unit.T).abs() > _ALIKE * cuts.shape[1]
    found: list[int] = []
    rows = torch.cat([alike, order[:, None]], 1).tolist()
    for i, row in enumerate(rows):
        if len(found) < count and not any(row[j] for j in found):
            found.append(i)
    return [rows[i][-1] for i in found]


def sharpened(features: Tensor, cuts: Tensor, terms: int, z: Tensor) -> tuple[Tensor, Tensor]:
    """Scores and new cuts, from regressions of each cut on a few of its `features` (C, m, n).

    Each sample is scored as if it had been left out, so that a cut cannot confirm itself.
    """
    n = cuts.shape[1]
    for _ in range(2):
        basis = _forward_selection(features, cuts - cuts.mean(1, keepdim=True), terms)
        own = (1 - 1 / n - basis.square().sum(1)).clamp_min(0.05)
        for _ in range(2):
            target = cuts - cuts.mean(1, keepdim=True)
            target -= target @ z.T @ z
            scores = target - (target - (target[:, None] @ basis.mT @ basis)[:, 0]) / own
            scores = _restored(scores, cuts, z)
            cuts = best_cuts(scores)
    return scores, cuts


def _forward_selection(features: Tensor, target: Tensor, terms: int) -> Tensor:
    """An orthonormal basis (C, terms, n) of the standardised features that best add to the fit."""
    n, basis, columns = target.shape[1], features[:, :0], features.mT
    pull = target[:, None] @ columns
    unexplained = torch.full_like(pull, n)
    for _ in range(terms):
        best = (pull.square() / (unexplained + _RIDGE * n)).argmax(2, keepdim=True)
        new = features.take_along_dim(best, 1)
        new = new - new @ basis.mT @ basis
        new = new / new.norm(dim=2, keepdim=True).clamp_min(1e-3 * n**0.5)
        along, basis = new @ columns, torch.cat([basis, new], 1)
        pull = pull - along * (new @ target[..., None])
        unexplained = (unexplained - along.square()).relu()
    return basis
