"""Measures of a clustering against known labels."""

import numpy as np
import torch
from numpy.typing import ArrayLike

__all__ = ["clustering_error"]


def clustering_error(y_true: torch.Tensor | ArrayLike, y_pred: torch.Tensor | ArrayLike) -> float:
    """The share of samples, 0 to 1, that are wrong under the best matching of clusters to classes.

    Labels may be any values. The two sides may have different numbers of groups: the samples of
    an unmatched group count as wrong.
    """
    from scipy.optimize import linear_sum_assignment

    true, found = (
        np.asarray(y.detach().cpu() if isinstance(y, torch.Tensor) else y) for y in (y_true, y_pred)
    )
    if true.ndim != 1 or true.shape != found.shape or not len(true):
        raise ValueError(
            f"The labels have shapes {true.shape} and {found.shape}. Pass two non-empty vectors "
            "with one label for each sample."
        )
    rows, columns = (np.unique(y, return_inverse=True)[1] for y in (true, found))
    table = np.zeros((rows.max() + 1, columns.max() + 1), dtype=np.int64)
    np.add.at(table, (rows, columns), 1)
    return float((len(true) - table[linear_sum_assignment(table, maximize=True)].sum()) / len(true))
