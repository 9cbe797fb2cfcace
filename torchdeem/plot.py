"""Pictures of a fitted model, drawn with matplotlib.

Every function draws into `ax`, or into a new pyplot figure, and returns the figure.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ._errors import NotFittedError
from ._extras import require

require("matplotlib", "torchdeem.plot")

from ._plotting import canvas, mosaic, points, search, tensors  # noqa: E402

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ._estimators.deem import DEEM
    from ._estimators.gmm import TensorGMM

__all__ = ["coordinates", "covariances", "criterion", "discriminant", "means", "support"]

_MOST_POINTS = 5000
_MOST_COVARIANCE_ROWS = 512


def means(model: DEEM | TensorGMM, *, centered: bool = False, ax: Axes | None = None) -> Figure:
    """Draw each cluster's mean, or with `centered` its difference from the overall mean.

    Order 1 is drawn as lines and order 2 as matrices. Higher orders are cut into slices along
    their two longest modes, except that means shaped like RGB pictures are shown in colour.
    """
    values = _numpy(_fitted(model, "means_"))
    if model.mask_ is not None:
        values = np.where(_numpy(model.mask_), values, np.nan)
    if centered:
        values = values - np.tensordot(_numpy(model.weights_), values, 1)
        title = "Cluster means minus the overall mean"
        ax = tensors.draw_clusters(ax, values, title, "difference", signed=True)
    elif tensors.are_pictures(values):
        ax = tensors.draw_pictures(ax, values, "Cluster means")
    else:
        ax = tensors.draw_clusters(ax, values, "Cluster means", "mean", signed=False)
    return canvas.figure_of(ax)


def discriminant(model: DEEM | TensorGMM, *, ax: Axes | None = None) -> Figure:
    """Draw `coef_`, laid out like the means. Entries outside `support_` are grey or left out."""
    coefficients, used = _numpy(_fitted(model, "coef_")), _numpy(model.support_)
    if len(coefficients) == 1 or not used.any():
        ax = canvas.message(ax, "There is no discriminant: the rule uses no entry.")
    else:
        values = np.where(used, coefficients, np.nan)
        ax = tensors.draw_clusters(ax, values, "Discriminant", "coefficient", signed=True)
    return canvas.figure_of(ax)


def support(model: DEEM | TensorGMM, *, ax: Axes | None = None) -> Figure:
    """Draw the entries that the rule uses. From order 3, they are counted along shorter modes."""
    used = _numpy(_fitted(model, "support_"))
    inside = used.size if model.mask_ is None else int(model.mask_.sum())
    title = f"Support: {used.sum():,} of {inside:,} entries"
    return canvas.figure_of(tensors.draw_mask(ax, used, title))


def covariances(model: DEEM | TensorGMM, *, ax: Axes | None = None) -> Figure:
    """Draw each mode's covariance over its largest variance: only their product has a scale."""
    _fitted(model, "means_")
    factors = model.covariances_  # For a long vector, its error says what to use instead.
    separate = factors[0].ndim == 3
    panels = []
    for k in range(len(factors[0]) if separate else 1):
        for mode, factor in enumerate(factors, start=1):
            size = factor.shape[-1]
            step = math.ceil(size / _MOST_COVARIANCE_ROWS)
            matrix = _numpy((factor[k] if separate else factor)[::step, ::step])
            title = f"cluster {k}\n" * separate + f"mode {mode} ({size} × {size})"
            panels.append(mosaic.Panel(matrix / matrix.diagonal().max(), title))
    columns = len(factors) if len(factors) > 1 else None
    scale, label = tensors.signed_scale(np.ones(1)), "share of largest variance"
    ax = mosaic.draw_mosaic(ax, panels, scale, columns=columns, scale_label=label)
    ax.set_title("Mode covariances")
    return canvas.figure_of(ax)


def coordinates(
    model: DEEM | TensorGMM,
    X: Any,
    *,
    labels: Any = None,
    covariates: Any = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw samples in the first two discriminant coordinates; with two clusters, a histogram.

    Colours show the predicted clusters, or `labels` (numbers or strings, one for each sample).
    A model with `covariates` needs those of `X`. At most 5,000 samples are drawn.
    """
    count = len(_fitted(model, "coef_"))
    if labels is not None and len(labels) != len(X):
        raise ValueError(f"labels has {len(labels)} entries, but X has {len(X)} samples.")
    if count == 1:
        text = "There are no discriminant coordinates: the model has one cluster."
        return canvas.figure_of(canvas.message(ax, text))
    rows: Any = slice(None)
    if len(X) > _MOST_POINTS:  # At random, because a stride can beat against the rows' order.
        rows = np.sort(np.random.default_rng(0).choice(len(X), _MOST_POINTS, replace=False))
    adjusted = {} if covariates is None else {"covariates": covariates}
    scores, groups = (_numpy(f(X, **adjusted))[rows] for f in (model.transform, model.predict))
    names = np.arange(count)
    if labels is not None:
        names, groups = np.unique(_numpy(labels)[rows], return_inverse=True)
    ax = points.draw_points(ax, scores, groups, [str(name) for name in names])
    canvas.legend(ax, "cluster" if labels is None else "label")
    shown = "Samples" if len(scores) == len(X) else f"{len(scores):,} of {len(X):,} samples"
    ax.set_title(f"{shown} in discriminant coordinates")
    return canvas.figure_of(ax)


def criterion(
    model: DEEM | TensorGMM, *, name: str | None = None, ax: Axes | None = None
) -> Figure:
    """Draw the criterion of the fits in `candidates_` over λ and K, and ring the chosen one.

    `name` picks one criterion where several were used; the default is the chosen fit's.
    """
    candidates = _fitted(model, "candidates_")
    if not candidates:
        return canvas.figure_of(canvas.message(ax, "This model records no search."))
    names = list(dict.fromkeys(candidate["criterion"] for candidate in candidates))
    if name is None:
        name = next((c["criterion"] for c in candidates if c["chosen"]), names[0])
    if name not in names:
        raise ValueError(f"name is {name!r}, but this model's criteria are {names}.")
    ax = search.draw_search(ax, [c for c in candidates if c["criterion"] == name])
    return canvas.figure_of(ax)


def _fitted(model: DEEM | TensorGMM, attribute: str) -> Any:
    if getattr(model, "means_", None) is None:
        raise NotFittedError(
            f"This {type(model).__name__} is not fitted. Call fit before plotting."
        )
    value = getattr(model, attribute, None)
    if value is None:
        raise ValueError(
            f"This plot needs {attribute}, which a model with separate covariances lacks. "
            'Fit DEEM, or TensorGMM with covariance="shared".'
        )
    return value


def _numpy(values: Any) -> np.ndarray:
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        return (values.double() if values.is_floating_point() else values).numpy()
    return np.asarray(values)
