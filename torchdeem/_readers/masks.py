"""Settle which entries count, and check that those have values."""

import math
from dataclasses import replace

import numpy as np

from .agreement import conform
from .header import Header
from .lazy import chunks
from .records import ReadOptions, Samples
from .wording import counted, dimensions, some

_INFINITE_SHARE = 0.1  # Of a diagonal. Fewer infinities are faults in the data.


def fit_mask(mask: Samples, samples: Samples, name: str, folded: bool) -> Samples:
    """Return `samples` with the values of `mask`, which are inside where they are not 0 or NaN."""
    shape = samples.x.shape[1:]
    values, remarks = _lined_up(mask, samples)
    notes = [*mask.notes, *(f"In {name}: {remark}" for remark in remarks)]
    if mask.ids is not None and samples.affine is None and values.shape[1:3] == shape[:2]:
        values = _for_every_band(values[0], shape)
    sizes = [[size for size in each if size > 1] for each in (values.shape, shape)]
    if sizes[0] != sizes[1] and not (folded and values.size == math.prod(shape)):
        raise ValueError(
            f"the mask has shape {dimensions(values.shape) or 1}, but the samples have "
            f"{dimensions(shape)}. Resample it to their grid."
        )
    inside = (values != 0) & ~np.isnan(values)
    if not inside.any():
        raise ValueError("the mask is empty. Mark the entries to use with a value other than 0.")
    if np.ptp(values[inside].astype(float)) > 0:
        notes.append(f"The mask {name} holds several values; all but 0 count as inside.")
    return replace(samples, mask=inside.reshape(shape), notes=[*samples.notes, *notes])


def _lined_up(mask: Samples, samples: Samples) -> tuple[np.ndarray, list[str]]:
    """Return the mask's values laid out like the samples. Its units are of no account."""
    values, axes = mask.x[:], mask.axes or ()
    is_picture = mask.header.pixel_types is not None
    is_stack_of_one = (
        bool(axes) and len(values) == 1 and (is_picture or len(axes) > len(samples.axes or ()))
    )
    header = Header(axes[1:] if is_stack_of_one else axes, mask.affine)
    batch = values if is_stack_of_one else values[None]
    lined_up, _, notes = conform(batch, header, samples.header, "the samples")
    return lined_up[:] if is_stack_of_one else lined_up[:][0], notes


def _for_every_band(picture: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A picture marks pixels, whether it or the samples are grey or in colour."""
    if picture.shape == shape or len(shape) > 3:
        return picture
    grey = picture.reshape(*shape[:2], -1).max(2)
    return grey if len(shape) == 2 else np.broadcast_to(grey[..., None], shape)


def mask_infinite_diagonal(samples: Samples) -> Samples:
    """Mask the diagonal of matrices where it holds an infinity, as Fisher's z of 1 does.

    Rounding makes some of those entries merely large, so all of them go.
    """
    shape = samples.x.shape[1:]
    if samples.x.dtype.kind != "f" or len(shape) < 2 or not shape[-1] == shape[-2] > 1:
        return samples
    inside = np.ones(shape, bool) if samples.mask is None else samples.mask
    diagonal = np.eye(shape[-1], dtype=bool)
    infinite = np.isinf(next(chunks(samples.x))[1]).reshape(-1, *shape) & inside
    if infinite[..., diagonal].mean() < _INFINITE_SHARE:
        return samples
    note = "Masked the diagonal, which holds infinite values."
    return replace(samples, mask=inside & ~diagonal, notes=[*samples.notes, note])


def mask_empty_entries(samples: Samples) -> Samples:
    """Take the entries that are NaN or infinite in every sample out of the mask, with a note."""
    shape = samples.x.shape[1:]
    if samples.x.dtype.kind != "f":
        return samples
    inside = np.ones(math.prod(shape), bool) if samples.mask is None else samples.mask.ravel()
    empty, infinite = inside.copy(), np.zeros_like(inside)
    for _, x in chunks(samples.x):
        empty &= ~np.isfinite(x).any(0)
        infinite |= np.isinf(x).any(0)
        if not empty.any():
            return samples
    if empty.sum() == inside.sum():
        raise ValueError("every value is missing, so there is nothing to cluster.")
    state = "NaN or infinite" if infinite[empty].any() else "NaN"
    note = f"Masked {empty.sum():,} of {empty.size:,} entries, which are {state} in every sample"
    if len(samples.columns or ()) == empty.size:
        note += f": {some(np.array(samples.columns)[empty].tolist())}"
    mask = (inside & ~empty).reshape(shape)
    return replace(samples, mask=mask, notes=[*samples.notes, note + "."])


def check_values(samples: Samples, options: ReadOptions) -> None:
    """Name the line or the file of a bad value. For an array, the estimator names its index."""
    if (samples.place is None and samples.ids is None) or samples.x.dtype.kind != "f":
        return
    x, mask = samples.x, options.model_mask if samples.mask is None else samples.mask
    counts = np.zeros(len(x), int)

    def find_bad(values: np.ndarray) -> np.ndarray:
        bad = np.isinf(values) if options.allow_missing else ~np.isfinite(values)
        return bad if mask is None else bad & mask.ravel()

    for rows, values in chunks(x):
        counts[rows] = find_bad(values).sum(1)
    if not counts.any():
        return
    sample = int(counts.nonzero()[0][0])
    values = x[sample : sample + 1].ravel()
    entry = int(find_bad(values).argmax())
    if samples.place is not None:
        place, total, cure = samples.place(sample, entry), "cell", "Fill it in"
    else:
        index = " ".join(map(str, np.unravel_index(entry, x.shape[1:])))
        place, total, cure = f"{samples.id_of(sample)}, at {index}", "NaN", "Fit with a --mask"
    if np.isinf(values[entry]):
        raise ValueError(f"{place}: the value is infinite. Correct it, or mark it as missing.")
    raise ValueError(
        f"{place}: the value is missing ({counted(int(counts.sum()), total)} in all). "
        f"{cure}, or pass --missing impute."
    )
