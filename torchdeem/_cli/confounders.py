"""Warn where clusters follow how the samples were taken, and not who they were taken from."""

import numpy as np

from .._readers import Samples
from .._readers.lazy import chunks
from .._readers.wording import some
from .associations import Association, associate, kruskal_wallis
from .demographics import study_columns
from .study import Study

_FEWEST_ENTRIES = 100  # With fewer, any local difference moves the overall mean.
_STRONG = 0.7  # The correlation ratio from which the clusters explain half of the ranks' variance.


def cautions(
    samples: Samples, study: Study, clusters: np.ndarray, associations: list[Association]
) -> list[str]:
    """`associations` are those of the `clusters`."""
    noun = "clusters" if study.controls is None else "subtypes"
    found = _technical(f"The {noun} follow", associations, study)
    if study.controls is not None:
        between = associate(study_columns(study), study.controls.astype(int))
        unadjusted = [each for each in between if each.column not in study.covariates]
        found += _technical("Patients and controls differ in", unadjusted, study)
    if (strength := _overall_strength(samples, clusters)) > _STRONG:
        found.append(
            f"The {noun} follow each sample's mean over all entries (strength {strength:.2f}). "
            "Check whether that is an offset of the recording."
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


def _overall_strength(samples: Samples, clusters: np.ndarray) -> float:
    """How closely the clusters follow the samples' means. They share data, so there is no test."""
    inside = np.ones(samples.x.shape[1:], bool) if samples.mask is None else samples.mask
    kept = clusters >= 0
    if inside.sum() < _FEWEST_ENTRIES or len(set(clusters[kept])) < 2:
        return 0.0
    means = np.empty(len(clusters))
    for rows, x in chunks(samples.x):
        seen = np.isfinite(x) & inside.ravel()
        means[rows] = x.sum(1, float, where=seen) / seen.sum(1).clip(1)
    return kruskal_wallis(means[kept], clusters[kept])[1] if np.ptp(means[kept]) else 0.0
