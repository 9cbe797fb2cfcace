"""A fit's samples on their way through a feature map."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor, nn

from .._algebra.precision import full_precision
from .._data.inputs import Reader
from .._data.mapped import mapped
from .._data.per_row import check_order
from .._data.source import Source
from .._search import features as trial
from .._search.grouping import Grouping
from .._search.settings import Settings
from ..features._base import OrderedMap
from . import maps

T = TypeVar("T")

_PATIENCE = 1.5  # seconds before "auto" shows a bar


def refuse_gaps(mask: Tensor | None, has_missing: bool) -> None:
    """Raise if some entries of the samples cannot be read."""
    if mask is not None:
        raise ValueError(
            "mask cannot be used with features, since a feature map mixes the entries of a sample. "
            "Crop the samples or set the masked entries to a constant, or use features=None."
        )
    if has_missing:
        raise ValueError(
            "X holds NaN, but a feature map mixes the entries of a sample, and so needs them all. "
            "Fill them in first, for example by interpolation, or use features=None."
        )


def learned(module: nn.Module, samples: Source) -> nn.Module:
    """Return `module`, or on every rank the same copy that has learned from the `samples`."""
    if not maps.learns(module):
        return module
    with full_precision(samples.device):
        rows = trial.examples(samples)
        x = rows.x.unflatten(1, rows.dims)
        twin = samples.ranks.each(lambda: maps.taught(module, x))
    for part in twin.modules():
        if isinstance(part, OrderedMap):  # Ranks may round differently, so the first one's counts.
            own = {name: tensor.cpu() for name, tensor in part.state_dict().items()}
            part.load_state_dict(samples.ranks.gather(own)[0])
    return twin


class Trial:
    """What `"auto"` learns from a few rows. The first rank works it out, and all get its answer."""

    def __init__(self, samples: Source, settings: Settings) -> None:
        self._samples, self._rows = samples, trial.examples(samples)

        def propose() -> trial.Proposal | None:
            found = trial.propose(self._rows, settings)
            return found and replace(found, module=found.module.cpu())  # It may have to travel.

        self._proposal = self._led(propose)
        self.module = self._proposal.module.to(samples.device) if self._proposal else None

    def may_displace(self, plain: Grouping | None) -> bool:
        """Tell whether the proposed map is worth a fit, given the answer for the entries if any."""
        if (proposal := self._proposal) is None:
            return False
        if plain is not None and plain.significant and plain.k > 1:
            return proposal.may_displace(plain)
        return self._led(lambda: trial.beats_chance(proposal, self._rows))

    def _led(self, work: Callable[[], T]) -> T:
        with torch.no_grad(), full_precision(self._samples.device):
            return self._samples.ranks.lead(work, self._samples.device)


def features_of(samples: Source, module: nn.Module, verbose: bool | str) -> Reader:
    """Return a reader of the features of this rank's `samples`."""

    def watch(batches: Iterable[Tensor]) -> Iterator[Tensor]:
        from tqdm import tqdm

        hidden = None if verbose == "auto" else False  # None: unless on a terminal.
        options = {"disable": hidden, "delay": _PATIENCE if verbose == "auto" else 0}
        with tqdm(None, "Features", samples.n, leave=False, unit="sample", **options) as bar:
            for x in batches:
                yield x
                bar.update(len(x))

    shown = watch if verbose and samples.ranks.rank == 0 else iter
    where = samples.device, samples.dtype, samples.batch_size
    with full_precision(samples.device):
        reader = mapped(samples.reader, samples.n, module, *where, shown)
    check_order(samples.reader)
    return reader
