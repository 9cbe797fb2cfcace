"""The clustering error against known labels."""

import numpy as np
import torch
from numpy.typing import ArrayLike

from .._data.arrays import to_numpy
from ._matching import best_matching, contingency


def clustering_error(y_true: torch.Tensor | ArrayLike, y_pred: torch.Tensor | ArrayLike) -> float:
    """Measure how many samples are wrong under the best matching of clusters to classes.

    The two sides may have different numbers of groups. The samples of an unmatched one are wrong.

    Args:
        y_true: (n,) the classes, as any values.
        y_pred: (n,) the clusters, likewise.

    Returns:
        The share of the samples that are wrong, from 0 to 1.

    Examples:
        >>> clustering_error(["a", "a", "b", "b"], [1, 1, 0, 1])
        0.25
    """
    true, found = to_numpy(y_true), to_numpy(y_pred)
    if true.ndim != 1 or true.shape != found.shape or not len(true):
        raise ValueError(
            f"The labels have shapes {true.shape} and {found.shape}. Pass two non-empty vectors "
            "with one label for each sample."
        )
    rows, columns = (np.unique(y, return_inverse=True)[1] for y in (true, found))
    table = contingency(rows, columns, (rows.max() + 1, columns.max() + 1))
    return float((len(true) - table[best_matching(table)].sum()) / len(true))
