"""Subtypes: rays from the controls' mean, along which patients lie by their severity.

Whatever varies among the controls too is not the disease. First guesses cluster the directions in
which the patients depart, with that variation faded. Each is then refined as a gap is, on left-out
scores, with severity times subtype as the target and zero for the controls.

Their number is the largest at which every pair is apart, in those scores and then in refits.
The first alone would not do: labels that were refined on the same rows can make their own gap.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._algebra.held_out import FOLDS, Fold, dip_tests, same_borders
from ..._algebra.kmeans import kmeans
from ..._algebra.labels import indicators, matching
from ..._algebra.linalg import eigh, standardised
from ..._algebra.pca import Components
from ..._algebra.records import Rule, take
from ..finish.rule import best_regression
from ..grouping import Grouping
from ..prepare.rows import Rows
from ..separation import GAP_ROWS, critical_gap, gap, weakest_gap
from ..settings import Settings
from .predictor import SCREENED, Predictor

FEWEST_CONTROLS, FEWEST_A_SUBTYPE = 10, 5

_NUMBERS = 2**24  # in the rows that are searched
_ROUNDS, _FINALISTS = 4, 4
_CRITICAL = critical_gap(2) / 4  # The controls leave a search far less room for chance.
_LEVEL = 0.025  # `metrics.significance` gives half of its 5% to the scores of the refits' rules.


@dataclass(frozen=True, eq=False)
class Rays:
    """S assignments of the rows to K subtypes."""

    scores: Tensor  # (S, K, n) left out: 0 at the controls' mean, and 1 at that of the subtype
    labels: Tensor  # (S, n), -1 for controls
    gain: Tensor  # (S,) how well the data predicts them

    @property
    def members(self) -> Tensor:
        """The (S, K, n) indicators of the subtypes."""
        return indicators(self.labels, self.scores.shape[1], self.scores.dtype)

    @property
    def loadings(self) -> Tensor:
        """Each patient's severity in their subtype's row, shrunk halfway to 1 for its noise."""
        return self.members * ((self.scores + 1) / 2).clamp(0.5, 1.5)


def search(rows: Rows, settings: Settings) -> tuple[Grouping, Rows, Tensor]:
    """Find the subtypes. Their rule has no intercepts, since it measures from the controls' mean.

    Also returns the rows that were searched, and (2K, n) columns that describe their disease.
    """
    rows = _balanced(rows)
    controls, given = rows.per_row.reference, rows.per_row.start
    assert controls is not None
    counts, predict = _counts(controls, settings), Predictor.of(rows)
    departures, found, gaps = _departures(predict, controls), {}, dict[int, float]()
    for k in counts:
        if settings.automatic and k > max(settings.clusters) and gaps[k - 1] <= _CRITICAL:
            break
        if given is None:
            guesses = _first_guesses(departures, controls, k, settings.generator)
        else:
            guesses = given[None].masked_fill(controls, -1)
        found[k] = _best_rays(predict, guesses, k)
        gaps[k] = float(_weakest_border(found[k])) if k > 1 else 0.0
        settings.progress.tick()
    proposed = [k for k in reversed(gaps) if k > counts[0] and gaps[k] > _CRITICAL]
    k = next((k for k in proposed if _holds_in_refits(rows, found[k], settings)), counts[0])
    rays, significant = found[k], k == 1 or gaps[k] > -_CRITICAL
    best = Grouping("subtypes", "controls", k, rays.labels[0], significant, gaps[k], fixed=True)
    best = replace(best, rule=_rule(predict, rays), shrinkage=settings.usual_shrinkage)
    tried = [replace(best, k=each).candidate("gap", gaps[each], each == k) for each in gaps]
    return replace(best, tried=tried), rows, torch.cat([rays.members[0], rays.loadings[0]])


def _balanced(rows: Rows) -> Rows:
    """Keep as many rows as the search can use, of which the smaller group gets its share."""
    controls = rows.per_row.reference
    assert controls is not None
    if len(rows) > GAP_ROWS:
        turns = torch.where(controls, controls.cumsum(0) * 1.5, (~controls).cumsum(0))
        rows = rows.some(turns.argsort(stable=True)[:GAP_ROWS].sort().values)
    return rows.within(_NUMBERS)


def _counts(controls: Tensor, settings: Settings) -> list[int]:
    """List the numbers of subtypes that there is room for. "auto" may go past the usual few."""
    healthy, ill = int(controls.sum()), int((~controls).sum())
    if healthy < FEWEST_CONTROLS:
        raise ValueError(
            f"reference marks {healthy} distinct controls that have a say, and at least "
            f"{FEWEST_CONTROLS} are needed to tell ordinary variation. Add controls, or leave "
            "reference out."
        )
    asked = range(1, ill + 1) if settings.automatic else sorted(settings.clusters)
    if not (counts := [k for k in asked if k * FEWEST_A_SUBTYPE <= ill]):
        raise ValueError(
            f"reference leaves {ill} distinct patients, too few for {asked[0]} subtypes of at "
            f"least {FEWEST_A_SUBTYPE}. Ask for fewer, and check that it is true for controls only."
        )
    return counts


def _departures(predict: Predictor, controls: Tensor) -> Components:
    """Decompose the directions of the m patients from the controls' mean, in several views."""
    ill, healthy = (~controls).nonzero()[:, 0], controls.nonzero()[:, 0]
    responses = predict.filters.responses
    deviations = responses - responses[:, healthy].mean(1, keepdim=True)
    deviations /= (deviations[:, healthy].square().mean(1, keepdim=True) + 0.05).sqrt()
    excess = deviations[:, ill].square().clamp_max(16).mean(1)
    local = deviations[excess.topk(min(8 * SCREENED, len(excess))).indices].T
    points = [normalize(view.components.scores) for view in predict.views] + [local]
    points = [each - each[healthy].mean(0) for each in points]
    grams = torch.stack([each @ each.T for each in points])
    values, vectors = eigh(grams[:, healthy][:, :, healthy])
    shared, own = grams[:, ill][:, :, healthy] @ vectors, grams[:, ill][:, :, ill]
    faded = []
    for rank in (min(10, len(healthy) // 2), len(healthy) // 2):  # Ridge inverses, by Woodbury.
        ridge = values[:, rank - 1, None].maximum(values[:, :1] * 1e-4).clamp_min(1e-18)
        faded.append(own - (shared / (values.relu() + ridge)[:, None]) @ shared.mT)
    grams = torch.cat(faded)
    scale = grams.diagonal(dim1=1, dim2=2).clamp_min(1e-18).rsqrt()
    return Components.of_gram(grams * scale[:, None] * scale[..., None])


def _first_guesses(
    departures: Components, controls: Tensor, k: int, generator: torch.Generator
) -> Tensor:
    """Return (S, n) labels, by k-means on a few components of those directions."""
    leading = departures.leading(2 * k + 4)
    points = leading.vectors * leading.squares[:, None] ** 0.25
    columns = torch.arange(points.shape[2], device=points.device)
    points = torch.cat([points * (columns < rank) for rank in (k, k + 2, 2 * k + 4)])
    points = normalize(points, dim=2)[: 1 if k == 1 else None]
    found = kmeans(points - points.mean(1, keepdim=True), k, generator, 4)[:, 0]
    return found.new_full((len(found), len(controls)), -1).masked_scatter(~controls, found)


def _best_rays(predict: Predictor, guesses: Tensor, k: int) -> Rays:
    """Refine all `guesses` (S, n) in the dense views, and the best with the filters too."""
    ones = predict.rows.x.new_ones(len(guesses), k, guesses.shape[1])
    rays = _refined(predict, Rays(ones, guesses, ones[:, 0, 0]), _ROUNDS, screen=False)
    rays = _refined(predict, rays, 1, screen=True)
    finalists = take(rays, rays.gain.topk(min(_FINALISTS, len(guesses))).indices)
    rays = _refined(predict, finalists, _ROUNDS, screen=True)
    return take(rays, rays.gain.argmax()[None])


def _refined(predict: Predictor, rays: Rays, rounds: int, screen: bool) -> Rays:
    controls = rays.labels[0] < 0
    for _ in range(rounds):
        targets = rays.loadings
        scores = predict(targets.flatten(0, 1), screen=screen).view_as(targets)
        fit = (standardised(scores) * standardised(targets)).mean(2).clamp(0, 0.9999)
        scores = _in_severities(scores, rays.labels)[0]
        labels = scores.argmax(1).masked_fill(controls, -1)
        rays = Rays(scores, labels, -(1 - fit.square()).log().sum(1))
    return rays


def _in_severities(scores: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Map `scores` (S, K, n) to 0 at the controls and 1 at each subtype. Also give the factors."""
    members = indicators(labels + 1, scores.shape[1] + 1, scores.dtype)
    shares = members / members.sum(2, keepdim=True).clamp_min(1)
    scores = scores - (scores * shares[:, :1]).sum(2, keepdim=True)
    units = (scores * shares[:, 1:]).sum(2, keepdim=True)
    scale = torch.where(units > 0, 1 / units.maximum(scores.std(2, keepdim=True) / 4), 0)
    return scores * scale, scale


def _weakest_border(rays: Rays) -> Tensor:
    """Return the least gap between two subtypes, in their own spread or the controls' if wider.

    A gap that the controls have too, such as one between scanners, then counts for nothing.
    """
    scores, members = rays.scores[0], rays.members[0]
    sizes = members.sum(1, keepdim=True)
    means = members @ scores.T / sizes.clamp_min(1)
    margins = means.diagonal()[:, None] - means
    healthy = scores[:, rays.labels[0] < 0]
    spreads = torch.cdist(healthy, healthy) / healthy.shape[1] ** 0.5
    rows = (sizes - 1).clamp_min(1e-9)
    gaps = gap(((margins + margins.T) / (2 * spreads)).nan_to_num(0, 1e3), rows, rows.T)
    gaps.diagonal().fill_(torch.inf)
    return gaps.amin().minimum(weakest_gap(rays.scores, rays.members)[0])


def _holds_in_refits(rows: Rows, rays: Rays, settings: Settings) -> bool:
    """Search again without each fold, and test the held-out scores of every pair for a dip."""
    labels, k = rays.labels[0], rays.scores.shape[1]
    turns = labels.argsort(stable=True).argsort() % FOLDS  # Each fold has its share of each group.
    folds = []
    for turn in range(FOLDS):
        folds.append(_refit(rows, labels, turns != turn, k, settings.generator))
        settings.progress.tick()
    return bool((dip_tests([folds], k) < _LEVEL).sum() == k * (k - 1))


def _refit(rows: Rows, labels: Tensor, taught: Tensor, k: int, generator: torch.Generator) -> Fold:
    """Find `k` subtypes in the rows `taught` (n,), and score the other patients by their rule."""
    predict, controls = Predictor.of(rows.some(taught.nonzero()[:, 0])), labels[taught] < 0
    guesses = _first_guesses(_departures(predict, controls), controls, k, generator)
    rays = _best_rays(predict, guesses, k)
    order = matching(rays.labels, labels[taught], k)[0]
    coef = _rule(predict, rays).coef[0, order]
    scores = rows.sample.map(lambda chunk: chunk.x @ coef.T)[rows.places]
    held_out = (~taught & (labels >= 0)).nonzero()[:, 0]
    logits = (scores[held_out] - scores[taught][controls].mean(0)).cpu().double().numpy()
    overlap = indicators(labels[taught], k, scores.dtype) @ rays.members[0, order].T
    found = same_borders(overlap.cpu().numpy())
    return Fold(held_out.cpu().numpy(), logits.argmax(1), logits, None, found)


def _rule(predict: Predictor, rays: Rays) -> Rule:
    """Make coefficients whose scores, from the controls' mean, are the logits of the subtypes."""
    targets = (rays.members * rays.scores.clamp(0.25, 2))[0]
    regression = best_regression(predict.views_for(targets), targets)
    scores, scale = _in_severities(regression.left_out[None], rays.labels)
    elsewhere = 1 - rays.members
    noise = (scores.square() * elsewhere).sum() / elsewhere.sum()
    coef = regression.coefficients(regression.fitted) * scale[0] / noise.clamp_min(1e-3)
    coef = coef * (predict.rows.variances > 0)
    lifted = predict.rows.lifted(Rule(coef[None], torch.zeros_like(scale[..., 0])))
    return Rule(lifted.coef, torch.zeros_like(lifted.intercept))
