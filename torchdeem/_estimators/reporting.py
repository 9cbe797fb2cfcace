"""What a fit tells its user: progress, warnings and the summary line."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .._algebra.records import Model
from .._errors import FitWarning
from .._search.fit import Outcome
from .._search.settings import STAGES, Progress, Settings

_PATIENCE = 1.5  # seconds before "auto" shows a bar
_ROWS_A_CLUSTER = 4  # With fewer, only clusters that lie plainly apart can be counted.
_BY_METHOD = {
    "graph": "from neighbours",
    "gap": "at a gap",
    "pieces": "by splitting and merging",
    "subtypes": "against the controls",
}
_BY_START = {
    "kmeans": "from a k-means start",
    "given": "from the given labels",
    "known": "from the known labels",
    "previous": "from the previous fit",
    "scan": "at a gap",
    "pieces": "by splitting and merging",
    "diffusion": "from neighbours",
    "directions": "from neighbours",
    "smoothed": "from neighbours",
}


class _Bar(Progress):
    """A bar that moves from stage to stage, and counts the iterations within one."""

    def __init__(self, bar: Any) -> None:
        self._bar, self._stage, self._iterations = bar, STAGES[0], 0

    def enter(self, stage: str) -> None:
        self._stage, self._iterations = stage, 0
        self._bar.set_postfix_str(stage, refresh=False)
        self._bar.update(max(0, STAGES.index(stage) - self._bar.n))

    def tick(self) -> None:
        self._iterations += 1
        self._bar.set_postfix_str(f"{self._stage}, step {self._iterations}", refresh=False)
        self._bar.update(0)


@contextmanager
def progress(verbose: bool | str) -> Iterator[Progress]:
    """Show a bar if `verbose` asks for one."""
    automatic = verbose == "auto"
    if not verbose or (automatic and not (sys.stderr and sys.stderr.isatty())):
        yield Progress()
        return
    from tqdm import tqdm

    options = {"delay": _PATIENCE if automatic else 0, "leave": not automatic, "miniters": 0}
    layout = "{l_bar}{bar}| [{elapsed}{postfix}]"
    with tqdm(desc="Fitting", total=len(STAGES), bar_format=layout, **options) as bar:
        yield _Bar(bar)
        bar.set_postfix_str("done", refresh=False)
        bar.update(len(STAGES) - bar.n)


def found_by(method: str, start: str = "kmeans") -> str:
    """Say how clusters were found. The kinds of EM are told by their start."""
    how = _BY_METHOD.get(method) or _BY_START.get(start.split()[0], "from a few entries")
    return f"found {how}"


def reason(outcome: Outcome, settings: Settings) -> str:
    """Say how the clusters were found, then make any remarks, each after a semicolon."""
    found, outliers = outcome.grouping, outcome.outliers
    if found.k > 1 or found.method == "subtypes" or found.dissolved or not settings.robust:
        parts = [found_by(found.method, found.start)]
    else:
        parts = [
            "as asked"
            if settings.clusters == (1,) and not settings.automatic
            else "as the data shows no more"
        ]
    if found.dissolved:
        parts.append(f"{found.dissolved} under min_cluster_size joined the others")
    if outliers:
        parts.append(f"{outliers} far outlier{'s' * (outliers > 1)} had no say")
    return "; ".join(parts)


def require_representable(model: Model) -> None:
    """Raise if the model over- or underflowed on its way back to the units of the data."""
    mixture, dtype = model.mixture, model.center.dtype
    variances = mixture.covariance.variances()
    tensors = [mixture.means, *mixture.factors, *(vars(model.rule).values() if model.rule else ())]
    fine = [(tensor * 0).sum() == 0 for tensor in (*tensors, variances)]
    if not torch.stack([*fine, variances.amax() > 0]).all():
        raise ValueError(
            f"The values of X are too large or too small for their covariance to fit in {dtype}. "
            "Rescale X" + ("." if dtype == torch.float64 else ", or pass dtype=torch.float64.")
        )


def warn_about(outcome: Outcome, sizes: Tensor, settings: Settings) -> None:
    """Say where the model is not the one asked for. `sizes` (K,) counts each cluster's samples."""
    found = outcome.grouping
    messages = [_about_the_count(outcome, sizes, settings)]
    if not found.converged and settings.tol != 0:
        messages.append(
            f"The fit did not converge in {found.n_iter} iterations. Raise max_iter or tol."
        )
    if not found.solved:
        messages.append(
            "The last E-step did not converge to its optimality conditions, because a mode's "
            "covariance is nearly singular. Raise the penalty or the shrinkage, or use float64."
        )
    for message in filter(None, messages):
        warnings.warn(message, FitWarning, stacklevel=4)


def _about_the_count(outcome: Outcome, sizes: Tensor, settings: Settings) -> str | None:
    found, rule, k = outcome.grouping, outcome.model.rule, len(sizes)
    n, empty = outcome.distinct, int((sizes == 0).sum())
    if n == 1 and (k > 1 or sizes.sum() > 1):
        return "All samples are equal, so there is only one distinct cluster. Check X."
    if n < k and outcome.exhaustive:
        return (
            f"X has only {n} distinct samples for n_clusters={k}, so some clusters are empty. Ask "
            "for fewer clusters."
        )
    if k > 1 and rule is not None and found.penalty and not rule.coef.any():
        return (
            f"The penalty {found.penalty:.3g} is so large that no entry is selected, so all "
            "clusters but one are empty. Lower the penalty, or ask for one cluster."
        )
    doubtful = empty or found.forced or found.unresolved
    if doubtful and not outcome.exhaustive:
        return (
            f"The fit could not resolve {k} clusters in its sample of {n:,} rows: {doubtful} of "
            "them are empty or not distinct from a neighbour. X may hold fewer, or some that are "
            "too rare or too close for that sample. Starting labels as init can help."
        )
    if empty:
        return (
            f"{empty} of the {k} clusters are empty: the data shows fewer. Ask for fewer clusters, "
            "or pass a range as n_clusters."
        )
    if doubtful and k < n and (found.significant or found.unresolved):
        return (
            f"The fit could not resolve {k} clusters: {doubtful} of them cannot be told from a "
            'neighbour. Ask for fewer clusters, or pass n_clusters="auto".'
        )
    if 1 < k < n and not found.significant:
        return (
            f"The data looks like a single cluster, so these {k} are an arbitrary split, and some "
            "may be empty on new data. Pass a range from 1 as n_clusters to let the data choose."
        )
    too_many = max(settings.clusters) > max(k, n // _ROWS_A_CLUSTER)
    if too_many and settings.searches and found.method != "subtypes":
        return (
            f"{n} distinct samples are too few to compare more than {max(k, n // _ROWS_A_CLUSTER)} "
            f"clusters, so the choice of {k} may be too low. If you know their number, pass it."
        )
    return None
