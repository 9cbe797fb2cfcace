"""A fitted model as plain tensors: the buffers of a module, and the content of its state dict."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._algebra.covariance import covariance_of
from .._algebra.linalg import widest_dtype
from .._algebra.modes import Dims, Factors
from .._algebra.precision import full_precision
from .._algebra.records import Mixture, Model, Rule
from .._data.arrays import MAX_MODE_SIZE, MAX_MODES
from .._data.covariates import Curves, Regression
from .._data.grid import Grid
from .._errors import unformed
from .._splines import Splines
from . import details

_FACTORS = tuple(f"_covariance_{mode}" for mode in range(MAX_MODES))
_REGRESSION = ("_covariate_center", "_covariate_covariance", "covariate_effects_")
_CURVES = ("_curve_origin", "_curve_loadings", "_curve_knots", "_curve_pieces", "_curve_effects")
BUFFERS = (
    *("center_", "weights_", "means_", *_FACTORS),
    *("coef_", "intercept_", "_axes"),  # unless each cluster has its own covariance
    "_fit_mask",  # 1 inside and 0 outside, so that every buffer can be averaged
    *_REGRESSION,
    "reference_mean_",  # since version 3
    *_CURVES,  # since version 4
)


def factors(buffers: Mapping[str, Any]) -> tuple[Tensor, ...]:
    """One for each mode. A long vector has one of low rank, or several if it is folded."""
    return tuple(buffers[name] for name in _FACTORS if name in buffers)


def square(factors: Factors) -> Factors:
    """Return one square matrix for each mode, unless that would be too large."""
    if (p := factors[0].shape[-1]) > MAX_MODE_SIZE:
        raise unformed(p)
    with full_precision(factors[0].device):
        return covariance_of(factors).matrices()


def with_square_factors(model: Model) -> Model:
    return replace(model, mixture=replace(model.mixture, factors=square(model.mixture.factors)))


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model, and how samples become the rows that it describes."""

    model: Model
    grid: Grid
    regression: Regression | None


def to_buffers(
    fitted: Fitted, axes: Tensor | None, reference_mean: Tensor | None = None
) -> dict[str, Tensor]:
    """Ordinary tensors, even of a model that was made in inference mode."""
    model, mixture, entries = fitted.model, fitted.model.mixture, fitted.grid.entries
    buffers = {
        "center_": entries(model.center),
        "weights_": mixture.weights[0],
        "means_": entries(mixture.means[0] + model.center),
        **dict(zip(_FACTORS, (f[0] for f in mixture.factors), strict=False)),
    }
    if model.rule is not None and axes is not None:
        buffers["coef_"] = entries(model.rule.coef[0])
        buffers["intercept_"], buffers["_axes"] = model.rule.intercept[0], axes
    if reference_mean is not None:
        buffers["reference_mean_"] = entries(reference_mean)
    return {name: ordinary(b) for name, b in (buffers | input_buffers(fitted)).items()}


def input_buffers(fitted: Fitted) -> dict[str, Tensor]:
    """Those of the mask and the covariates, if there are any."""
    grid, regression, buffers = fitted.grid, fitted.regression, {}
    if grid.mask is not None:
        buffers["_fit_mask"] = grid.mask.view(grid.dims).to(fitted.model.center.dtype)
    if regression is None:
        return buffers
    effects = grid.entries(regression.effects)
    if (curves := regression.curves) is not None:
        effects, bends = effects.split([len(curves.origin), len(curves.loadings)])
        shape = curves.origin, curves.loadings, curves.splines.knots, curves.splines.pieces
        buffers |= zip(_CURVES, (*shape, bends), strict=True)
    buffers |= zip(_REGRESSION, (regression.center, regression.covariance, effects), strict=True)
    return buffers


def ordinary(tensor: Tensor) -> Tensor:
    with torch.inference_mode(False):
        return tensor.detach().clone(memory_format=torch.contiguous_format)


def working_dtype(fitted: torch.dtype, given: torch.dtype, device: torch.device) -> torch.dtype:
    """The wider of a model's dtype and its input's, as far as the model's device has it."""
    return widest_dtype(device) if torch.float64 in (fitted, given) else torch.float32


def from_buffers(buffers: Mapping[str, Any], dtype: torch.dtype) -> Fitted:
    modes = tuple(factor.to(dtype)[None] for factor in factors(buffers))
    grid = to_grid(buffers, tuple(buffers["center_"].shape), tuple(f.shape[-1] for f in modes))

    def cells(name: str) -> Tensor:
        return grid.padded(buffers[name].to(dtype).flatten(-len(grid.dims)))

    center, rule = cells("center_"), None
    if "coef_" in buffers:
        rule = Rule(cells("coef_")[None], buffers["intercept_"].to(dtype)[None])
    mixture = Mixture(buffers["weights_"].to(dtype)[None], (cells("means_") - center)[None], modes)
    return Fitted(Model(center, mixture, rule), grid, to_regression(buffers, grid, dtype))


def to_grid(buffers: Mapping[str, Any], dims: Dims, modes: Dims) -> Grid:
    return Grid(dims, modes, buffers["_fit_mask"].flatten() > 0 if "_fit_mask" in buffers else None)


def to_regression(buffers: Mapping[str, Any], grid: Grid, dtype: torch.dtype) -> Regression | None:
    if "covariate_effects_" not in buffers:
        return None
    center, covariance, effects = (buffers[name].to(dtype) for name in _REGRESSION)
    curves = None
    if "_curve_effects" in buffers:
        origin, loadings, knots, pieces, bends = (buffers[name].to(dtype) for name in _CURVES)
        curves, effects = (
            Curves(origin, loadings, Splines(knots, pieces)),
            torch.cat([effects, bends]),
        )
    return Regression(center, covariance, grid.padded(effects.flatten(1)), curves)


def curve_tables(buffers: Mapping[str, Any]) -> dict[int, dict[str, Tensor]]:
    """Return the knots of each curved covariate, and what its curve adds to the line there."""
    if "_curve_effects" not in buffers:
        return {}
    origin, loadings, knots, pieces, bends = (buffers[name] for name in _CURVES)
    scales, columns = loadings.max(1)
    tables = {}
    for column in columns.unique().tolist():
        own = columns == column
        places = knots[own][0].unique()
        heights = pieces[own][:, 1 : 1 + len(places), 0]
        tables[column] = {
            "knots": origin[column] + places / scales[own][0],
            "effects": torch.tensordot(heights.T, bends[own], 1),
        }
    return tables


def decode(state: Mapping[str, Any]) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The buffers and Python values in a state dict, or a `ValueError` that says what is amiss."""
    try:
        values = details.decode(state[details.KEY])
        shapes = _shapes(state, values)
        for name, shape in shapes.items():
            if tuple(state[name].shape) != shape:
                raise ValueError(f"{name} has shape {tuple(state[name].shape)}, not {shape}")
            if not (state[name].is_floating_point() and state[name].isfinite().all()):
                raise ValueError(f"{name} does not hold finite floating-point numbers")
        return {name: state[name] for name in shapes}, values
    except KeyError as error:
        raise ValueError(f"it lacks {error}") from error
    except (AttributeError, IndexError, TypeError) as error:
        raise ValueError("some of its entries are of the wrong type") from error


def _shapes(state: Mapping[str, Any], values: dict[str, Any]) -> dict[str, Dims]:
    """The buffers that this fit must have."""
    dims, k = tuple(state["center_"].shape), values["n_clusters_"]
    shared, modes = state[_FACTORS[0]].ndim == 2, tuple(f.shape[-1] for f in factors(state))
    folded = len(dims) == 1 < len(modes) and math.prod(modes) >= dims[0]
    shapes = {"center_": dims, "weights_": (k,), "means_": (k, *dims)}
    for name, size in zip(_FACTORS, modes if folded else dims, strict=False):
        shapes[name] = (size, size) if shared else (k, size, size)
    if shared and len(dims) == len(modes) == 1 < len(state[_FACTORS[0]]) < dims[0]:  # low rank
        shapes[_FACTORS[0]] = (len(state[_FACTORS[0]]), *dims)
    if shared:
        shapes |= {"coef_": (k, *dims), "intercept_": (k,), "_axes": (k - 1, k)}
    shapes |= {name: dims for name in ("_fit_mask", "reference_mean_") if name in state}
    if values["_covariate_coding"]:
        q = len(state["_covariate_center"])
        c, knots = state["_curve_knots"].shape if "_curve_knots" in state else (0, 0)
        shapes |= zip(_REGRESSION, [(q,), (q, q), (q - c, *dims)], strict=True)
        if c:
            curves = [(q - c,), (c, q - c), (c, knots), (c, knots + 1, 4), (c, *dims)]
            shapes |= zip(_CURVES, curves, strict=True)
    return shapes
