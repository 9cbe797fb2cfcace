"""The names of a data frame's columns, which matter more than their order."""

import warnings
from typing import Any


def column_names(X: Any) -> list[str] | None:
    """As in scikit-learn, only names that are all strings count."""
    names = list(getattr(X, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


def by_name(X: Any, names: list[str] | None) -> Any:
    """The columns `names` of a frame, in that order. Anything else stays as it is."""
    if names is None or not hasattr(X, "columns") or (given := list(X.columns)) == names:
        return X
    present = set(given)
    missing = [name for name in names if name not in present]
    if not missing and len(present) == len(given):
        return X[names]
    more = f" and {len(missing) - 10} more" if missing[10:] else ""
    problem = f"lacks the fitted columns {missing[:10]}{more}" if missing else "repeats a name"
    warnings.warn(
        f"X {problem}, so its columns are taken in order and not by name. Rename them, or pass an "
        "array if that order is right.",
        stacklevel=4,
    )
    return X
