"""Warn where clusters follow how the samples were taken, and not who they were taken from."""

import numpy as np

from .._readers.lazy import chunks
from .._readers.wording import some
from .associations import Association, associate, kruskal_wallis
from .demographics import study_columns
from .labels import Labels
from .study import Study

_FEWEST_ENTRIES = 100  # With fewer, any local difference moves the overall level.
_MOST_ENTRIES = 5000  # They give the median well enough.
_STRONG = 0.7  # The correlation ratio from which the clusters explain half of the ranks' variance.


def cautions(
    labels: Labels, mean: np.ndarray, study: Study, associations: list[Association]
) -> list[str]:
    """`associations` are those of the `labels`, and `mean` is the average sample."""
    noun = "clusters" if study.controls is None else "subtypes"
    found = _technical(f"The {noun} follow", associations, study)
    if study.controls is not None:
        between = associate(study_columns(study), study.once_each(study.controls.astype(int)))
        unadjusted = [each for each in between if each.column not in study.covariates]
        found += _technical("Patients and controls differ in", unadjusted, study)
    if (strength := _overall_strength(labels, mean)) > _STRONG:
        found.append(
            f"The {noun} follow each sample's overall level (strength {strength:.2f}). "
            "Check whether that is an offset of the recording, or an effect of motion."
        )
    return found


def _technical(opening: str, associations: list[Association], study: Study) -> list[str]:
    flagged = [each for each in associations if each.followed and each.technical]
    if not flagged:
        return []
    names = [each.column for each in flagged if each.column not in study.covariates]
    cure = (
        f"Add {some(names)} to --covariates, and see whether the result remains."
        if names
        else "The fit adjusted for that, but only for a shift of the mean."
    )
    return [f"{opening} {some(flagged)}, so the result may be an artefact of acquisition. {cure}"]


def _overall_strength(labels: Labels, mean: np.ndarray) -> float:
    """How closely the clusters follow the samples' levels. They share data, so there is no test.

    A level is the median departure from the `mean`, which a local difference hardly moves.
    """
    inside, kept = np.flatnonzero(np.isfinite(mean)), labels.clusters >= 0
    if len(inside) < _FEWEST_ENTRIES or len(set(labels.clusters[kept])) < 2:
        return 0.0
    entries = np.random.default_rng(0).permutation(inside)[:_MOST_ENTRIES]
    levels = np.empty(len(kept))
    for rows, x in chunks(labels.samples.x):
        departures = np.nan_to_num(x[:, entries] - mean.flat[entries])
        levels[rows] = np.median(departures, 1)
    return kruskal_wallis(levels[kept], labels.clusters[kept])[1] if np.ptp(levels[kept]) else 0.0
