"""Place slices in space by their positions, as the DICOM standard does (PS3.3, C.7.6.2.1.1)."""

import numpy as np

from ..itk import LPS_TO_RAS

_UNEVEN = 0.1  # The share of the usual step between slices by which a step may differ.
_TURNED = 0.01  # By which the cosines of directions that count as equal may differ.


def check_parallel(directions: np.ndarray, noun: str) -> None:
    """Refuse slices, with `(n, ...)` cosines of their directions, that do not face one way."""
    if np.ptp(directions, axis=0).max() > _TURNED:
        raise ValueError(
            f"its {noun} face different ways, as a localizer among them does. Choose one volume "
            "with --files, or convert the series to NIfTI."
        )


def check_steps(heights: np.ndarray, noun: str) -> None:
    """Refuse slices, at ascending `heights`, that do not form one evenly spaced volume."""
    steps = np.diff(heights)
    if not steps.all():
        raise ValueError(
            f"several of its {noun} lie at one position, as in a series of times or echoes. "
            "Choose one volume with --files, or convert the series to NIfTI."
        )
    if steps.size and np.ptp(steps) > _UNEVEN * np.median(steps):
        raise ValueError(
            f"its {noun} are {steps.min():g} to {steps.max():g} mm apart. Add any missing ones, "
            "or resample the series to NIfTI."
        )


def through(positions: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Return `affine` with its slices at the `(n, 3)` positions.

    Under a tilted gantry those do not lie along the slices' normal, so the result is sheared.
    """
    places = positions @ LPS_TO_RAS[:3, :3]
    placed = affine.copy()
    placed[:3, 3] = places[0]
    if len(places) > 1:
        placed[:3, 2] = (places[-1] - places[0]) / (len(places) - 1)
    return placed
