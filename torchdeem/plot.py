"""Pictures of a fitted model, drawn with matplotlib.

Every function draws into `ax`, or into a new pyplot figure, and returns the figure.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ._data.row_ids import by_row_id
from ._errors import NotFittedError
from ._extras import require

require("matplotlib", "torchdeem.plot")

from ._plotting import canvas, mosaic, points, search, tensors, tree  # noqa: E402

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ._estimators.deem import DEEM
    from ._estimators.gmm import TensorGMM

__all__ = [
    "coordinates",
    "covariances",
    "criterion",
    "discriminant",
    "hierarchy",
    "means",
    "support",
]

_MOST_POINTS = 5000
_MOST_IN_A_PLANE = 10  # clusters
_MOST_COVARIANCE_ROWS = 512


def means(model: DEEM | TensorGMM, *, centered: bool = False, ax: Axes | None = None) -> Figure:
    """Draw each cluster's mean.

    Order 1 is drawn as lines and order 2 as matrices. Higher orders are cut into slices along
    their two longest modes, except that means shaped like RGB pictures are shown in colour.

    Args:
        model: A fitted `DEEM` or `TensorGMM`.
        centered: Whether to draw each mean's difference from the overall mean.
        ax: Where to draw; by default in a new figure.

    Returns:
        The figure.

    Examples:
        >>> import torch
        >>> from torchdeem import DEEM, plot
        >>> X = torch.randn(90, 4, 5) + 6 * (torch.arange(90) % 2)[:, None, None]
        >>> figure = plot.means(DEEM(2).fit(X))
        >>> figure.axes[0].get_title()
        'Cluster means'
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
    """Draw `coef_`, laid out like the means. Entries outside `support_` are grey or left out.

    Args:
        model: A fitted `DEEM`, or a `TensorGMM` with a shared covariance.
        ax: Where to draw; by default in a new figure.

    Returns:
        The figure.

    Examples:
        >>> import torch
        >>> from torchdeem import DEEM, plot
        >>> X = torch.randn(90, 4, 5) + 6 * (torch.arange(90) % 2)[:, None, None]
        >>> figure = plot.discriminant(DEEM(2).fit(X))
        >>> figure.axes[0].get_title()
        'Discriminant'
    """
    coefficients, used = _numpy(_fitted(model, "coef_")), _numpy(model.support_)
    if len(coefficients) == 1 or not used.any():
        ax = canvas.message(ax, "There is no discriminant: the rule uses no entry.")
    else:
        values = np.where(used, coefficients, np.nan)
        ax = tensors.draw_clusters(ax, values, "Discriminant", "coefficient", signed=True)
    return canvas.figure_of(ax)


def support(model: DEEM | TensorGMM, *, ax: Axes | None = None) -> Figure:
    """Draw the entries that the rule uses. From order 3, they are counted along shorter modes.

    Args:
        model: A fitted `DEEM`, or a `TensorGMM` with a shared covariance.
        ax: Where to draw; by default in a new figure.

    Returns:
        The figure.

    Examples:
        >>> import torch
        >>> from torchdeem import DEEM, plot
        >>> X = torch.randn(90, 4, 5) + 6 * (torch.arange(90) % 2)[:, None, None]
        >>> figure = plot.support(DEEM(2, penalty=0).fit(X))
        >>> figure.axes[0].get_title()
        'Support: 20 of 20 entries'
    """
    used = _numpy(_fitted(model, "support_"))
    inside = used.size if model.mask_ is None else int(model.mask_.sum())
    title = f"Support: {used.sum():,} of {inside:,} entries"
    return canvas.figure_of(tensors.draw_mask(ax, used, title))


def covariances(model: DEEM | TensorGMM, *, ax: Axes | None = None) -> Figure:
    """Draw each mode's covariance over its largest variance: only their product has a scale.

    Args:
        model: A fitted `DEEM` or `TensorGMM`.
        ax: Where to draw; by default in a new figure.

    Returns:
        The figure.

    Examples:
        >>> import torch
        >>> from torchdeem import DEEM, plot
        >>> X = torch.randn(90, 4, 5) + 6 * (torch.arange(90) % 2)[:, None, None]
        >>> figure = plot.covariances(DEEM(2).fit(X))
        >>> figure.axes[0].get_title()
        'Mode covariances'
    """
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
    layout: str = "auto",
    ax: Axes | None = None,
) -> Figure:
    """Draw samples in the first two discriminant coordinates; with two clusters, a histogram.

    Args:
        model: A fitted `DEEM`, or a `TensorGMM` with a shared covariance.
        X: The samples, of which at most 5,000 are drawn.
        labels: (n,) numbers or strings to colour by, in place of the predicted clusters.
        covariates: Those of the samples, if the model was fitted with covariates.
        layout: `"plane"` for those coordinates, or `"map"` for a numbered cell for each cluster,
            with similar ones side by side. `"auto"` takes the map for more than ten clusters,
            which would hide each other in the plane.
        ax: Where to draw; by default in a new figure.

    Returns:
        The figure.

    Examples:
        >>> import torch
        >>> from torchdeem import DEEM, plot
        >>> X = torch.randn(90, 4, 5) + 6 * (torch.arange(90) % 2)[:, None, None]
        >>> figure = plot.coordinates(DEEM(2).fit(X), X)
        >>> figure.axes[0].get_title()
        'Samples in discriminant coordinates'
    """
    count = len(_fitted(model, "coef_"))
    if layout not in ("auto", "plane", "map"):
        raise ValueError(f"layout is {layout!r}; choose one of 'auto', 'plane', 'map'.")
    if count == 1:
        text = "There are no discriminant coordinates: the model has one cluster."
        return canvas.figure_of(canvas.message(ax, text))
    adjusted = {} if covariates is None else {"covariates": covariates}
    scores, clusters = (_numpy(f(X, **adjusted)) for f in (model.transform, model.predict))
    n, shown, labelled = len(scores), "Samples", None
    if labels is not None and len(labels) != n:
        raise ValueError(f"labels has {len(labels)} entries, but X has {n} samples.")
    rows: Any = slice(None)
    if n > _MOST_POINTS:  # At random, because a stride can beat against the rows' order.
        rows = np.sort(np.random.default_rng(0).choice(n, _MOST_POINTS, replace=False))
        shown = f"{_MOST_POINTS:,} of {n:,} samples"
    scores, clusters = scores[rows], clusters[rows]
    if labels is not None:
        values = _numpy(by_row_id(labels, X, "labels"))[rows]
        found, groups = np.unique(values, return_inverse=True)
        labelled = groups, [str(name) for name in found]

    if layout == "map" or (layout == "auto" and count > _MOST_IN_A_PLANE):
        ax = points.draw_map(ax, scores, clusters, _mean_coordinates(model), labelled)
        ax.set_title(f"{shown} on a map of the {count} clusters")
    else:
        groups, names = labelled or (clusters, [str(k) for k in range(count)])
        ax = points.draw_points(ax, scores, groups, names, "label" if labelled else "cluster")
        ax.set_title(f"{shown} in discriminant coordinates")
    return canvas.figure_of(ax)


def hierarchy(
    model: DEEM | TensorGMM,
    *,
    names: Sequence[str] | Mapping[int, str] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw `model.hierarchy()`, with each cluster's number and its share of the samples.

    Args:
        model: A fitted `DEEM` or `TensorGMM`.
        names: A name for each cluster, or a mapping from some of their numbers to names.
        ax: Where to draw; by default in a new figure.

    Returns:
        The figure.

    Examples:
        >>> import torch
        >>> from torchdeem import DEEM, plot
        >>> X = torch.randn(90, 4, 5) + 6 * (torch.arange(90) % 2)[:, None, None]
        >>> figure = plot.hierarchy(DEEM(2).fit(X), names=["low", "high"])
        >>> figure.axes[0].get_title()
        'Clusters merged two by two'
    """
    weights = _numpy(_fitted(model, "weights_"))
    if not isinstance(names, Mapping | None) and len(names) != len(weights):
        raise ValueError(f"names has {len(names)} entries for {len(weights)} clusters.")
    if len(weights) == 1:
        text = "There is no hierarchy: the model has one cluster."
        return canvas.figure_of(canvas.message(ax, text))
    named = names if isinstance(names, Mapping) else dict(enumerate(() if names is None else names))
    leaves = [f"{named.get(k, '')}  {k} ({share:.1%})".strip() for k, share in enumerate(weights)]
    return canvas.figure_of(tree.draw_tree(ax, model.hierarchy(), leaves))


def criterion(
    model: DEEM | TensorGMM, *, name: str | None = None, ax: Axes | None = None
) -> Figure:
    """Draw the criterion of the fits in `candidates_` over λ and K, and ring the chosen one.

    Args:
        model: A fitted `DEEM` or `TensorGMM`.
        name: The criterion, such as `"bic"` or `"gap"`, where several were used. The default is
            the chosen fit's.
        ax: Where to draw; by default in a new figure.

    Returns:
        The figure.

    Examples:
        >>> import torch
        >>> from torchdeem import DEEM, plot
        >>> X = torch.randn(90, 4, 5) + 6 * (torch.arange(90) % 2)[:, None, None]
        >>> figure = plot.criterion(DEEM(2, penalty=[0.1, 0.3]).fit(X))
        >>> figure.axes[0].get_title()
        'Fits tried (lower is better)'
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


def _mean_coordinates(model: DEEM | TensorGMM) -> np.ndarray:
    """(K, K - 1): what `transform` gives for the means, which need no covariates."""
    means, coef = (_numpy(t.flatten(1)) for t in (model.means_ - model.center_, model.coef_))
    return means @ coef.T @ _numpy(model._axes).T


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
