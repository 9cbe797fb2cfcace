"""Which rows belong to one subject. Subjects are independent, and their rows are not."""

from typing import Any

import numpy as np

from .._data.arrays import to_numpy


def read_subjects(subjects: Any, n: int) -> np.ndarray:
    """Number the ids (n,) from 0. Without ids, each row is a subject of its own."""
    if subjects is None:
        return np.arange(n)
    ids = np.asarray(to_numpy(subjects) if hasattr(subjects, "detach") else subjects, object)
    if ids.shape != (n,):
        raise ValueError(f"subjects has shape {ids.shape} for {n} samples. Give one id to each.")
    if blank := [row for row, id_ in enumerate(ids) if _is_blank(id_)]:
        raise ValueError(
            f"subjects has no id for {len(blank)} sample(s), in the rows {blank[:10]}. Give each "
            "its subject's id, or a new one if it is that subject's only sample."
        )
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(id_, len(numbers)) for id_ in ids], int)


def joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the sets of rows that are linked by a shared number in `first` or in `second`."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    offset = first.max() + 1
    size = offset + second.max() + 1
    links = coo_matrix((np.ones(len(first)), (first, second + offset)), (size, size))
    return connected_components(links, directed=False)[1][first].astype(int)


def one_row_each(subjects: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a random row of each subject but -1, in random order."""
    order = rng.permutation(np.flatnonzero(subjects >= 0))
    return rng.permutation(order[np.unique(subjects[order], return_index=True)[1]])


def _is_blank(id_: Any) -> bool:
    """None, an empty text, NaN and pandas' NA, which does not even equal itself."""
    return id_ is None or str(id_).strip() in ("", "<NA>") or id_ != id_
