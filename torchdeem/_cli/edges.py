"""The edges at which connectomes differ. Parcels with adjacent numbers need not form a region."""

import numpy as np

from .._readers import Samples
from .regions import Regions
from .spreadsheets import Columns, UserText


def edge_columns(differences: Regions, samples: Samples) -> Columns:
    """Return the content of edges.csv: each edge of a symmetric matrix once, strongest first."""
    differs = differences.numbers > 0
    rows, columns = np.nonzero(differs & ~np.tril(differs.T, -1))
    order = np.argsort(-np.abs(differences.strongest[rows, columns]), kind="stable")
    rows, columns = rows[order], columns[order]
    table: Columns = {
        "row": rows,
        "column": columns,
        "cluster": differences.owners[rows, columns],
        "effect": [f"{effect:.3f}" for effect in differences.strongest[rows, columns]],
    }
    axes = samples.axes or ()
    if len(axes) == 2 and (names := axes[0].labels) is not None:
        table["row_name"] = [UserText(names[row]) for row in rows.tolist()]
        table["column_name"] = [UserText(names[column]) for column in columns.tolist()]
    return table
