"""A map of many clusters, which no plane through the data could show apart.

Each cluster gets a cell of a hexagonal grid, near the cells of the clusters that are most like it.
"""

import math

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path
from scipy.spatial.distance import cdist

_NEIGHBOURS = 3  # of each cluster in the graph
_CELLS_A_CLUSTER = 1.5  # The spare cells show as gaps between families of clusters.
_SPREAD = 0.17  # of a cluster's samples, in cells: three deviations reach the next cell


def map_samples(
    scores: np.ndarray, labels: np.ndarray, means: np.ndarray, centres: np.ndarray
) -> np.ndarray:
    """(n, 2) places for `scores` (n, d), which lean toward the nearby clusters they resemble."""
    places = np.zeros((len(scores), 2))
    nearby = cdist(centres, centres).argsort(1)[:, 1:7]
    for k in np.unique(labels):
        members = labels == k
        toward = _unit(means[nearby[k]] - means[k]), _unit(centres[nearby[k]] - centres[k])
        offsets = (scores[members] - means[k]) @ toward[0].T @ toward[1]
        values, axes = np.linalg.eigh(offsets.T @ offsets / len(offsets))
        round_ = offsets @ axes / np.sqrt(values.clip(1e-12)) @ axes.T
        places[members] = centres[k] + _SPREAD * round_
    return places


def map_centres(means: np.ndarray) -> np.ndarray:
    """(K, 2) cells, one apart: Isomap's distances, laid out by stress and snapped to the grid."""
    points = _stress_layout(_geodesics(means))
    cells = _hexagons(math.ceil(_CELLS_A_CLUSTER * len(means)))
    points = (points - points.mean(0)) / points.std(0).clip(1e-12) * cells.std(0)
    return cells[linear_sum_assignment(cdist(points, cells, "sqeuclidean"))[1]]


def unlike_neighbours(centres: np.ndarray, count: int) -> np.ndarray:
    """One of `count` colours for each cell, greedily the one whose last use is furthest away."""
    distances, colours = cdist(centres, centres), np.full(len(centres), -1)
    for k, row in enumerate(distances):
        colours[k] = np.argmax([row[colours == c].min(initial=np.inf) for c in range(count)])
    return colours


def _geodesics(means: np.ndarray) -> np.ndarray:
    """Distances along a graph of nearest neighbours, which a spanning tree keeps connected."""
    distances = cdist(means, means)
    distances += 1e-3 * (distances.mean() or 1)  # SciPy takes a zero for no edge.
    edges = minimum_spanning_tree(distances).toarray() > 0
    np.put_along_axis(edges, distances.argsort(1)[:, : _NEIGHBOURS + 1], True, 1)
    return shortest_path(distances * edges, directed=False)


def _stress_layout(distances: np.ndarray) -> np.ndarray:
    """Kamada and Kawai's stress, majorised from classical scaling."""
    squares = distances**2
    centred = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    values, vectors = np.linalg.eigh(-centred / 2)
    points = vectors[:, :-3:-1] * np.sqrt(values[:-3:-1].clip(0))
    weights = np.divide(1, squares, out=np.zeros_like(squares), where=squares > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(1)) - weights, hermitian=True)
    for _ in range(100):
        pulls = weights * distances / cdist(points, points).clip(1e-9)
        points = inverse @ (pulls.sum(1, keepdims=True) * points - pulls @ points)
    return points


def _hexagons(count: int) -> np.ndarray:
    """At least `count` cells, in a box half as wide again as it is high."""
    rows = math.ceil(math.sqrt(count / 1.3))
    row, column = np.indices((rows, math.ceil(count / rows))).reshape(2, -1)
    cells = np.c_[column + row % 2 / 2, row * math.sqrt(3) / 2]
    return cells - cells.mean(0)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-12)
