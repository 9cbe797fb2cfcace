"""The first pass over an input: count its rows, check its values and open it as a source."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._kronecker import Dims
from .._records import map_tensors
from .notes import check_lengths
from .readers import Reader, chunk_rows
from .source import Notes, Source
from .team import Team


@dataclass(frozen=True)
class Survey:
    n: int
    has_missing: bool


def survey(reader: Reader, dtype: torch.dtype, allow_nan: bool) -> Survey:
    """Count the rows. Raise for inf, and for NaN unless it is allowed."""
    rows, n, probe = chunk_rows(reader.dims, reader.device), 0, None
    for x in reader.batches(rows, dtype):
        n, probe = n + len(x), x.sum() * 0 if probe is None else probe + x.sum() * 0
    if probe is None or math.isfinite(probe):
        return Survey(n, False)

    nans = infs = seen = 0
    place = None
    for x in reader.batches(rows, dtype):
        nans, infs = nans + int(x.isnan().sum()), infs + int(x.isinf().sum())
        bad = x.isinf() if allow_nan else ~x.isfinite()
        if place is None and bad.any():
            at = seen * x.shape[1] + int(bad.flatten().byte().argmax())
            place = ", ".join(str(int(i)) for i in np.unravel_index(at, (n, *reader.dims)))
        seen += len(x)
    if place is None:
        return Survey(n, nans > 0)
    found = [f"{nans} NaN"] * (nans > 0 and not allow_nan) + [f"{infs} inf"] * (infs > 0)
    cure = "" if allow_nan or not nans else ', or pass missing="impute" to fill in NaN'
    raise ValueError(
        f"X holds {' and '.join(found)} value(s) as {dtype}, the first at X[{place}]. Remove or "
        f"replace them{cure}."
    )


def open_source(
    reader: Reader,
    notes: Notes,
    team: Team,
    *,
    device: torch.device,
    dtype: torch.dtype | None,
    batch_size: int | None,
    allow_nan: bool,
) -> Source:
    """The uncentred source of this rank."""

    def inspect() -> Survey:
        found = survey(reader, dtype or reader.dtype, allow_nan)
        check_lengths(notes, found.n, reader.ordered)
        return found

    found = team.each(inspect)
    weight = notes.weight
    mass = (found.n, found.n) if weight is None else (float(weight.sum()), int((weight > 0).sum()))
    given = [note is not None for note in (weight, notes.known, notes.start)]
    ranks = team.gather((found, reader.dims, reader.dtype, mass, given))
    filled = [rank for rank in ranks if rank[0].n]
    if not filled:
        raise ValueError("X is empty: it holds 0 samples. Pass at least one for each cluster.")
    dims = _one_shape([rank[1] for rank in filled])
    dtype = dtype or max((rank[2] for rank in filled), key=lambda kind: kind.itemsize)
    total, count = (sum(rank[3][i] for rank in filled) for i in (0, 1))
    if not count:
        raise ValueError("sample_weight is zero for every sample. Give some a positive weight.")

    weighted, known, started = (any(rank[4][i] for rank in filled) for i in range(3))
    if started and not all(rank[4][2] for rank in filled):
        raise ValueError("Only some ranks gave starting labels as init. Give them on all or none.")
    # Weights count as repeats, unless they are so small that they can only be meant as shares.
    factor = max(1.0, count / total)

    def note(given: Tensor | None, default: int) -> Tensor:
        return torch.full((found.n,), default, device="cpu") if given is None else given

    notes = Notes(
        (note(weight, 1).double() * factor).to(dtype) if weighted else None,
        note(notes.known, -1) if known else None,
        note(notes.start, 0) if started else None,
    )
    notes = map_tensors(lambda tensor: tensor.to(device), notes)
    reader = reader if found.n else replace(reader, dims=dims)
    source = Source(reader, found.n, dims, dtype, device, notes, total * factor, batch_size, team)
    return replace(source, has_missing=any(rank[0].has_missing for rank in ranks))


def _one_shape(shapes: list[Dims]) -> Dims:
    if len(set(shapes)) > 1:
        raise ValueError(
            f"The ranks hold samples of different shapes: {sorted(set(shapes))}. Give every rank "
            "samples of one shape."
        )
    return shapes[0]
