"""Evaluate a fitted model on any input, chunk by chunk."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._algebra.impute import Imputer
from .._algebra.modes import Dims
from .._algebra.precision import full_precision
from .._algebra.records import Model, Rule
from .._algebra.tracing import is_traced
from .._data.arrays import as_array
from .._data.coding import encode
from .._data.collector import Collector
from .._data.inputs import ArrayReader, Reader, StreamReader, chunk_rows, open_reader, unpacked
from .._data.items import Picker
from .._data.per_row import check_lengths, check_order, lined_up, read_per_row
from .._data.row_ids import by_row_id
from .._data.source import PerRow
from .._data.transfer import on_device
from .._data.validation import validate
from . import arguments, outputs
from .estimator import Estimator
from .state import Fitted

# From a model: a function of centred rows (b, p) to (b, ...), and the numbers it takes a row.
Prepare = Callable[[Model], tuple[Callable[[Tensor], Tensor], int]]
Finish = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Input:
    """Samples, and how to read them."""

    reader: Reader
    covariates: Tensor | None  # (n, q), centred
    impute: bool
    batch_size: int | None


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


def leading_shape(X: Any, dims: Dims) -> Dims:
    """The dimensions that count the samples of a dense tensor or array, if there are several."""
    dense = isinstance(X, np.ndarray) or (isinstance(X, Tensor) and X.layout == torch.strided)
    if not dense or X.ndim < len(dims) + 2 or tuple(X.shape[-len(dims) :]) != dims:
        return ()
    return tuple(X.shape[: -len(dims)])


def flat_covariates(covariates: Any, leading: Dims) -> Any:
    """One row of covariates for each sample, from an array with the `leading` dimensions."""
    if isinstance(covariates, Mapping):
        return {name: flat_covariates(column, leading) for name, column in covariates.items()}
    is_array = isinstance(covariates, (Tensor, np.ndarray))
    if not is_array or tuple(covariates.shape[: len(leading)]) != leading:
        return covariates
    return covariates.reshape(math.prod(leading), *covariates.shape[len(leading) :])


def evaluate(
    estimator: Estimator,
    X: Any,
    covariates: Any,
    prepare: Prepare,
    finish: Finish,
    patient: bool = True,
) -> Any:
    """`finish` of the prepared function on `X`, of the kind and on the device of `X`.

    A tensor keeps its graph. A tensor or an array may have several leading dimensions, which the
    result then has too. Unless `patient`, values on an accelerator are not checked, since that
    would make the host wait for it.
    """
    dims, name = tuple(estimator.center_.shape), type(estimator).__name__
    if leading := leading_shape(X, dims):
        rows, covariates = X.reshape(-1, *dims), flat_covariates(covariates, leading)
        values = evaluate(estimator, rows, covariates, prepare, finish, patient)
        return values.reshape(*leading, *values.shape[1:])
    impute = arguments.choice("missing", estimator.missing, ("error", "impute")) == "impute"
    key = arguments.batch_key(estimator.batch_key)
    if covariates is not None and not isinstance(covariates, Tensor):
        covariates = by_row_id(covariates, X, "covariates")
    z = encode(covariates, estimator._covariate_coding, lazy=True)
    if is_traced():
        # Traced or under vmap: no chunks, and no branch on values.
        X = X if isinstance(X, Tensor) else as_array(unpacked(X, Picker(key)))
        check_dims(tuple(X.shape[1:]), dims, name)
        dtype = torch.promote_types(X.dtype, torch.float32)
        fitted = estimator._fitted(dtype)
        model = fitted.model
        with full_precision(X.device):
            x = fitted.grid.place(X.flatten(1).to(model.center.dtype))
            if fitted.regression is not None and z is not None:
                x = fitted.regression.residuals(x, fitted.regression.centred(z))
            x = Imputer(model)(x) if impute else x
            return finish(prepare(model)[0](x - model.center)).to(dtype)

    if isinstance(X, list) and not X:
        X = torch.empty(0, *dims, dtype=torch.float32, device="cpu")
    reader = open_reader(X, key, once=True, names=estimator._names)
    check_dims(reader.dims or dims, dims, name)
    batch_size = arguments.optional(arguments.whole, "batch_size", estimator.batch_size)
    check = patient or reader.device == torch.device("cpu")
    fitted = estimator._fitted(reader.dtype)
    if fitted.regression is not None and z is not None:
        if check and not z.isfinite().all():
            encode(z, estimator._covariate_coding)  # It says what is amiss.
        reader, z = lined_up(reader, PerRow(covariates=z)), fitted.regression.centred(z)
    result = run_model(fitted, Input(reader, z, impute, batch_size), prepare, finish, check)
    if isinstance(reader, StreamReader) and reader.order_check is not None:
        again = reader.batches(chunk_rows(dims, reader.device), reader.dtype)
        deque(again, 0)  # The check compares this pass with the first.
    check_order(reader)
    return result.detach().numpy() if reader.gives_numpy else result


def weighted_mean(values: Tensor, sample_weight: Any) -> float:
    per_row = read_per_row(sample_weight, None, None, 0)
    check_lengths(per_row, len(values))
    weight = per_row.weight
    return float(values.mean() if weight is None else weight @ values / weight.sum())


def run_model(
    fitted: Fitted, given: Input, prepare: Prepare, finish: Finish, check: bool = True
) -> Tensor:
    """The results for all rows, in their graph if they have one."""
    model, reader, center = fitted.model, given.reader, fitted.model.center
    with full_precision(center.device):
        imputer = Imputer(model) if given.impute else None
        uncentred = _uncentred(model, reader) if finish is outputs.labels else None
        function, width = prepare(uncentred or model)
        rows = given.batch_size or chunk_rows(model.mixture.dims, center.device, width)
        parts = Collector(len(reader) if isinstance(reader, ArrayReader) else 0)
        probe = center.new_zeros(())
        for x in _chunks(fitted, given, rows):
            if imputer is not None and x.isnan().any():
                x = imputer(x)
            values = function(x if uncentred else x - center)
            if check:  # NaN and inf reach the outputs, which are cheaper to check than the inputs.
                probe += (values.detach() * 0).sum()
            parts.add(finish(values))
        if not len(parts):
            parts.add(finish(function(center[None]))[:0])
    if check and probe.isnan():
        validate(reader, center.dtype, fitted.grid.mask, given.impute, rows)
        raise ValueError(
            f"The scores of X are not finite in {center.dtype}: it holds NaN or inf, or lies so "
            "far from the fitted data that they overflow. Check its units, or pass it as float64."
        )
    result = parts.result().to(reader.device)
    return result.to(reader.dtype) if result.is_floating_point() else result


def _chunks(fitted: Fitted, given: Input, rows: int) -> Iterator[Tensor]:
    """The rows on the model's grid and device, less the effects of their covariates."""
    reader, center, z = given.reader, fitted.model.center, given.covariates
    batches: Iterable[Tensor] = reader.batches(rows, center.dtype)
    graph = reader.array if isinstance(reader, ArrayReader) else None
    if isinstance(graph, Tensor) and graph.requires_grad:
        batches = (part.flatten(1).to(center.dtype) for part in graph.split(rows))
    n = 0
    for x in on_device(batches, center.device):
        x, n = fitted.grid.place(x), n + len(x)
        if fitted.regression is None or z is None:
            yield x
        elif n <= len(z):  # Otherwise count on, for the message.
            yield fitted.regression.residuals(x, z[n - len(x) : n])
    check_lengths(PerRow(covariates=z), n)


def _uncentred(model: Model, reader: Reader) -> Model | None:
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
