"""Everything that a fit finds, for the files and the report to show."""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from .. import DEEM, FitWarning
from .._algebra.held_out import FOLDS
from .._readers import Samples
from .._readers.wording import counted
from ..metrics import Significance, Stability, _stability
from ..metrics._significance import _significance
from . import verdict
from .alternatives import Alternative, find_alternatives
from .associations import LEVEL, Association, associate
from .confounders import cautions
from .console import in_flags, progress
from .demographics import study_columns
from .features import Exemplars
from .labels import Labels, assign
from .regions import NO_REGIONS, Regions, find_differences, find_regions
from .spreadsheets import Columns
from .study import Study

# The words of the fit's warnings that each kind of verdict overrules. Those are only its guesses.
_OVERRULED = {
    "positive": ("arbitrary split", "could not resolve"),
    "partial": ("arbitrary split",),
    "overlapping": ("arbitrary split",),
}


@dataclass(frozen=True, eq=False)
class Results:
    model: DEEM
    samples: Samples
    study: Study
    labels: Labels
    regions: Regions  # Of the rule.
    test: Significance | None
    differences: Regions | None  # Of `test.differs`.
    verdict: verdict.Verdict
    cautions: list[str]  # Which qualify the verdict.
    associations: list[Association]
    alternatives: list[Alternative]
    stability: Stability | None
    refits: int | None
    seconds: float  # Of the fit alone.
    notes: list[str]
    exemplars: Exemplars | None = None  # Where the samples went through a feature map.

    @property
    def noun(self) -> str:
        return "cluster" if self.study.controls is None else "subtype"

    @property
    def pooled(self) -> bool:
        """Whether the patients differ from the controls, and are mapped as one group."""
        if self.test is None or self.test.p_reference is None:
            return False
        return self.test.p_reference < LEVEL <= float(self.test.per_pair.min())

    @property
    def has_findings(self) -> bool:
        """Whether the test tells some groups apart, or was not run."""
        return self.pooled or self.verdict.kind in ("positive", "untested")

    @property
    def shown(self) -> Regions | None:
        """The report's regions: those of groups that the test tells apart, or else the rule's."""
        if self.has_findings and self.exemplars is None:
            return self.differences or self.regions
        return None

    def with_exemplars(self, exemplars: Exemplars) -> "Results":
        """Put exemplars in the place of all regions, which features do not have."""
        return replace(self, exemplars=exemplars, regions=NO_REGIONS, differences=None)

    def region_columns(self, regions: Regions) -> Columns:
        selected = None if self.stability is None else self.stability.per_entry
        return regions.columns(self.samples, selected)


def analyse(
    model: DEEM, samples: Samples, study: Study, refits: int | None, tested: bool
) -> Results:
    """Fit the model, test it if it is to be `tested`, and with `refits` measure its stability."""
    given = {"mask": samples.mask, "reference": study.controls}
    arguments = study.adjusted | {name: value for name, value in given.items() if value is not None}
    started = time.perf_counter()
    with collected_warnings() as notes:
        model.fit(samples.x, **arguments)
    seconds = time.perf_counter() - started
    print(f"Fitted in {seconds:.1f} s.", flush=True)
    labels, measured = assign(model, samples, study), None
    mapped = model.features_ is not None
    regions = NO_REGIONS if mapped else find_regions(model, labels, study)
    arguments["subjects"] = study.subjects
    test, judged = _test(model, samples, arguments, tested, notes)
    if test is not None and test.p_reference is not None:
        labels = labels.with_held_out(test.held_out_rows, test.held_out_scores)
    overruled = _OVERRULED.get(judged.kind, ())
    notes = [note for note in notes if not any(words in note for words in overruled)]
    if refits is not None and (measured := _refit(model, samples, arguments, refits, notes)):
        labels = replace(labels, stability=measured.per_sample)
    associations = associate(study_columns(study), study.once_each(labels.clusters))
    return Results(
        model,
        samples,
        study,
        labels,
        regions,
        test,
        None if test is None or mapped else find_differences(test, labels, regions.mean),
        judged,
        cautions(labels, regions.mean, study, associations),
        associations,
        find_alternatives(model, study),
        measured,
        refits,
        seconds,
        notes,
    )


def _test(
    model: DEEM, samples: Samples, arguments: dict[str, Any], wanted: bool, notes: list[str]
) -> tuple[Significance | None, verdict.Verdict]:
    """Return the test, if there is one, and the verdict. A failure is added to the `notes`."""
    lone = model.n_clusters_ == 1 and "reference" not in arguments
    if not wanted:
        why = "Nothing was tested, because of --no-test."
        return None, verdict.one_cluster(model) if lone else verdict.untested(why)
    try:
        with collected_warnings() as remarks:
            rounds = progress(FOLDS, "Testing")
            test = _significance(model, samples.x, rounds, model.random_state, **arguments)
    except Exception as error:  # The test is not worth the fit that it judges.
        notes.append(f"The test failed, and --no-test skips it: {in_flags(str(error))}")
        return None, verdict.untested("Nothing was tested, because the test failed.")
    if lone:
        return test, verdict.one_cluster(model)
    return test, verdict.too_few(remarks) or verdict.judge(model, test)


def _refit(
    model: DEEM, samples: Samples, arguments: dict[str, Any], refits: int, notes: list[str]
) -> Stability | None:
    """Return the stability. A failure is added to the `notes`, so that the fit is not lost."""
    print(f"Now {counted(refits, 'refit')} for stability.", flush=True)
    rounds = progress(refits, "Stability")
    try:
        return _stability(model, samples.x, rounds, model.random_state, **arguments)
    except ValueError as error:
        notes.append(f"The stability could not be measured. {in_flags(str(error))}")
        return None


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Yield a list that holds the block's distinct warnings once it has ended."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        yield texts
    texts.extend(dict.fromkeys(in_flags(str(warning.message)) for warning in caught))
