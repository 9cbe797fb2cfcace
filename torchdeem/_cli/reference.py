"""`--reference`: which samples are the controls."""

import argparse
from dataclasses import dataclass

import numpy as np

from .._readers.participants import CATEGORY, Participants
from .._readers.wording import quoted, some


@dataclass(frozen=True, eq=False)
class Reference:
    column: str  # As the table spells it.
    level: str
    controls: np.ndarray  # (n,) bool
    notes: list[str]


def require_table(args: argparse.Namespace) -> None:
    """Refuse a `--reference` that has no table to look in."""
    if args.reference is not None and args.participants is None:
        raise ValueError(
            f"--reference needs a table with the column {args.reference[0]}. Pass it as "
            "--participants, with a row for each sample."
        )


def check_reference_flags(args: argparse.Namespace) -> None:
    """Refuse, before the data is read, what the search against controls cannot take."""
    if args.reference is None:
        return
    column = args.reference[0]
    require_table(args)
    if column.casefold() in map(str.casefold, args.covariates or ()):
        raise ValueError(
            f"Adjusting for {column} would remove the difference from the controls. Leave it out "
            "of --covariates."
        )
    obstacles = {
        "--method paper": args.method == "paper",
        "--penalty": args.penalty != "auto",
        f"--init {args.init}": args.init in ("kmeans", "graph", "scan"),
    }
    if flags := [flag for flag, given in obstacles.items() if given]:
        raise ValueError(
            f"--reference has a search of its own, which cannot take {flags[0]}. Leave one out."
        )


def read_reference(table: Participants, column: str, level: str) -> Reference:
    """The controls are the rows with that `level`, and all others are patients."""
    if column.casefold() not in map(str.casefold, table.cells):
        known = some([quoted(name) for name in table.cells], 20) or "none"
        raise ValueError(f"{table.path} has no column {column!r} for --reference. It has: {known}.")
    column = table.heading(column)
    values = table.values(column, CATEGORY, [level])
    if (values == "").any():
        ids = [*dict.fromkeys(np.array(table.ids)[values == ""].tolist())]
        raise ValueError(
            f"{table.path} gives no {column} for {some(ids, 20)}. Each sample must be a control or "
            "a patient: complete the table, or take those samples out."
        )
    controls, levels = values == level, np.unique(values).tolist()
    if not controls.any():
        raise ValueError(
            f"In {table.path}, no sample has the {column} {level!r}. Pass --reference one of its "
            f"levels: {some([quoted(each) for each in levels], 20)}."
        )
    if controls.all():
        raise ValueError(
            f"In {table.path}, every sample has the {column} {level!r}, so there are no patients. "
            "Add them, or leave out --reference."
        )
    notes = [
        f"The {column} {quoted(each)} counts as a patient's. If it means {level!r}, spell it so."
        for each in levels
        if each != level and each.casefold().rstrip("s") == level.casefold().rstrip("s")
    ]
    return Reference(column, level, controls, notes)
