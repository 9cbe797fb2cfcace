"""`fit`: from the user's arguments to a source, through the search, and into the module."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._algebra.covariance import LowRank
from .._algebra.precision import full_precision
from .._algebra.records import map_tensors
from .._data.arrays import MAX_MODE_SIZE, check_limits
from .._data.coding import Coding, coded, coded_names, find_coding, read_table
from .._data.grid import read_mask
from .._data.inputs import Reader, open_reader
from .._data.names import Names, arranged_sample
from .._data.per_row import check_order, read_per_row, read_reference
from .._data.ranks import Ranks
from .._data.row_ids import by_row_id
from .._data.sampling import draw_sample
from .._data.source import PerRow, Source
from .._data.validation import open_source, with_covariates
from .._search import fit as search
from .._search.controls import fit_against_controls
from .._search.prepare.curves import find_curves
from .._search.settings import Settings
from . import arguments, calibration, outputs, reporting, state
from .estimator import Estimator
from .module import install
from .prediction import Input, run_model
from .state import Fitted


@dataclass(frozen=True, eq=False)
class Data:
    """What a fit is given, checked as far as can be without a pass over it."""

    reader: Reader
    per_row: PerRow  # on the host; its covariates are coded, but not centred
    mask: Tensor | None
    coding: Coding

    def description(self) -> dict[str, Any]:
        """What a new fit remembers of its input."""
        return {
            "_feature_names": self.reader.names.columns,
            "_axis_labels": self.reader.names.axes,
            "_covariate_coding": self.coding,
            "_input_format": {},
            "_gave_numpy": self.reader.gives_numpy,
        }


def fit(estimator: Estimator, X: Any, ranks: Ranks, **given: Any) -> None:
    settings = ranks.each(lambda: _settings(estimator))
    ranks.require_same(settings.terms() | {"dtype": str(estimator.dtype)})
    data = read_data(estimator, X, settings, ranks, **given)
    source = source_of(estimator, data, ranks)
    if settings.smooth and data.per_row.covariates is not None:
        source = _with_curves(source, data.per_row.covariates, coded_names(data.coding), settings)
    fitted, outcome, values = run_fit(estimator, source, settings)
    labels = ranks.each(lambda: final_labels(fitted, source, data.per_row.covariates))
    if (controls := data.per_row.reference) is not None:
        labels = state.ordinary(labels.masked_fill(controls.to(labels.device), -1))
    sizes = labels[labels >= 0].cpu().bincount(minlength=outcome.model.mixture.weights.shape[1])
    sizes = torch.tensor(ranks.gather(sizes.tolist()), device="cpu").sum(0)
    reporting.warn_about(outcome, sizes, settings)
    values["alternatives_"] = [_alternative(*each, data.reader) for each in outcome.alternatives]
    values |= {"labels_": labels} | data.description()
    install(estimator, state.to_buffers(fitted, outcome.axes, outcome.reference_mean), values)


def _alternative(labels: Tensor, method: str, reader: Reader) -> dict[str, Any]:
    labels = state.ordinary(labels.unique(return_inverse=True)[1])
    given = labels.cpu().numpy() if reader.gives_numpy else labels
    return {
        "labels": given,
        "reason": reporting.found_by(method),
        "n_clusters": int(labels.max()) + 1,
    }


def read_data(
    estimator: Estimator,
    X: Any,
    settings: Settings,
    ranks: Ranks,
    *,
    mask: Any,
    covariates: Any,
    sample_weight: Any = None,
    known_labels: Any = None,
    reference: Any = None,
) -> Data:
    warm = settings.previous is not None
    reader = _agreed_reader(estimator, X, ranks, estimator._names if warm else Names())
    table = ranks.each(lambda: read_table(by_row_id(covariates, X, "covariates")))
    coding = find_coding(table, ranks)

    def read() -> Data:
        if settings.automatic and known_labels is not None:
            raise ValueError(
                'known_labels cannot be used with n_clusters="auto". Pass a number, or a range '
                "that starts at the number of known classes."
            )
        if warm and reader.dims and reader.dims != (dims := tuple(estimator.center_.shape)):
            raise _not_warm(f"samples of shape {dims}, not {reader.dims}")
        start = None if warm or isinstance(estimator.init, str) else estimator.init
        per_row = read_per_row(
            by_row_id(sample_weight, X, "sample_weight"),
            by_row_id(known_labels, X, "known_labels"),
            by_row_id(start, X, "init"),
            max(settings.clusters),
        )
        _require_room_for_known(per_row.known, settings)
        per_row = replace(per_row, covariates=coded(table, coding) if coding else None)
        if reference is not None:
            _require_subtypes(estimator, settings, ranks, known_labels)
            per_row = replace(
                per_row, reference=read_reference(by_row_id(reference, X, "reference"))
            )
        entries = read_mask(arranged_sample(mask, reader.names), reader.dims)
        return Data(reader, per_row, entries, coding)

    data = ranks.each(read)
    ranks.require_same(
        {"mask": None if data.mask is None else zlib.crc32(data.mask.numpy().tobytes())}
    )
    return data


def _require_room_for_known(known: Tensor | None, settings: Settings) -> None:
    if (
        known is not None
        and len(known)
        and (classes := int(known.max()) + 1) > min(settings.clusters)
    ):
        raise ValueError(
            f"known_labels names {classes} clusters, but the range of n_clusters starts at "
            f"{min(settings.clusters)}. Start it at {classes}."
        )


def _require_subtypes(estimator: Estimator, settings: Settings, ranks: Ranks, known: Any) -> None:
    """The search against controls has its own starts and its own rule."""
    obstacles = {
        'TensorGMM or method="paper"': not settings.robust,
        "a penalty": settings.penalised,
        "min_cluster_size": settings.min_size is not None,
        f"init={settings.init!r}": settings.init != "auto",
        "warm_start=True after a fit": settings.previous is not None,
        "known_labels": known is not None,
        "a process group": not ranks.alone,
    }
    if found := [name for name, present in obstacles.items() if present]:
        raise ValueError(
            f"reference cannot be used with {found[0]}. Leave that out: DEEM(k).fit(X, "
            "reference=controls) takes a mask, covariates, weights and starting labels."
        )


def _agreed_reader(estimator: Estimator, X: Any, ranks: Ranks, earlier: Names) -> Reader:
    """Named entries in the order of the first rank, or of an `earlier` fit to the same ones."""

    def opened(names: Names) -> Reader:
        return open_reader(X, arguments.batch_key(estimator.batch_key), names=names)

    reader = ranks.each(lambda: opened(Names()))
    names = next(filter(None, ranks.gather(reader.names)), Names())
    names = earlier if earlier.same_but_for_order(names) else names
    return ranks.each(lambda: reader if names == reader.names else opened(names))


def source_of(estimator: Estimator, data: Data, ranks: Ranks, like: Fitted | None = None) -> Source:
    """The source of a fit; to go on `like` a fitted model, with its device, dtype and effects."""

    def options() -> dict[str, Any]:
        if data.reader.dims:
            check_limits(data.reader.dims)
        if like is None:
            device = arguments.compute_device(estimator.device) or data.reader.device
            dtype = arguments.compute_dtype(estimator.dtype)
        else:
            device, dtype = like.model.center.device, like.model.center.dtype
        rows = arguments.optional(arguments.whole, "batch_size", estimator.batch_size)
        impute = estimator.missing == "impute"
        return {"device": device, "dtype": dtype, "batch_size": rows, "allow_nan": impute}

    fold = like.grid.folded if like else not _takes_low_rank(estimator)
    chosen = ranks.each(options)
    source = open_source(data.reader, data.per_row, ranks, mask=data.mask, fold=fold, **chosen)
    if data.per_row.covariates is None:
        return source
    names, regression = coded_names(data.coding), like.regression if like else None
    return with_covariates(source, data.per_row.covariates, names, regression)


def _with_curves(source: Source, z: Tensor, names: list[str], settings: Settings) -> Source:
    """Add a spline for each of the coded covariates `z` whose effect is curved."""
    with computing(source.device):
        curves = find_curves(source, settings)
    if curves is None:
        return source
    curves = map_tensors(state.ordinary, curves)
    bent = [f"the curve of {names[column]}" for column in curves.loadings.argmax(1).tolist()]
    source = with_covariates(source, curves.appended(z), names + bent, None)
    assert source.regression is not None
    return source.regressed(replace(source.regression, curves=curves))


@contextmanager
def computing(device: torch.device) -> Iterator[None]:
    """No graph, full precision, and an error that a user can act on."""
    with torch.inference_mode(), full_precision(device):
        try:
            yield
        except torch.linalg.LinAlgError as error:
            raise ValueError(
                "The covariance of X is too close to singular to compute with. Pass "
                "dtype=torch.float64 or a shrinkage such as 0.1, or remove extreme values."
            ) from error


def run_fit(
    estimator: Estimator, source: Source, settings: Settings
) -> tuple[Fitted, search.Outcome, dict[str, Any]]:
    """The model, what the search says of it, and its Python values."""
    shown = estimator.verbose if source.ranks.rank == 0 else False
    with computing(source.device), reporting.progress(shown) as progress:
        settings = map_tensors(lambda t: t.to(source.device, source.dtype), settings)
        settings = replace(settings, progress=progress)
        if source.per_row.reference is None:
            outcome, sample = search.fit(source, settings)
        else:
            outcome, source = fit_against_controls(source, settings)
            sample = draw_sample(source, outcome.grouping.k, settings.generator).source
        progress.enter("calibrating")
        reporting.require_representable(outcome.model)
        assert source.grid is not None
        fitted = Fitted(outcome.model, source.grid, outcome.regression)
        values = details(outcome, source.total, settings)
        adjustable = settings.robust and settings.shrinkage is None
        set_aside = outcome.outliers / outcome.distinct
        how = calibration.Estimation(source.total, values["shrinkage_"], set_aside, adjustable)
        model, values["_distance_quantiles"] = source.ranks.lead(
            lambda: calibration.calibrated(fitted, sample, how), source.device
        )
    return replace(fitted, model=model), outcome, values


def final_labels(fitted: Fitted, source: Source, covariates: Tensor | None) -> Tensor:
    """By the code of `predict`, on the model as it is stored, so that the two always agree."""
    dtype = state.working_dtype(source.dtype, source.reader.dtype, source.device)
    with torch.inference_mode():
        if fitted.model.rule is None:  # Stored means are rounded after their centre is added.
            fitted = state.from_buffers(state.to_buffers(fitted, None), dtype)
        fitted = map_tensors(lambda t: t.to(dtype) if t.is_floating_point() else t, fitted)
        if fitted.regression is not None and covariates is not None:
            covariates = fitted.regression.centred(covariates)
        given = Input(source.reader, covariates, source.has_missing, source.batch_size)
        labels = run_model(fitted, given, outputs.logits, outputs.labels, check=False)
        if source.per_row.known is not None:
            known = source.per_row.known.to(labels.device)
            labels = torch.where(known < 0, labels, known)
    check_order(source.reader)
    return state.ordinary(labels)


def details(outcome: search.Outcome, seen: float, settings: Settings) -> dict[str, Any]:
    """The Python values among the fitted attributes."""
    found = outcome.grouping
    return {
        "n_clusters_": found.k,
        "method_": found.method,
        "penalty_": float(found.penalty),
        "shrinkage_": float(found.shrinkage),
        "n_iter_": found.n_iter,
        "converged_": found.converged,
        "candidates_": outcome.candidates,
        "n_samples_seen_": float(seen),
        "_reason": reporting.reason(outcome, settings),
        "_fixed_rule": found.fixed,
    }


def _settings(estimator: Estimator) -> Settings:
    """The checked arguments, with the last fit where that is the start."""
    settings = estimator._settings()
    if not (estimator.warm_start and estimator.__sklearn_is_fitted__()):
        return settings
    last, k = estimator._fitted().model, estimator.n_clusters_
    if k not in settings.clusters and not settings.automatic:
        raise _not_warm(f"{k} clusters, not n_clusters={estimator.n_clusters}")
    if last.mixture.shared != (getattr(estimator, "covariance", "shared") == "shared"):
        raise _not_warm("another kind of covariance")
    if len(estimator.center_.shape) == 1 and estimator.center_.numel() > MAX_MODE_SIZE:
        if isinstance(last.mixture.covariance, LowRank) != settings.searches:
            raise _not_warm("another kind of covariance")
    elif not settings.searches:
        last = state.with_square_factors(last)
    return replace(settings, clusters=(k,), automatic=False, previous=last, numbering=last)


def _takes_low_rank(estimator: Estimator) -> bool:
    """Tell whether long vectors get a covariance of low rank, so that they need not be folded."""
    penalty = getattr(estimator, "penalty", None)
    return estimator._algorithm() == "auto" and arguments.is_default(penalty)


def _not_warm(problem: str) -> ValueError:
    return ValueError(
        f"warm_start=True goes on from a fit with {problem}. Set warm_start=False to start afresh."
    )
