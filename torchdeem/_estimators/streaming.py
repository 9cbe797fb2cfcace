"""`partial_fit`."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._data.coding import encode
from .._data.grid import read_mask
from .._data.inputs import ArrayReader, Reader, open_reader
from .._data.names import arranged_sample
from .._data.per_row import check_order
from .._data.ranks import Ranks
from .._data.row_ids import by_row_id
from .._data.source import PerRow, Source
from .._search.em import online, stream
from .._search.finish.axes import model_axes
from .._search.settings import Settings
from . import arguments, fitting, outputs, quantiles, reporting, state
from .estimator import Estimator
from .fitting import Data
from .module import install
from .prediction import check_dims
from .state import Fitted

Update = tuple[Fitted, Tensor | None, dict[str, Any]]  # with its axes and its Python values


def partial_fit(estimator: Estimator, X: Any, mask: Any, covariates: Any, ranks: Ranks) -> None:
    """Fit a stream's first rows afresh each time their number doubles, and then take steps."""
    settings, first = ranks.each(estimator._settings), not estimator.__sklearn_is_fitted__()
    seen = 0 if first else estimator.n_samples_seen_
    ranks.require_same(settings.terms() | {"decay": settings.decay, "samples seen so far": seen})
    if first and settings.min_size:
        raise ValueError(
            "min_cluster_size needs all samples, and a first partial_fit sees one batch. Call fit, "
            "which also takes a loader, or set min_cluster_size=None."
        )
    last = None if first else estimator._fitted()
    if last is None:
        data = fitting.read_data(estimator, X, settings, ranks, mask=mask, covariates=covariates)
    else:
        data = ranks.each(lambda: _next_batch(estimator, X, mask, covariates))
        if all(ranks.gather(_is_empty(data.reader))):
            return
    opening = None
    if last is None:
        opening = fitting.best_attempt(estimator, data, replace(settings, smooth=False), ranks)
    batch = opening.source if opening else fitting.source_of(estimator, data, ranks, last)
    room, early = online.warm_up_rows(batch.p, max(settings.clusters)), {}
    before: Tensor | None = vars(estimator).get("_early_rows")
    if before is not None or (first and batch.total < room):
        early = _with_batch(estimator, batch, data.per_row.covariates)
    count = sum(ranks.gather(len(early.get("_early_rows", ()))))

    if last is None:
        assert opening is not None
        fitted, axes = opening.fitted, opening.outcome.axes
        values = opening.values | data.description()
    elif early and (count >= room or count.bit_length() > (count - int(batch.total)).bit_length()):
        rows = ArrayReader(early["_early_rows"], batch.reader.dims, batch.dtype)
        per_row = PerRow(covariates=early["_early_covariates"])
        so_far = replace(data, reader=rows, per_row=per_row, features=None)  # They are features.
        source = fitting.source_of(estimator, so_far, ranks, replace(last, regression=None))
        fitted, axes, values = _refit(estimator, source, replace(settings, numbering=last.model))
    else:
        fitted, axes, values = _step(estimator, last, batch, settings)
    values["alternatives_"] = []
    if "labels_" not in values:
        values["labels_"] = fitting.final_labels(fitted, batch, data.per_row.covariates)
    values["labels_"] = values["labels_"].to(data.reader.device)
    values["_gave_numpy"] = data.reader.gives_numpy
    install(estimator, state.to_buffers(fitted, axes), values | (early if count < room else {}))


def _is_empty(reader: Reader) -> bool:
    return not reader.dims or (isinstance(reader, ArrayReader) and not len(reader))


def _next_batch(estimator: Estimator, X: Any, mask: Any, covariates: Any) -> Data:
    """A batch with the columns, the mask and the coding of the first."""
    names, coding = estimator._names, estimator._covariate_coding or []
    dims, own = estimator._sample_shape, estimator.mask_
    reader = open_reader(X, arguments.batch_key(estimator.batch_key), names=names)
    check_dims(reader.dims or dims, dims, type(estimator).__name__)
    given = read_mask(arranged_sample(mask, names), dims)
    if given is not None and not (given.all() if own is None else torch.equal(given, own.cpu())):
        raise ValueError(
            "mask differs from that of the fit so far. Leave it out, or call fit anew."
        )
    z = encode(by_row_id(covariates, X, "covariates"), coding)
    return Data(reader, PerRow(covariates=z), own, coding, estimator.features_)


def _with_batch(estimator: Estimator, batch: Source, z: Tensor | None) -> dict[str, Any]:
    """Host copies of the stream's rows so far, and of their covariates."""
    none = torch.empty(0, math.prod(batch.reader.dims), dtype=batch.dtype, device="cpu")
    rows = torch.cat([none, *(x.cpu() for x in batch.reader.batches(batch.n or 1, batch.dtype))])
    new, old = {"_early_rows": rows, "_early_covariates": z}, vars(estimator)
    return {
        name: part if part is None or old.get(name) is None else torch.cat([old[name].cpu(), part])
        for name, part in new.items()
    }


def _refit(estimator: Estimator, rows: Source, settings: Settings) -> Update:
    """Fit all `rows` so far. Nothing warns: a stream's start may well miss some clusters."""
    fitted, outcome, values = fitting.run_fit(estimator, rows, settings)
    return fitted, outcome.axes, values


def _step(estimator: Estimator, last: Fitted, batch: Source, settings: Settings) -> Update:
    """Take one online step. The axes and the outlier scores follow when the covariance does."""
    so_far = stream.Stream(
        last.model,
        last.regression,
        estimator.n_samples_seen_,
        estimator.shrinkage_,
        None if estimator._fixed_rule else estimator.penalty_,
        estimator.method_,
        vars(estimator).get("_memory"),
    )
    axes, knots = estimator._buffers.get("_axes"), estimator._distance_quantiles
    with fitting.computing(batch.device):
        rows = online.about_centre(last.model, batch)
        now, renewal = stream.stepped(so_far, rows, settings)
        if renewal is not None:
            reporting.require_representable(now.model)
            axes = model_axes(now.model)
        if renewal is not None and knots is not None:
            knots = quantiles.mixed(knots, renewal.distances.cpu().double().numpy(), renewal.rate)
    values: dict[str, Any] = {
        "n_samples_seen_": now.seen,
        "n_iter_": estimator.n_iter_ + 1,
        "penalty_": estimator.penalty_ if now.penalty is None else now.penalty,
        "_fixed_rule": now.penalty is None,
        "_distance_quantiles": knots,
        "_memory": now.memory,
    }
    as_predicted = not batch.has_missing and batch.reader.dtype == batch.dtype
    if as_predicted and now.regression is None and now.model.rule and rows.held is not None:
        with fitting.computing(batch.device):  # The centred rows save a second pass over X.
            labels = outputs.labels(outputs.logits(now.model)[0](rows.held))
        values["labels_"] = state.ordinary(labels.to(batch.reader.device))
        check_order(batch.reader)
    if now.method != so_far.method:
        values |= {"method_": now.method, "_reason": "by the running statistics of a stream"}
    return Fitted(now.model, last.grid, now.regression), axes, values
