"""Everything that a fit finds, for the files and the report to show."""

import time
import warnings
from dataclasses import dataclass, replace

from .. import DEEM, FitWarning
from .._readers import Samples
from .._readers.wording import counted
from ..metrics import Stability, _stability
from .console import in_flags, progress
from .labels import Labels, assign
from .regions import Regions, find_regions
from .spreadsheets import Columns
from .study import Study


@dataclass(frozen=True, eq=False)
class Results:
    model: DEEM
    samples: Samples
    study: Study
    labels: Labels
    regions: Regions
    stability: Stability | None
    refits: int | None
    seconds: float  # Of the fit alone.
    notes: list[str]

    def region_columns(self) -> Columns:
        selected = None if self.stability is None else self.stability.per_entry
        return self.regions.columns(self.samples, selected)


def analyse(model: DEEM, samples: Samples, study: Study, refits: int | None) -> Results:
    """Fit the model, and with `refits` measure its stability."""
    arguments = study.adjusted | ({} if samples.mask is None else {"mask": samples.mask})
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        model.fit(samples.x, **arguments)
    seconds = time.perf_counter() - started
    notes = list(dict.fromkeys(in_flags(str(warning.message)) for warning in caught))
    labels, measured = assign(model, samples, study.adjusted), None
    regions = find_regions(model, labels, study)
    if refits is not None:
        print(
            f"Fitted in {seconds:.1f} s. Now {counted(refits, 'refit')} for stability.", flush=True
        )
        rounds = progress(refits, "Stability")
        measured = _stability(model, samples.x, rounds, model.random_state, **arguments)
        labels = replace(labels, stability=measured.per_sample)
    return Results(model, samples, study, labels, regions, measured, refits, seconds, notes)
