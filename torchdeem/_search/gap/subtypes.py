"""Subtypes: rays from the controls' mean, along which patients lie by their severity.

Whatever varies among the controls too is not the disease. First guesses cluster the directions in
which the patients depart, with that variation faded. Each is then refined as a gap is, on left-out
scores, with severity times subtype as the target and zero for the controls.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._linalg import eigh
from ..._records import take
from ..._steps.kmeans import best_run, kmeans_runs
from ..evidence import gap, weakest_gap
from ..labels import indicators
from .cuts import standardised
from .predictor import SCREENED, Predictor
from .rule import ridge_scores
from .search import Views
from .views import of_directions

_ROUNDS, _FINALISTS = 4, 4


@dataclass(frozen=True, eq=False)
class Rays:
    """S assignments of the search's rows to K subtypes."""

    scores: Tensor  # (S, K, n) left out: 0 at the controls' mean, 1 at that of the subtype
    labels: Tensor  # (S, n), -1 for controls
    gain: Tensor  # (S,) how well the data predicts them

    @property
    def loadings(self) -> Tensor:
        """(S, K, n) each patient's severity, in the row of their subtype."""
        members = indicators(self.labels, self.scores.shape[1], self.scores.dtype)
        return members * (self.scores + 1).div(2).clamp(0.5, 1.5)  # Halfway, against their noise.


def directions(views: Views, controls: Tensor) -> tuple[Tensor, Tensor]:
    """The patients' departures in each view, as eigenvalues (V, m) and vectors (V, m, m)."""
    ill, healthy = (~controls).nonzero()[:, 0], controls.nonzero()[:, 0]
    responses = views.filters.responses
    deviations = responses - responses[:, healthy].mean(1, keepdim=True)
    deviations /= (deviations[:, healthy].square().mean(1, keepdim=True) + 0.05).sqrt()
    excess = deviations[:, ill].square().clamp_max(16).mean(1)
    local = deviations[excess.topk(min(8 * SCREENED, len(excess))).indices]
    grams = torch.cat([of_directions(views.grams, views.rows.x.shape[1]), (local.T @ local)[None]])
    grams = grams - grams[:, healthy].mean(1, keepdim=True)
    grams = grams - grams[:, :, healthy].mean(2, keepdim=True)
    values, vectors = eigh(grams[:, healthy][:, :, healthy])
    shared, own = grams[:, ill][:, :, healthy] @ vectors, grams[:, ill][:, :, ill]
    faded = []
    for rank in (min(10, len(healthy) // 2), len(healthy) // 2):  # Ridge inverses, by Woodbury.
        ridge = values[:, -rank, None].maximum(values[:, -1:] * 1e-4).clamp_min(1e-18)
        faded.append(own - (shared / (values.relu() + ridge)[:, None]) @ shared.mT)
    grams = torch.cat(faded)
    scale = grams.diagonal(dim1=1, dim2=2).clamp_min(1e-18).rsqrt()
    values, vectors = eigh(grams * scale[:, None] * scale[..., None])
    return values.flip(1).relu(), vectors.flip(2)


def first_guesses(
    spectra: tuple[Tensor, Tensor], controls: Tensor, k: int, generator: torch.Generator
) -> Tensor:
    """(S, n) labels, by k-means on a few components of those directions."""
    values, vectors = (part[..., : 2 * k + 4] for part in spectra)
    columns = torch.arange(values.shape[1], device=values.device)
    points = vectors * values[:, None] ** 0.25
    points = normalize(
        torch.cat([points * (columns < rank) for rank in (k, k + 2, 2 * k + 4)]), dim=2
    )
    found = best_run(*kmeans_runs(points - points.mean(1, keepdim=True), k, generator, 4))
    labels = found.new_full((len(found), len(controls)), -1)
    return labels.masked_scatter(~controls, found)[: 1 if k == 1 else None]


def best_rays(predict: Predictor, guesses: Tensor, k: int) -> Rays:
    """All `guesses` (S, n) are refined in the dense views, and the best with the filters too."""
    ones = predict.design.new_ones(len(guesses), k, guesses.shape[1])
    rays = _refined(replace(predict, filters=None), Rays(ones, guesses, ones[:, 0, 0]), _ROUNDS)
    rays = _refined(replace(predict, windows=False), rays, 1)
    rays = _refined(
        predict, take(rays, rays.gain.topk(min(_FINALISTS, len(guesses))).indices), _ROUNDS
    )
    return take(rays, rays.gain.argmax()[None])


def _refined(predict: Predictor, rays: Rays, rounds: int) -> Rays:
    controls = rays.labels[0] < 0
    for _ in range(rounds):
        targets = rays.loadings
        scores = predict(targets.flatten(0, 1)).view_as(targets)
        fit = (standardised(scores) * standardised(targets)).mean(2).clamp(0, 0.9999)
        scores = _in_severities(scores, rays.labels)[0]
        labels = scores.argmax(1).masked_fill(controls, -1)
        rays = Rays(scores, labels, -(1 - fit.square()).log().sum(1))
    return rays


def _in_severities(scores: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """`scores` (S, K, n) from 0 at the controls to 1 at each subtype, and what multiplied them."""
    members = indicators(labels + 1, scores.shape[1] + 1, scores.dtype)
    shares = members / members.sum(2, keepdim=True).clamp_min(1)
    scores = scores - (scores * shares[:, :1]).sum(2, keepdim=True)
    units = (scores * shares[:, 1:]).sum(2, keepdim=True)
    scale = torch.where(units > 0, 1 / units.maximum(scores.std(2, keepdim=True) / 4), 0)
    return scores * scale, scale


def weakest_border(rays: Rays) -> Tensor:
    """The least gap between two subtypes, in their own spread or the controls' if that is wider.

    A gap that the controls have too, such as one between scanners, then counts for nothing.
    """
    scores, labels, k = rays.scores, rays.labels[0], rays.scores.shape[1]
    members = indicators(labels, k, scores.dtype)
    sizes = members.sum(1, keepdim=True)
    means = members @ scores[0].T / sizes.clamp_min(1)
    margins = means.diagonal()[:, None] - means
    healthy = scores[0][:, labels < 0]
    spreads = torch.cdist(healthy, healthy) / healthy.shape[1] ** 0.5
    rows = (sizes - 1).clamp_min(1e-9)
    gaps = gap(((margins + margins.T) / (2 * spreads)).nan_to_num(0, 1e3), rows, rows.T)
    gaps.diagonal().fill_(torch.inf)
    return gaps.amin().minimum(weakest_gap(scores, members[None])[0])


def ray_coefficients(views: Views, rays: Rays) -> Tensor:
    """(K, p) whose scores, from the controls' mean, are the logits of the subtypes."""
    members = indicators(rays.labels, rays.scores.shape[1], rays.scores.dtype)
    targets = (members * rays.scores.clamp(0.25, 2))[0]
    coef, scores = ridge_scores(views.rows, views.linear, views.filters, targets)
    scores, scale = _in_severities(scores[None], rays.labels)
    elsewhere = 1 - members
    noise = (scores.square() * elsewhere).sum() / elsewhere.sum()
    return views.rows.for_sample(coef * scale[0] / noise.clamp_min(1e-3))[0]
