"""Evaluate a fitted model on any input, chunk by chunk."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._data.arrays import as_array
from .._data.collector import Collector
from .._data.inputs import ArrayReader, Reader, chunk_rows, open_reader, unpacked
from .._data.transfer import on_device
from .._data.validation import validate
from .._kronecker import Dims
from .._linalg import widest_dtype
from .._precision import full_precision
from .._records import Model, Rule
from .._steps.impute import Imputer
from . import outputs
from .arguments import batch_key, choice, optional, whole

if TYPE_CHECKING:
    from .base import MixtureEstimator

# From a model: a function of centred rows (b, p) to (b, ...), and the numbers it takes a row.
Prepare = Callable[[Model], tuple[Callable[[Tensor], Tensor], int]]
Finish = Callable[[Tensor], Tensor]


def check_dims(found: Dims, fitted: Dims, name: str) -> None:
    if found == fitted:
        return
    if len(found) == len(fitted) == 1:
        raise ValueError(
            f"X has {found[0]} features, but {name} is expecting {fitted[0]} features as input. "
            f"Pass samples of the shape that it was fitted to, {fitted}."
        )
    raise ValueError(
        f"X holds samples of shape {found}, but {name} was fitted to shape {fitted}. Dimension 0 "
        "is the batch dimension; to pass a single sample, use X[None]."
    )


def working_dtype(fitted: torch.dtype, given: torch.dtype, device: torch.device) -> torch.dtype:
    """The wider of a model's dtype and its input's, as far as the model's device has it."""
    return widest_dtype(device) if torch.float64 in (fitted, given) else torch.float32


def evaluate(
    estimator: MixtureEstimator, X: Any, prepare: Prepare, finish: Finish, patient: bool = True
) -> Any:
    """`finish` of the prepared function on `X`, of the kind and on the device of `X`.

    A tensor keeps its graph. Unless `patient`, values on an accelerator are not checked, since
    that would make the host wait for it.
    """
    estimator._require_fit()
    dims, name = tuple(estimator.center_.shape), type(estimator).__name__
    impute = choice("missing", estimator.missing, ("error", "impute")) == "impute"
    key = batch_key(estimator.batch_key)
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        # Traced or under vmap: no chunks, and no branch on values.
        X = X if isinstance(X, Tensor) else as_array(unpacked(X, key))
        check_dims(tuple(X.shape[1:]), dims, name)
        dtype = torch.promote_types(X.dtype, torch.float32)
        model = estimator._model(dtype)
        with full_precision(X.device):
            x = X.flatten(1).to(model.center.dtype)
            x = Imputer(model)(x) if impute else x
            return finish(prepare(model)[0](x - model.center)).to(dtype)

    reader = open_reader(
        torch.empty(0, *dims, dtype=torch.float32, device="cpu")
        if isinstance(X, list) and not X
        else X,
        key,
        once=True,
    )
    check_dims(reader.dims or dims, dims, name)
    batch_size = optional(whole, "batch_size", estimator.batch_size)
    check = patient or reader.device == torch.device("cpu")
    model = estimator._model(reader.dtype)
    result = run_model(model, reader, prepare, finish, impute, batch_size, check)
    return result.detach().numpy() if reader.gives_numpy else result


def log_densities(estimator: MixtureEstimator, X: Any) -> Tensor:
    """(n,) on the host in float64, to be summed."""
    with torch.no_grad():
        values = torch.as_tensor(estimator.score_samples(X), device="cpu").double()
    if not len(values):
        raise ValueError("X is empty, so it has no score. Pass at least one sample.")
    return values


def run_model(
    model: Model,
    reader: Reader,
    prepare: Prepare,
    finish: Finish,
    impute: bool,
    batch_size: int | None,
    check: bool = True,
) -> Tensor:
    """The results for the rows of `reader`, in their graph if they have one."""
    center = model.center
    with full_precision(center.device):
        imputer = Imputer(model) if impute else None
        folded = _folded(model, reader) if finish is outputs.labels else None
        function, width = prepare(folded or model)
        rows = batch_size or chunk_rows(model.mixture.dims, center.device, width)
        batches: Iterable[Tensor] = reader.batches(rows, center.dtype)
        graph = reader.array if isinstance(reader, ArrayReader) else None
        if isinstance(graph, Tensor) and graph.requires_grad:
            batches = (part.flatten(1).to(center.dtype) for part in graph.split(rows))
        parts, probe = (
            Collector(len(reader) if isinstance(reader, ArrayReader) else 0),
            center.new_zeros(()),
        )
        for x in on_device(batches, center.device):
            if imputer is not None and x.isnan().any():
                x = imputer(x)
            values = function(x if folded else x - center)
            if check:  # NaN and inf reach the outputs, which are cheaper to check than the inputs.
                probe += (values.detach() * 0).sum()
            parts.add(finish(values))
        if not len(parts):
            parts.add(finish(function(center[None]))[:0])
    if check and probe.isnan():
        validate(reader, center.dtype, impute, rows)
        raise ValueError(
            f"The scores of X are not finite in {center.dtype}: it holds NaN or inf, or lies so "
            "far from the fitted data that they overflow. Check its units, or pass it as float64."
        )
    result = parts.result().to(reader.device)
    return result.to(reader.dtype) if result.is_floating_point() else result


def _folded(model: Model, reader: Reader) -> Model | None:
    """The rule for uncentred rows, which saves a large batch a copy, if rounding allows it."""
    rule = model.rule
    if (
        rule is None
        or not isinstance(reader, ArrayReader)
        or len(reader) * len(model.center) < 2**22
    ):
        return None
    if (rule.coef.abs() @ model.center.abs()).max() * torch.finfo(rule.coef.dtype).eps > 1e-4:
        return None
    return replace(model, rule=Rule(rule.coef, rule.intercept - rule.coef @ model.center))
