"""The first pass over an input: count its rows, check its values and open it as a source."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._algebra.linalg import widest_dtype
from .._algebra.modes import Dims
from .._algebra.records import map_tensors
from .covariates import Regression, covariate_moments
from .grid import Grid, inside
from .inputs import Reader, chunk_rows
from .per_row import check_lengths, lined_up
from .ranks import Ranks
from .source import PerRow, Source


@dataclass(frozen=True)
class Counts:
    n: int
    has_missing: bool


def validate(
    reader: Reader, dtype: torch.dtype, mask: Tensor | None, allow_nan: bool, rows: int | None
) -> Counts:
    """Count the rows. Raise for inf inside the `mask`, and for NaN unless it is allowed."""

    def batches() -> Iterator[Tensor]:
        for x in reader.batches(rows or chunk_rows(reader.dims, reader.device), dtype):
            yield inside(x, mask)

    n, probe = 0, None
    for x in batches():
        n, probe = n + len(x), x.sum() * 0 if probe is None else probe + x.sum() * 0
    if probe is None or math.isfinite(probe):
        return Counts(n, False)

    nans = infs = seen = 0
    place = None
    for x in batches():
        nans, infs = nans + int(x.isnan().sum()), infs + int(x.isinf().sum())
        bad = x.isinf() if allow_nan else ~x.isfinite()
        if place is None and bad.any():
            at = seen * x.shape[1] + int(bad.flatten().byte().argmax())
            place = ", ".join(str(int(i)) for i in np.unravel_index(at, (n, *reader.dims)))
        seen += len(x)
    if place is None:
        return Counts(n, nans > 0)
    found = [f"{nans} NaN"] * (nans > 0 and not allow_nan) + [f"{infs} inf"] * (infs > 0)
    cure = "" if allow_nan or not nans else ', mask them, or pass missing="impute" to fill in NaN'
    raise ValueError(
        f"X holds {' and '.join(found)} value(s) as {dtype}, the first at X[{place}]. Remove or "
        f"replace them{cure}."
    )


def open_source(
    reader: Reader,
    per_row: PerRow,
    ranks: Ranks,
    *,
    mask: Tensor | None,
    fold: bool,
    device: torch.device,
    dtype: torch.dtype | None,
    batch_size: int | None,
    allow_nan: bool,
) -> Source:
    """The uncentred source of this rank, as yet without its covariates."""

    def inspect() -> tuple[Reader, Counts]:
        watched = lined_up(reader, per_row)
        found = validate(watched, dtype or reader.dtype, mask, allow_nan, batch_size)
        check_lengths(per_row, found.n)
        return watched, found

    reader, found = ranks.each(inspect)
    weight = per_row.weight
    mass = (found.n, found.n) if weight is None else (float(weight.sum()), int((weight > 0).sum()))
    given = [column is not None for column in (weight, per_row.known, per_row.start)]
    every = ranks.gather((found, reader.dims, reader.dtype, mass, given))
    filled = [rank for rank in every if rank[0].n]
    if not filled:
        raise ValueError("X is empty: it holds 0 samples. Pass at least one for each cluster.")
    dims = _one_shape([rank[1] for rank in filled])
    wide = any(rank[2] == torch.float64 for rank in filled)
    dtype = dtype or (widest_dtype(device) if wide else torch.float32)
    total, count = (sum(rank[3][i] for rank in filled) for i in (0, 1))
    if not count:
        raise ValueError("sample_weight is zero for every sample. Give some a positive weight.")

    weighted, known, started = (any(rank[4][i] for rank in filled) for i in range(3))
    if started and not all(rank[4][2] for rank in filled):
        raise ValueError("Only some ranks gave starting labels as init. Give them on all or none.")
    # Weights count as repeats, unless they are so small that they can only be meant as shares.
    factor = max(1.0, count / total)

    def column(given: Tensor | None, default: int) -> Tensor:
        return torch.full((found.n,), default, device="cpu") if given is None else given

    per_row = PerRow(
        (column(weight, 1).double() * factor).to(dtype) if weighted else None,
        column(per_row.known, -1) if known else None,
        column(per_row.start, 0) if started else None,
        reference=per_row.reference,
    )
    per_row = map_tensors(lambda tensor: tensor.to(device), per_row)
    reader = reader if found.n else replace(reader, dims=dims)
    grid = Grid.of(dims, None if mask is None else mask.to(device), fold)
    source = Source(
        reader, found.n, grid.modes, dtype, device, per_row, total * factor, batch_size, ranks
    )
    return replace(source, has_missing=any(rank[0].has_missing for rank in every), grid=grid)


def with_covariates(
    source: Source, z: Tensor, names: list[str], regression: Regression | None
) -> Source:
    """`source` with the covariates `z` (n, q), and their `regression` or else no effects yet."""
    if regression is None:
        moments = covariate_moments(z, source.per_row.weight, names, source.ranks)
        center, covariance = (part.to(source.dtype).to(source.device) for part in moments)
        regression = Regression(center, covariance, center.new_zeros(len(center), source.p))
    per_row = replace(source.per_row, covariates=regression.centred(z))
    return replace(source, per_row=per_row, regression=regression)


def _one_shape(shapes: list[Dims]) -> Dims:
    if len(set(shapes)) > 1:
        raise ValueError(
            f"The ranks hold samples of different shapes: {sorted(set(shapes))}. Give every rank "
            "samples of one shape."
        )
    return shapes[0]
