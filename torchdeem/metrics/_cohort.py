"""The samples that are tested, and what is known about each of them.

This is the tests' only access to `X`. It reads in chunks, so `X` may be larger than memory.
"""

import hashlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._algebra.linalg import widest_dtype
from .._algebra.precision import full_precision
from .._data.arrays import to_numpy
from .._data.coding import encode
from .._data.inputs import Reader, StreamReader, chunk_rows, open_reader
from .._data.mapped import mapped
from .._data.names import arranged_batch, arranged_sample
from .._data.per_row import check_lengths, lined_up, read_per_row, read_reference
from .._data.row_ids import by_row_id
from .._data.sampling import sample_size
from .._estimators.base import MixtureEstimator
from ._design import with_curves
from ._subjects import joined, one_row_each, read_subjects

_MOST_IN_A_DESIGN = 2**24  # numbers


@dataclass(frozen=True, eq=False)
class Cohort:
    X: Any
    reader: Reader  # of what the model describes: the samples, or their features
    samples: Reader  # of `X` itself
    places: np.ndarray  # (n,) the number of each row in the caller's X
    labels: np.ndarray  # (n,) the model's clusters, and -1 for controls
    subjects: np.ndarray  # (n,) numbers, and -1 for a row of no weight
    weight: np.ndarray  # (n,)
    controls: np.ndarray | None  # (n,) bool
    covariates: np.ndarray  # (n, q) coded, with a spline for each quantity
    mask: np.ndarray | None  # (p1, ..., pM) bool
    symmetric: bool  # whether every sample is a symmetric matrix
    has_missing: bool

    def draw_leads(self, rng: np.random.Generator) -> np.ndarray:
        """Return a random row of each subject, in random order. They speak for their subjects.

        Of very many subjects, only as many are drawn as the regression of the maps can hold.
        """
        width = self.labels.max() + 2 + self.covariates.shape[1]
        return one_row_each(self.subjects, rng)[: _MOST_IN_A_DESIGN // width]

    def chunks(self) -> Iterator[tuple[slice, Tensor]]:
        """Yield consecutive rows of the `reader`, each chunk of shape (b, p1, ..., pM)."""
        return _chunks(self.reader)

    def evaluate(self, function: Callable[..., Any], wanted: np.ndarray, z: Any) -> np.ndarray:
        """Call a model's method on the rows `wanted` (n,), with their covariates among `z`."""
        parts = []
        for rows, x in _chunks(self.samples):
            if (inside := wanted[rows]).any():
                given = {"covariates": z[rows][inside]} if z.shape[1] else {}
                with torch.no_grad():
                    parts.append(to_numpy(function(x[np.flatnonzero(inside).tolist()], **given)))
        return np.concatenate(parts).astype(float)

    def like_input(self, values: np.ndarray) -> Any:
        """Return `values` as the kind of array that `predict` gives for `X`."""
        if self.samples.gives_numpy:
            return values
        tensor, device = torch.from_numpy(values), self.samples.device
        if tensor.dtype == torch.float64:
            tensor = tensor.to(widest_dtype(device))
        return tensor.to(device)


def open_cohort(
    model: MixtureEstimator,
    X: Any,
    rng: np.random.Generator,
    *,
    subjects: Any = None,
    covariates: Any = None,
    reference: Any = None,
    sample_weight: Any = None,
    mask: Any = None,
) -> Cohort:
    """Check the arguments against `X`, label its rows by the model, and find who is who."""
    covariates = by_row_id(covariates, X, "covariates")
    coded = encode(covariates, model._covariate_coding)
    per_row = replace(
        read_per_row(by_row_id(sample_weight, X, "sample_weight"), None, None, 0),
        covariates=coded,
        reference=read_reference(by_row_id(reference, X, "reference")),
    )
    subjects = by_row_id(subjects, X, "subjects")
    X = arranged_batch(X, model._names)
    reader = open_reader(X, model.batch_key, names=model._names)
    lined_up(reader, per_row)  # It refuses a loader whose rows cannot be matched with these.
    stream = reader if isinstance(reader, StreamReader) else None
    if subjects is not None and stream is not None and not stream.ordered:
        raise ValueError(
            "subjects cannot be matched with the samples of a loader whose sampler may change "
            "their order. Pass its Dataset, or a DataLoader with the default sampler."
        )
    places, per_sample = None, (subjects, coded, reference, sample_weight)
    unsteady = stream is not None and not (stream.ordered and stream.indexed)
    if unsteady and all(each is None for each in per_sample):
        X, places = _held_sample(reader, model.n_clusters_, rng)
        reader = open_reader(X)

    labels = to_numpy(model.predict(X, **({} if coded is None else {"covariates": covariates})))
    n = len(labels)
    if not n:
        raise ValueError("X is empty, so there is nothing to test. Pass the samples.")
    check_lengths(per_row, n)
    weight = np.ones(n) if per_row.weight is None else per_row.weight.numpy()
    if not weight.any():
        raise ValueError("sample_weight is 0 for every sample. Give some a positive weight.")
    controls = None if per_row.reference is None else per_row.reference.numpy()
    mask = model.mask_ if mask is None else arranged_sample(mask, reader.names)
    mask = None if mask is None else to_numpy(mask).astype(bool)
    z = np.empty((n, 0)) if coded is None else to_numpy(coded)
    copies, symmetric, has_missing = _survey(reader, z, mask)
    described = reader
    if (features := model.features_) is not None:
        device, dtype = model.center_.device, model.center_.dtype
        with full_precision(device):
            described, symmetric = mapped(reader, n, features, device, dtype), False
    numbers = np.where(weight > 0, joined(read_subjects(subjects, n), copies), -1)
    return Cohort(
        X=X,
        reader=described,
        samples=reader,
        places=np.arange(n) if places is None else places,
        labels=labels if controls is None else np.where(controls, -1, labels),
        subjects=numbers,
        weight=weight,
        controls=controls,
        covariates=with_curves(z, len(np.unique(numbers[numbers >= 0]))),
        mask=mask,
        symmetric=symmetric,
        has_missing=has_missing,
    )


def _chunks(reader: Reader) -> Iterator[tuple[slice, Tensor]]:
    first = 0
    for x in reader.batches(chunk_rows(reader.dims, torch.device("cpu")), reader.dtype):
        yield slice(first, first + len(x)), x.detach().unflatten(1, reader.dims)
        first += len(x)


def _held_sample(reader: Reader, k: int, rng: np.random.Generator) -> tuple[Tensor, np.ndarray]:
    """Return a random sample of a stream, whose order may change between passes, and its rows."""
    n = sum(len(x) for _, x in _chunks(reader))
    drawn = rng.permutation(n) < sample_size(math.prod(reader.dims), k)
    parts = [x[np.flatnonzero(drawn[rows]).tolist()] for rows, x in _chunks(reader)]
    return torch.cat(parts), np.flatnonzero(drawn)


def _survey(
    reader: Reader, z: np.ndarray, mask: np.ndarray | None
) -> tuple[np.ndarray, bool, bool]:
    """Return a number (n,) that copies of a row share, and the flags of a `Cohort`."""
    dims, numbers, copies, has_missing = reader.dims, dict[bytes, int](), [], False
    inside = np.ones(dims, bool) if mask is None else mask
    symmetric = len(dims) == 2 and dims[0] == dims[1] > 1
    for rows, chunk in _chunks(reader):
        x = to_numpy(chunk)
        values = x.reshape(len(x), -1) if mask is None else x[:, inside]
        for row, own in zip(values, z[rows], strict=True):
            key = hashlib.sha1(row.tobytes() + own.tobytes(), usedforsecurity=False).digest()
            copies.append(numbers.setdefault(key, len(numbers)))
        has_missing = has_missing or bool(np.isnan(values).any())
        symmetric = symmetric and _is_symmetric(x, inside & inside.T)
    return np.array(copies), symmetric, has_missing


def _is_symmetric(x: np.ndarray, paired: np.ndarray) -> bool:
    """Whether matrices (b, p, p) equal their transposes at the entries `paired`, up to rounding."""
    upper = np.triu(paired, 1)
    above, below = x[:, upper], x.swapaxes(1, 2)[:, upper]
    if not above.size:
        return False
    rounding = 1e-5 * np.nan_to_num(np.abs(above)).mean()
    return np.allclose(above, below, rtol=1e-4, atol=rounding, equal_nan=True)
