"""The connected regions of a rule or of a difference, and how far the clusters differ there."""

from dataclasses import dataclass

import numpy as np

from .. import DEEM
from .._data.coding import encode
from .._readers import Samples
from .._readers.lazy import chunks
from ..metrics import Significance
from .associations import LEVEL
from .labels import Labels
from .spreadsheets import Columns, UserText
from .study import Study


@dataclass(frozen=True, eq=False)
class Regions:
    """R regions, strongest first. They count from 1, and 0 is outside them all."""

    numbers: np.ndarray  # (p1, ..., pM)
    effects: np.ndarray  # (p1, ..., pM), of the cluster that each region names; NaN outside
    mean: np.ndarray  # (p1, ..., pM), of all samples; NaN outside the mask
    peaks: np.ndarray  # (R, M)
    clusters: np.ndarray  # (R,)
    owners: np.ndarray  # (p1, ..., pM), the cluster that differs most at each entry
    strongest: np.ndarray  # (p1, ..., pM), its effect; NaN outside

    def columns(self, samples: Samples, selected: np.ndarray | None) -> Columns:
        """Return the content of regions.csv. `selected` is how often refits used each entry."""
        at = tuple(self.peaks.T)
        columns: Columns = {
            "region": range(1, len(self.peaks) + 1),
            "size": np.bincount(self.numbers.ravel())[1:],
            "peak": [" ".join(map(str, peak)) for peak in self.peaks],
            "cluster": self.clusters,
            "effect": [f"{effect:.3f}" for effect in self.effects[at]],
        }
        if samples.nifti is not None:
            affine = samples.nifti.affine[:3]
            places = self.peaks @ affine[:, : self.numbers.ndim].T + affine[:, 3]
            spelled = [[f"{v:g}" for v in row] for row in places.round(2) + 0.0]
            columns["peak_mm"] = [" ".join(row) for row in spelled]
            for axis, name in enumerate("xyz"):  # A spreadsheet may take "-30 -23 8" for a sum.
                columns[f"{name}_mm"] = [row[axis] for row in spelled]
        if len(names := samples.columns or ()) == self.numbers.size > 0:
            positions = np.ravel_multi_index(at, self.numbers.shape)
            columns["peak_name"] = [UserText(names[position]) for position in positions]
        if selected is not None:
            shares = selected[at] if len(self.peaks) else ()
            columns["stability"] = [f"{share:.3f}" for share in shares]
        return columns


_NOWHERE = np.zeros(0, int)
NO_REGIONS = Regions(_NOWHERE, _NOWHERE, _NOWHERE, _NOWHERE[:, None], _NOWHERE, _NOWHERE, _NOWHERE)


def find_regions(model: DEEM, labels: Labels, study: Study) -> Regions:
    """The regions of the entries that the rule uses."""
    support = model.support_.cpu().numpy()
    effects = _effects(model, labels, study, np.flatnonzero(support))
    return _regions(support, effects, np.abs(effects), labels, _mean(labels.samples))


def mapped_effects(test: Significance, labels: Labels) -> np.ndarray:
    """Return the test's effects, but for subtypes that are not distinct those of their union."""
    effects = np.asarray(test.effects)
    if test.p_reference is None:
        return effects
    sizes = np.bincount(labels.clusters[labels.clusters >= 0], minlength=len(effects))
    weights = (np.asarray(test.per_pair) >= LEVEL) * sizes
    return np.tensordot(weights / weights.sum(1, keepdims=True).clip(1), effects, 1)


def find_differences(test: Significance, labels: Labels, mean: np.ndarray) -> Regions:
    """The regions of the entries at which the test finds a difference."""
    differs = np.asarray(test.differs, bool)
    effects = mapped_effects(test, labels)[:, differs]
    claims = np.abs(effects) * np.asarray(test.differs_per_cluster)[:, differs]
    return _regions(differs, effects, claims, labels, mean)


def _regions(
    inside: np.ndarray, effects: np.ndarray, claims: np.ndarray, labels: Labels, mean: np.ndarray
) -> Regions:
    """`effects` and `claims` are (K, entries inside). An entry goes to the largest claim."""
    used = np.flatnonzero(inside)
    clusters, entries = claims.argmax(0), np.arange(len(used))
    if len(effects) == 2 and labels.clusters.min() >= 0:
        # Each differs equally from the other, so the smaller is named.
        clusters[:] = np.bincount(labels.clusters, minlength=2).argmin()
    ranked = np.argsort(-np.abs(effects[clusters, entries]), kind="stable")
    pieces = _connected(inside).flat[used]
    peaks = ranked[np.sort(np.unique(pieces[ranked], return_index=True)[1])]
    rank = np.argsort(pieces[peaks])[pieces - 1]  # Of each used entry's region.
    numbers, owners = np.zeros((2, *inside.shape), int)
    effect_map, strongest = np.full((2, *inside.shape), np.nan)
    numbers.flat[used], owners.flat[used] = rank + 1, clusters
    effect_map.flat[used] = effects[clusters[peaks][rank], entries]
    strongest.flat[used] = effects[clusters, entries]
    places = np.column_stack(np.unravel_index(used[peaks], inside.shape))
    return Regions(numbers, effect_map, mean, places, clusters[peaks], owners, strongest)


def _connected(support: np.ndarray) -> np.ndarray:
    """Number the sets of entries that touch, even at a corner, from 1."""
    from scipy import ndimage

    return ndimage.label(support, np.ones((3,) * support.ndim))[0]


def _effects(model: DEEM, labels: Labels, study: Study, used: np.ndarray) -> np.ndarray:
    """Return `(K, used)`: Cohen's d of each cluster against the rest, or against the controls.

    It is measured on the samples, because the model's variances are shrunk and separable.
    """
    k, center = model.n_clusters_, model.center_.cpu().double().numpy().ravel()[used]
    design, slopes = np.empty((len(labels.clusters), 0)), np.empty((0, len(used)))
    coded = encode(study.covariates, model._covariate_coding)
    fitted = model._fitted()
    if coded is not None and fitted.regression is not None:
        design = fitted.regression.centred(coded).cpu().double().numpy()
        slopes = fitted.grid.entries(fitted.regression.effects).cpu().flatten(1).numpy()[:, used]
    groups = np.r_[:k, -1]  # The controls come last, and may be none.
    counts, sums, squares = np.zeros((3, k + 1, len(used)))
    for rows, x in chunks(labels.samples.x):
        x = x[:, used] - center - design[rows] @ slopes
        members, seen = groups[:, None] == labels.clusters[rows], np.isfinite(x)
        x = np.where(seen, x, 0)
        counts += members @ seen.astype(float)
        sums += members @ x
        squares += members @ x**2
    with np.errstate(divide="ignore", invalid="ignore"):
        within = (squares - sums**2 / counts.clip(1)).sum(0).clip(0)
        sd = np.sqrt(within / (counts.sum(0) - (counts > 0).sum(0)))
        if study.controls is None:
            others = (sums.sum(0) - sums) / (counts.sum(0) - counts)
        else:
            others = sums[-1] / counts[-1]
        effects = ((sums / counts - others) / sd)[:k]
    return np.where(np.isnan(effects), 0, effects)


def _mean(samples: Samples) -> np.ndarray:
    total, count = 0.0, 0
    for _, values in chunks(samples.x):
        seen = np.isfinite(values) & (True if samples.mask is None else samples.mask.ravel())
        total, count = total + values.sum(0, float, where=seen), count + seen.sum(0)
    return np.where(count, total / np.maximum(count, 1), np.nan).reshape(samples.x.shape[1:])
