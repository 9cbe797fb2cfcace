"""What a fit tells its user: progress, warnings and the summary line."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .._errors import FitWarning
from .._low_rank import variances_of
from .._records import Model
from .._search.driver import Outcome

_PATIENCE = 1.5  # seconds before "auto" shows a bar


@contextmanager
def progress(verbose: bool | str) -> Iterator[Callable[[], object]]:
    """A function to call once an iteration."""
    automatic = verbose == "auto"
    if not verbose or (automatic and not (sys.stderr and sys.stderr.isatty())):
        yield lambda: None
        return
    from tqdm import tqdm

    delay = _PATIENCE if automatic else 0
    with tqdm(desc="Fitting", unit=" iterations", delay=delay, leave=not automatic) as bar:
        yield bar.update


def require_representable(model: Model) -> None:
    """Raise if the model over- or underflowed on its way back to the units of the data."""
    mixture, dtype = model.mixture, model.center.dtype
    tensors = [mixture.means, *mixture.factors, *(vars(model.rule).values() if model.rule else ())]
    variances = list(map(variances_of, mixture.factors))
    fine = [(tensor * 0).sum() == 0 for tensor in tensors + variances]
    fine += [(each > 0).all() for each in variances]
    if not torch.stack(fine).all():
        raise ValueError(
            f"The values of X are too large or too small for their covariance to fit in {dtype}. "
            "Rescale X" + ("." if dtype == torch.float64 else ", or pass dtype=torch.float64.")
        )


def warn_about(outcome: Outcome, sizes: Tensor, tol: float | None) -> None:
    """Say where the model is not the one asked for. `sizes` (K,) counts each cluster's samples."""
    fit, rule, k = outcome.fit, outcome.model.rule, len(sizes)
    messages = []
    empty = int((sizes == 0).sum())
    if outcome.distinct == 1 and (k > 1 or sizes.sum() > 1):
        messages.append("All samples are equal, so there is only one distinct cluster. Check X.")
    elif outcome.distinct < k:
        messages.append(
            f"X has only {outcome.distinct} distinct samples for n_clusters={k}, so some clusters "
            "are empty. Ask for fewer clusters."
        )
    elif k > 1 and rule is not None and fit.penalty and not rule.coef.any():
        messages.append(
            f"The penalty {fit.penalty:.3g} is so large that no entry is selected, so all clusters "
            "but one are empty. Lower the penalty, or ask for one cluster."
        )
    elif empty:
        messages.append(
            f"{empty} of the {k} clusters are empty: the data shows fewer. Ask for fewer clusters, "
            "or pass a range as n_clusters."
        )
    elif fit.evident and fit.forced:
        messages.append(
            f"The data shows fewer than {k} clusters, so {fit.forced} of them "
            f"{'is' if fit.forced == 1 else 'are'} cut from others at will. Ask for fewer "
            'clusters, or pass n_clusters="auto".'
        )
    elif not fit.evident:
        messages.append(
            f"The data looks like a single cluster, so these {k} are an arbitrary split, and some "
            "may be empty on new data. Pass a range from 1 as n_clusters to let the data choose."
        )
    if not fit.converged and tol != 0:
        messages.append(
            f"The fit did not converge in {fit.n_iter} iterations. Raise max_iter or tol."
        )
    if not fit.solved:
        messages.append(
            "The last E-step did not converge to its optimality conditions, because a mode's "
            "covariance is nearly singular. Raise the penalty or the shrinkage, or use float64."
        )
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=4)
