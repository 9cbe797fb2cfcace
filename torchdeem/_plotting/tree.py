"""A dendrogram of the clusters."""

import numpy as np
from matplotlib.axes import Axes
from scipy.cluster.hierarchy import dendrogram

from .canvas import axes, plain_text

_MOST_LEAVES = 100


def draw_tree(ax: Axes | None, linkage: np.ndarray, names: list[str]) -> Axes:
    """One line of text for each cluster; of too many, the closest share a line."""

    def leaf(node: int) -> str:
        if node < len(names):
            return plain_text(names[node])
        return f"{linkage[node - len(names), 3]:.0f} clusters"

    ax = axes(ax, height=1.4 + 0.16 * min(len(names), _MOST_LEAVES))
    dendrogram(
        linkage,
        _MOST_LEAVES,
        "lastp",
        orientation="right",
        leaf_label_func=leaf,
        leaf_font_size=8,
        above_threshold_color="0.5",
        ax=ax,
    )
    ax.spines[["left", "right", "top"]].set_visible(False)
    ax.set(title="Clusters merged two by two", xlabel="Ward's distance (standard deviations)")
    return ax
