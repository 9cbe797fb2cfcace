"""`--participants`, and what `--covariates` and `--reference` take from it."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._data.coding import Coding
from .._readers import ReadOptions, Samples, read
from .._readers.levels import doubtful_levels, doubtful_numbers
from .._readers.participants import CATEGORY, NUMBER, Participants, read_participants
from .._readers.tables.numbers import is_number
from .._readers.wording import counted
from .reference import Reference, read_reference
from .subjects import read_subjects

_FEW_CODES = range(3, 7)  # So many whole numbers may be codes. Two give one fit either way.


@dataclass(frozen=True, eq=False)
class Study:
    """What is known of the samples besides their values."""

    participants: Participants | None = None
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    reference: Reference | None = None
    subjects: np.ndarray | None = None  # (n,) numbers, where some subject has several samples

    @property
    def controls(self) -> np.ndarray | None:
        return None if self.reference is None else self.reference.controls

    @property
    def adjusted(self) -> dict[str, Any]:
        """The argument for every method that takes the samples."""
        return {"covariates": self.covariates} if self.covariates else {}

    @property
    def people(self) -> list[str] | None:
        return None if self.participants is None else self.participants.people

    def once_each(self, groups: np.ndarray) -> np.ndarray:
        """Return `groups` (n,) with -1 for all but the first sample of each subject."""
        if self.subjects is None:
            return groups
        firsts = np.unique(self.subjects, return_index=True)[1]
        return np.where(np.isin(np.arange(len(groups)), firsts), groups, -1)


def fitted_covariates(coding: Coding, given: Mapping[str, str | None] | None) -> dict[str, str]:
    """Return the columns that a model needs. Only one that was fitted to an array has no names."""
    names = [str(term["name"]) for term in coding]
    if any(isinstance(term["name"], int) for term in coding):
        if len(given or ()) != len(coding):
            raise ValueError(
                f"The model has {counted(len(coding), 'covariate')} without names. Name their "
                "columns, in order, with --covariates."
            )
        names = [*(given or ())]
    if given and {*given} != {*names}:
        fitted = f"the covariates {', '.join(names)}" if names else "no covariates"
        raise ValueError(f"The model was fitted with {fitted}. Leave out --covariates.")
    kinds = (CATEGORY if term["levels"] else NUMBER for term in coding)
    return dict(zip(names, kinds, strict=True))


def check_flags(wanted: Mapping[str, str | None], options: ReadOptions) -> None:
    if wanted and options.participants is None:
        raise ValueError(
            f"The covariates {', '.join(wanted)} need a table of their values. Pass it as "
            "--participants, with a row for each sample."
        )


def read_features(data: Path, options: ReadOptions, design: Collection[str]) -> Samples:
    """Read the samples without the columns named in `design`, such as that of the diagnosis.

    One table often holds both, and the diagnosis would tell patients from controls by itself.
    """
    samples, names = read(data, options), {name.casefold() for name in design}
    if not (found := [name for name in samples.columns or () if name.casefold() in names]):
        return samples
    samples = read(data, replace(options, drop=(*(options.drop or ()), *found)))
    note = f"Left {' and '.join(found)} out of the features, as part of the study's design."
    return replace(samples, notes=[*samples.notes, note])


def read_study(
    wanted: Mapping[str, str | None],
    samples: Samples,
    options: ReadOptions,
    coding: Coding | None = None,
    reference: tuple[str, str] | None = None,
    subjects: str | None = None,
) -> Study:
    """`wanted` names the covariates, each with its kind or `None` to find that out.

    `coding` is that of a model which predicts, with its terms in the same order. `reference` is
    a column and its level for the controls. `subjects` is the column of their ids.
    """
    if options.participants is None:
        if subjects is not None:
            raise ValueError(
                f"--subjects needs a table with the column {subjects}. Pass it as --participants, "
                "with a row for each sample."
            )
        return Study()
    table = read_participants(options.participants, samples, options)
    kinds = {name: kind or table.kind(name) for name, kind in wanted.items()}
    fitted = {name: term["levels"] or [] for name, term in zip(wanted, coding or (), strict=False)}
    covariates, notes = table.covariates(kinds, fitted), [*table.notes]
    for name, values in covariates.items():
        levels = np.unique(values)
        if (heading := table.heading(name)) in (samples.columns or ()):
            notes.append(f"{heading} is both a covariate and a feature; pass --drop {heading}.")
        if kinds[name] == NUMBER:
            notes += doubtful_numbers(name, values, table.people)
        elif coding is None:
            notes += doubtful_levels(name, values.tolist(), table.people)
        if wanted[name] or len(levels) < _FEW_CODES.start:
            continue
        if kinds[name] == CATEGORY and all(map(is_number, levels)):
            notes.append(f"Took {name} as {len(levels)} categories; else write {name}:{NUMBER}.")
        elif kinds[name] == NUMBER and len(levels) in _FEW_CODES and not (levels % 1).any():
            notes.append(f"Took {name} as a quantity; if it holds codes, write {name}:{CATEGORY}.")
    if coding is None:
        notes += _doubts_on_the_rest(table, {table.heading(name) for name in wanted})
    controls = None if reference is None else read_reference(table, *reference)
    notes += [] if controls is None else controls.notes
    return Study(table, covariates, notes, controls, read_subjects(table, subjects))


def _doubts_on_the_rest(table: Participants, covariates: set[str]) -> list[str]:
    """The report averages the other columns of numbers, where a code misleads as well."""
    notes = []
    for name in table.cells:
        if name and name not in covariates and table.kind(name) == NUMBER:
            with suppress(ValueError):  # The report leaves such a column out.
                notes += doubtful_numbers(name, table.values(name, NUMBER), table.people)
    return notes
