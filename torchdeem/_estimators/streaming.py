"""`partial_fit`."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._algebra.records import Model
from .._data.coding import encode
from .._data.grid import read_mask
from .._data.inputs import ArrayReader, open_reader
from .._data.names import arranged_sample
from .._data.ranks import Ranks
from .._data.row_ids import by_row_id
from .._data.source import PerRow, Source
from .._search.em import online
from .._search.finish.axes import model_axes
from .._search.settings import Settings
from . import arguments, calibration, fitting, reporting, state
from .estimator import Estimator
from .fitting import Data
from .module import install
from .prediction import check_dims
from .state import Fitted

Update = tuple[Fitted, Tensor | None, dict[str, Any]]  # with its axes and its Python values


def partial_fit(estimator: Estimator, X: Any, mask: Any, covariates: Any) -> None:
    settings, first = estimator._settings(), not estimator.__sklearn_is_fitted__()
    if first and settings.min_size:
        raise ValueError(
            "min_cluster_size needs all samples, and a first partial_fit sees one batch. Call fit, "
            "which also takes a loader, or set min_cluster_size=None."
        )
    if first:
        data = fitting.read_data(estimator, X, settings, Ranks(), mask=mask, covariates=covariates)
    else:
        data = _next_batch(estimator, X, mask, covariates)
        if not data.reader.dims or (isinstance(data.reader, ArrayReader) and not len(data.reader)):
            return
    batch = fitting.source_of(estimator, data, Ranks(), None if first else estimator._fitted())
    room, early = online.warm_up_rows(batch.p, max(settings.clusters)), {}
    before: Tensor | None = vars(estimator).get("_early_rows")
    if before is not None or (first and batch.n < room):
        early = _with_batch(estimator, batch, data.per_row.covariates)
    count = len(early.get("_early_rows", ()))

    if first:
        fitted, axes, values = _refit(estimator, batch, settings)
        values |= data.description()
    elif before is not None and (count >= room or count.bit_length() > len(before).bit_length()):
        rows = ArrayReader(early["_early_rows"], data.reader.dims, batch.dtype)
        so_far = replace(data, reader=rows, per_row=PerRow(covariates=early["_early_covariates"]))
        last = estimator._fitted()
        source = fitting.source_of(estimator, so_far, Ranks(), replace(last, regression=None))
        fitted, axes, values = _refit(estimator, source, replace(settings, numbering=last.model))
    else:
        fitted, axes, values = _step(estimator, batch, settings)
    values["alternatives_"] = []
    values["labels_"] = fitting.final_labels(fitted, batch, data.per_row.covariates)
    values["_gave_numpy"] = data.reader.gives_numpy
    install(estimator, state.to_buffers(fitted, axes), values | (early if count < room else {}))


def _next_batch(estimator: Estimator, X: Any, mask: Any, covariates: Any) -> Data:
    """A batch with the columns, the mask and the coding of the first."""
    names, coding = estimator._names, estimator._covariate_coding or []
    dims, own = tuple(estimator.center_.shape), estimator.mask_
    reader = open_reader(X, arguments.batch_key(estimator.batch_key), names=names)
    check_dims(reader.dims or dims, dims, type(estimator).__name__)
    given = read_mask(arranged_sample(mask, names), dims)
    if given is not None and not (given.all() if own is None else torch.equal(given, own.cpu())):
        raise ValueError(
            "mask differs from that of the fit so far. Leave it out, or call fit anew."
        )
    z = encode(by_row_id(covariates, X, "covariates"), coding)
    return Data(reader, PerRow(covariates=z), own, coding)


def _with_batch(estimator: Estimator, batch: Source, z: Tensor | None) -> dict[str, Any]:
    """Host copies of the stream's rows so far, and of their covariates."""
    rows = torch.cat([x.cpu() for x in batch.reader.batches(batch.n, batch.dtype)])
    new, old = {"_early_rows": rows, "_early_covariates": z}, vars(estimator)
    return {
        name: part if part is None or old.get(name) is None else torch.cat([old[name].cpu(), part])
        for name, part in new.items()
    }


def _refit(estimator: Estimator, rows: Source, settings: Settings) -> Update:
    """Fit all `rows` so far. Nothing warns: a stream's start may well miss some clusters."""
    fitted, outcome, values = fitting.run_fit(estimator, rows, settings)
    return fitted, outcome.axes, values


def _step(estimator: Estimator, batch: Source, settings: Settings) -> Update:
    last, seen, shrinkage = estimator._fitted(), estimator.n_samples_seen_, estimator.shrinkage_
    model, fixed, penalty = last.model, estimator._fixed_rule, estimator.penalty_
    with fitting.computing(batch.device):
        rows, regression = online.about_centre(model, batch), None
        if settings.searches:
            model = online.with_late_clusters(model, rows, seen, shrinkage)
        if model is not last.model:  # The penalty was for other clusters, in other entries.
            fixed, penalty = False, 0.0
        rows = online.without_outliers(model, rows) if settings.robust else rows
        mixture = online.blended(model, rows, online.step_size(rows, seen), shrinkage)
        rule = online.next_rule(model, mixture, None if fixed else penalty, settings)
        model = Model(model.center, mixture, rule)
        if last.regression is not None:
            model, regression = online.next_regression(model, rows, seen)
        reporting.require_representable(model)
        axes, quantiles = model_axes(model), estimator._distance_quantiles
        if quantiles is not None:
            quantiles = calibration.updated(last, batch, quantiles, seen)
    counts = {"n_samples_seen_": seen + batch.total, "n_iter_": estimator.n_iter_ + 1}
    values = counts | {"_fixed_rule": fixed, "penalty_": penalty, "_distance_quantiles": quantiles}
    return Fitted(model, last.grid, regression), axes, values
