"""Check the per-sample arguments of a fit."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .arrays import as_array, to_tensor
from .inputs import ArrayReader, Reader
from .order import OrderCheck, warn_of_shuffling
from .source import PerRow


def read_per_row(sample_weight: Any, known_labels: Any, init: Any, k: int) -> PerRow:
    """Host vectors, with valid values for `k` clusters. Their length is checked later."""
    weight = _vector(sample_weight, "sample_weight")
    if weight is not None:
        _require(weight, weight.isfinite() & (weight >= 0), "sample_weight", "finite and >= 0")
    known, start = _vector(known_labels, "known_labels"), _vector(init, "init")
    return PerRow(weight, _labels(known, "known_labels", -1, k), _labels(start, "init", 0, k))


def read_reference(reference: Any) -> Tensor | None:
    """(n,) bools on the host, of which some are controls and some are not."""
    if (given := _vector(reference, "reference")) is None:
        return None
    _require(given, (given == 0) | (given == 1), "reference", "True for controls, else False")
    if not given.any():
        raise ValueError("reference marks no controls. Set it True for them, or leave it out.")
    if given.all():
        raise ValueError("reference marks every sample as a control. Set it False for patients.")
    return given.bool()


def lined_up(reader: Reader, per_row: PerRow) -> Reader:
    """`reader`, which from now on raises if its rows cannot be matched with `per_row`."""
    name = next(iter(_given(per_row)), None)
    if isinstance(reader, ArrayReader):
        return reader
    if name is not None and not reader.ordered:
        raise ValueError(
            f"{name} cannot be matched with the samples of a loader whose sampler may change "
            "their order. Pass its Dataset, or a DataLoader with the default sampler."
        )
    return reader if reader.indexed else replace(reader, order_check=OrderCheck(name))


def check_order(reader: Reader) -> None:
    """Warn if results for each row of `reader` are in an order that the user cannot know."""
    if isinstance(reader, ArrayReader):
        return
    if reader.shuffled or (reader.order_check is not None and reader.order_check.changed):
        warn_of_shuffling()


def check_lengths(per_row: PerRow, n: int) -> None:
    for name, column in _given(per_row).items():
        if column.shape[0] != n:
            kind = "rows" if column.ndim > 1 else "values"
            raise ValueError(f"{name} has {len(column)} {kind} for {n} samples. Give one to each.")


def _given(per_row: PerRow) -> dict[str, Tensor]:
    named = {"sample_weight": per_row.weight, "known_labels": per_row.known, "init": per_row.start}
    named |= {"covariates": per_row.covariates, "reference": per_row.reference}
    return {name: column for name, column in named.items() if column is not None}


def _vector(values: Any, name: str) -> Tensor | None:
    if values is None:
        return None
    array = as_array(values, name)
    if array.ndim != 1:
        raise ValueError(f"{name} has shape {tuple(array.shape)}. Pass one value a sample: (n,).")
    return to_tensor(array.cpu() if isinstance(array, Tensor) else array, torch.float64)


def _labels(values: Tensor | None, name: str, lowest: int, k: int) -> Tensor | None:
    if values is None:
        return None
    valid = (values == values.round()) & (values >= lowest) & (values < k)
    unknown = " (-1 for unknown)" if lowest < 0 else ""
    _require(values, valid, name, f"whole numbers from {lowest} to {k - 1}{unknown}")
    return values.long()


def _require(values: Tensor, valid: Tensor, name: str, rule: str) -> None:
    if not valid.all():
        at = int(valid.logical_not().nonzero()[0])
        raise ValueError(f"{name}[{at}] is {float(values[at]):g}; its values must be {rule}.")
