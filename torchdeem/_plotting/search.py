"""The criterion of every fit that a search tried."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from .canvas import axes, cluster_colours, legend, message

Candidate = Mapping[str, Any]

_AXES = {
    "penalty": "penalty λ",
    "n_clusters": "number of clusters K",
    "shrinkage": "shrinkage",
    "start": "start",
}
_CRITERIA = {  # Older models record others, which are shown by their own names.
    "bic": "BIC",
    "gap": "narrowest gap (standard errors)",
    "modularity": "log modularity of the cut",
    "surprise": "edges within clusters, weighted by surprise",
    "share apart": "share of clusters that lie apart",
}


def draw_search(ax: Axes | None, candidates: Sequence[Candidate]) -> Axes:
    """Draw candidates that share a criterion: a dot for each, and a line through the best."""
    name: str = candidates[0]["criterion"]
    candidates = [c for c in candidates if c["value"] is not None and math.isfinite(c["value"])]
    if not candidates:
        return message(ax, f"No fit has a finite {name}.")
    ax = axes(ax)
    along = _varying(candidates)
    counts = sorted({c["n_clusters"] for c in candidates})
    series = {f"K = {k}": [c for c in candidates if c["n_clusters"] == k] for k in counts}
    if along == "n_clusters":
        series = {"best fit": list(candidates)}
    place = {c["start"]: str(c["start"]) for c in candidates} if along == "start" else None

    def x(candidate: Candidate) -> Any:
        return candidate[along] if place is None else place[candidate[along]]

    pick = min if name == "bic" else max
    for (label, members), colour in zip(series.items(), cluster_colours(len(series)), strict=True):
        values = [c["value"] for c in members]
        ax.scatter([x(c) for c in members], values, s=14, color=colour, alpha=0.35, lw=0)
        steps = sorted({x(c) for c in members})
        best = [pick(c["value"] for c in members if x(c) == step) for step in steps]
        ax.plot(steps, best, "o" if place else "o-", ms=4, color=colour, label=label)
    for winner in [c for c in candidates if c["chosen"]][:1]:
        ax.plot([x(winner)], [winner["value"]], "o", ms=13, mfc="none", mec="k", label="chosen")

    if along == "n_clusters":
        ax.set_xticks(counts[:: math.ceil(len(counts) / 20)])
    elif along == "penalty" and 0 < 10 * min(map(x, candidates)) < max(map(x, candidates)):
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.minorticks_off()
    label = _CRITERIA.get(name, name)
    direction = "lower" if name == "bic" else "higher"
    ax.set(title=f"Fits tried ({direction} is better)", xlabel=_AXES[along], ylabel=label)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.margins(0.07)
    legend(ax, None)
    return ax


def _varying(candidates: Sequence[Candidate]) -> str:
    """Return the first setting that the search varied. λ counts only if it varies at one K."""
    counts = {c["n_clusters"] for c in candidates}
    if len({(c["n_clusters"], c["penalty"]) for c in candidates}) > len(counts):
        return "penalty"
    return next((key for key in _AXES if key != "penalty" and _varies(candidates, key)), "start")


def _varies(candidates: Sequence[Candidate], key: str) -> bool:
    return len({candidate[key] for candidate in candidates}) > 1
